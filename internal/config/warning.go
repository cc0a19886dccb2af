package config

import "slices"

// LoadWithWarnings is Load that also returns a line for each thing in the file that
// is valid but may not be what was meant.
func LoadWithWarnings(path string) (*Config, []string, error) {
	text, err := readFile(path)
	if err != nil {
		return nil, nil, err
	}
	doc := &document{path: path}
	cfg, err := read(doc, text)
	return cfg, doc.lines(doc.warnings), err
}

// warn records a warning.
func (v value) warn(text string) {
	warning := problem{v.line, v.key, text}
	if len(v.doc.warnings) < maxProblems && !slices.Contains(v.doc.warnings, warning) {
		v.doc.warnings = append(v.doc.warnings, warning)
	}
}
