package config_test

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/config"
)

const (
	referencePage = "docs/reference/configuration.md"
	// unknownKey is unlike any real key, so the error lists the valid keys instead of suggesting one.
	unknownKey = "qqqqqqqq"
	// anyField stands for a key that is the name of a field, as under range.
	anyField = "FIELD"
)

var (
	unknownKeyError = regexp.MustCompile(unknownKey + `: unknown key(?:; choose from (.*))?`)
	codeSpan        = regexp.MustCompile("`([^`]+)`")
)

// keysAt returns the keys that the parser accepts under a path, or nil if that value has no keys.
func keysAt(t *testing.T, path []string) []string {
	t.Helper()
	mapping := map[string]any{unknownKey: 1}
	for i, key := range slices.Backward(path) {
		if i == 0 && key == "upstreams" {
			// An upstream's nested keys are only read if it has a URL, and probe only with plain delivery.
			mapping["url"] = "udp://127.0.0.1:4739"
			mapping["delivery"] = "plain"
		}
		mapping = map[string]any{strings.Replace(key, anyField, "32473/100", 1): mapping}
	}
	text, err := json.Marshal(mapping) // JSON is valid YAML.
	if err != nil {
		t.Fatal(err)
	}
	_, err = config.Parse("config.yaml", text)
	if err == nil {
		t.Fatalf("%s was accepted", text)
	}
	match := unknownKeyError.FindStringSubmatch(err.Error())
	if match == nil {
		return nil
	}
	if match[1] == "" {
		t.Fatalf("the error for %s does not list the valid keys: %v", text, err)
	}
	return strings.Split(match[1], ", ")
}

// keysBelow returns all keys under a path. Nested ones are joined with dots, as in "probe.tcp".
func keysBelow(t *testing.T, path ...string) []string {
	t.Helper()
	var all []string
	for _, key := range keysAt(t, path) {
		all = append(all, key)
		if path[0] == "meters" && key == "location" {
			continue // The page refers to the location section for these.
		}
		for _, step := range [][]string{{key}, {key, anyField}} {
			for _, nested := range keysBelow(t, slices.Concat(path, step)...) {
				all = append(all, strings.Join(step, ".")+"."+nested)
			}
		}
	}
	return all
}

// documentedKeys returns the keys in the first column of the tables of keys.
func documentedKeys(t *testing.T, part string) []string {
	t.Helper()
	var keys []string
	for _, table := range strings.Split(part, "| Key | Default | Meaning |\n|---|---|---|\n")[1:] {
		table, _, _ = strings.Cut(table, "\n\n")
		for row := range strings.Lines(table) {
			cells := strings.Split(row, "|")
			if len(cells) != 5 || strings.TrimSpace(cells[2]) == "" || strings.TrimSpace(cells[3]) == "" {
				t.Fatalf("this row needs a key, a default and a meaning: %s", row)
			}
			for _, span := range codeSpan.FindAllStringSubmatch(cells[1], -1) {
				keys = append(keys, span[1])
			}
		}
	}
	return keys
}

// The keys come from the parser itself, so a new key fails this test until it is documented.
func TestReferenceListsExactlyTheKeysOfEachSection(t *testing.T) {
	page := readProjectFile(t, referencePage)
	sections := keysAt(t, nil)
	if len(sections) == 0 {
		t.Fatal("the parser listed no sections")
	}
	for _, section := range sections {
		t.Run(section, func(t *testing.T) {
			_, part, found := strings.Cut(page, "\n## "+section+"\n")
			if !found {
				t.Fatalf("%s has no heading for this section", referencePage)
			}
			part, _, _ = strings.Cut(part, "\n## ")
			accepted := keysBelow(t, section)
			documented := documentedKeys(t, part)
			for _, key := range accepted {
				if !slices.Contains(documented, key) {
					t.Errorf("%s has no row for %s", referencePage, key)
				}
			}
			for _, key := range documented {
				if !slices.Contains(accepted, key) {
					t.Errorf("%s has a row for %s, which the parser does not accept", referencePage, key)
				}
			}
		})
	}
}
