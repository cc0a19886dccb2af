package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/reading"
)

// besideElementFiles writes a config and its element files, and returns its path.
func besideElementFiles(t *testing.T, config string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range map[string]string{
		"c.yaml":     twoLines + config,
		"a.csv":      "ID,Name,Type,PEN,Scale\n100,level,signed32,9,0.1\n101,old,signed8,9,\n102,flow,signed8,9,\n",
		"b.iespec":   "level[3]\nrate(9/102)<float32>\n",
		"own.iespec": "a(32473/100)<signed8>\nb(32473/99)<signed8>\n",
		"key.iespec": "1/2(9/100)<signed8>\n",
		"bad.iespec": "\na(9/100)<int8>\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return filepath.Join(dir, "c.yaml")
}

func TestLaterElementFilesAndTheConfigOverride(t *testing.T) {
	t.Parallel()
	path := besideElementFiles(t, `element_files: [a.csv, b.iespec]
elements:
  - {name: flowId, pen: 9, id: 101, type: string, length: 8}
`)
	for _, load := range []func(string) (*Config, error){Load, Peek} {
		c, err := load(path)
		if err != nil {
			t.Fatal(err)
		}
		for name, want := range map[string]reading.Element{
			"level":  {Key: reading.Key{Enterprise: 9, ID: 100}, Name: "level", Type: reading.Signed32, Length: 3, Scale: 0.1},
			"flowId": {Key: reading.Key{Enterprise: 9, ID: 101}, Name: "flowId", Type: reading.String, Length: 8, Scale: 1},
			"rate":   {Key: reading.Key{Enterprise: 9, ID: 102}, Name: "rate", Type: reading.Float32},
			"old":    {},
			"flow":   {},
		} {
			if got, _ := c.Catalogue.Named(name); got != want {
				t.Errorf("%s: got %+v, want %+v", name, got, want)
			}
		}
	}
}

func TestElementProblemsNameTheirPlace(t *testing.T) {
	t.Parallel()
	for config, want := range map[string]string{
		"element_files: [none.csv]":                                 "none.csv: no such file",
		"element_files: [a.csv, bad.iespec]":                        `bad.iespec:2: "int8" is not a type`,
		"element_files: own.iespec":                                 "own.iespec:2: IDs below 100",
		"element_files: key.iespec":                                 "key.iespec:1: the name",
		"elements: [{name: a, id: 99, type: signed8}]":              "id: IDs below 100",
		"elements: [{name: a, id: 100, type: float64, length: 2}]":  "length: a field of type float64 cannot have 2",
		"meters: [{templates: [{id: 128, fields: [temperature]}]}]": "as in telosb.temperature",
		"meters: [{templates: [{id: 128, fields: [warmth]}]}]":      "no element is named",
	} {
		path := besideElementFiles(t, config)
		_, err := Load(path)
		if text := fmt.Sprint(err); !strings.HasPrefix(text, path+":3: ") || !strings.Contains(text, want) || strings.Contains(text, "\n") {
			t.Errorf("%s: got %q, want only %q", config, text, want)
		}
	}
}
