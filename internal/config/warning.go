package config

import "slices"

// LoadWithWarnings is like Load, but also returns a line for each setting that is valid
// yet may be a mistake.
func LoadWithWarnings(path string) (*Config, []string, error) {
	text, err := readFile(path)
	if err != nil {
		return nil, nil, err
	}
	doc := &document{path: path}
	cfg, err := read(doc, text)
	return cfg, doc.lines(doc.warnings), err
}

// warn records a warning about the value, unless it is a repeat or there are too many.
func (v value) warn(text string) {
	warning := problem{v.line, v.key, text}
	if len(v.doc.warnings) < maxProblems && !slices.Contains(v.doc.warnings, warning) {
		v.doc.warnings = append(v.doc.warnings, warning)
	}
}
