package docs

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

const module = "github.com/tinyipfix/concentrator/"

// folderOf returns the name under which a package appears in the diagram.
func folderOf(importPath string) string {
	parts := strings.Split(strings.TrimPrefix(importPath, module), "/")
	if parts[0] == "internal" {
		return parts[0] + "/" + parts[1]
	}
	return parts[0]
}

func TestImportsRunDownTheArchitectureDiagram(t *testing.T) {
	page, err := os.ReadFile("../../docs/internals/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	_, diagram, _ := strings.Cut(string(page), "```imports\n")
	diagram, _, _ = strings.Cut(diagram, "```")
	rows := map[string]int{}
	for row, line := range strings.Split(diagram, "\n") {
		for _, folder := range strings.Fields(line) {
			rows[folder] = row + 1
		}
	}

	list := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...")
	list.Dir = "../.."
	out, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	exists := map[string]bool{}
	for line := range strings.Lines(string(out)) {
		paths := strings.Fields(line)
		from := folderOf(paths[0])
		if from == "test" {
			continue
		}
		exists[from] = true
		if rows[from] == 0 {
			t.Errorf("the diagram lacks %s", from)
		}
		for _, imported := range paths[1:] {
			if !strings.HasPrefix(imported, module) {
				continue
			}
			if to := folderOf(imported); to != from && rows[to] <= rows[from] {
				t.Errorf("%s imports %s, which is not in a lower row", paths[0], imported)
			}
		}
	}
	for folder := range rows {
		if !exists[folder] {
			t.Errorf("the diagram has %s, which does not exist", folder)
		}
	}
}
