package config_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

func readProjectFile(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testenv.Root(t), name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestExampleLoadsAsItIsAndWithItsCommentsSwitchedOn(t *testing.T) {
	example, dir := readProjectFile(t, "config.example.yaml"), t.TempDir()
	for _, name := range []string{"children.psk", "gateway-1.psk"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte("gateway-1:"+strings.Repeat("5a", 16)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	everything := regexp.MustCompile(`(?m)^( *)# ( *(?:- |[a-z_]+:))`).ReplaceAllString(example, "$1$2")
	for text, upstreams := range map[string]int{example: 1, everything: 3} {
		cfg, err := config.Parse(filepath.Join(dir, "config.yaml"), []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		if len(cfg.Upstreams) != upstreams {
			t.Errorf("%d upstreams, want %d", len(cfg.Upstreams), upstreams)
		}
	}
}

// Asking for a key that does not exist lists those that do.
func TestReferenceNamesEveryKeyOfTheMainSections(t *testing.T) {
	reference := readProjectFile(t, "docs/reference/configuration.md")
	for _, text := range []string{
		"qqqqqqqq: 1", "node: {qqqqqqqq: 1}", "buffer: {qqqqqqqq: 1}", "listen: [{qqqqqqqq: 1}]", "meters: [{qqqqqqqq: 1}]",
		"upstreams: [{qqqqqqqq: 1}]", "limits: {qqqqqqqq: 1}", "admin: {qqqqqqqq: 1}", "log: {qqqqqqqq: 1}",
	} {
		_, err := config.Parse("config.yaml", []byte(text))
		if err == nil {
			t.Fatalf("%s was accepted", text)
		}
		keys := regexp.MustCompile(`qqqqqqqq: unknown key; choose from (.*)`).FindStringSubmatch(err.Error())
		if keys == nil {
			t.Fatalf("%s: %v", text, err)
		}
		for key := range strings.SplitSeq(keys[1], ", ") {
			if !strings.Contains(reference, "`"+key+"`") && !strings.Contains(reference, "## "+key+"\n") {
				t.Errorf("docs/reference/configuration.md lacks %q of %s", key, text)
			}
		}
	}
}
