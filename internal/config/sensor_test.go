package config

import (
	"strings"
	"testing"
)

func TestSensorProblems(t *testing.T) {
	const start = twoLines + "elements: [{name: t, id: 100, type: signed16}]\nsensors:\n  - "
	for text, want := range map[string]string{
		"{element: t}":                         "sensors[0].file: this is required",
		"{file: temp}":                         "sensors[0].element: this is required",
		"{element: t, file: a, command: [b]}":  "either a file or a command",
		"{element: t, command: cat temp}":      "no shell is used",
		"{element: t, file: 'hwmon[0/temp'}":   "not a valid pattern",
		"{element: t, file: a, timeout: 0s}":   "sensors[0].timeout: write a duration from",
		"{element: sourceMacAddress, file: a}": "needs an integer or a float",
		"{system: lod}":                        `did you mean "load"?`,
		"{system: load, element: t}":           "has its own source and elements",
	} {
		if _, err := Parse("c.yaml", []byte(start+text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
