package iespec

import (
	"fmt"

	"github.com/tinyipfix/concentrator/internal/util/textfile"
	"github.com/tinyipfix/concentrator/reading"
)

// registryMatches is how many of the built-in IANA elements make a file count as a
// copy of IANA's registry.
const registryMatches = 10

// Warnings returns at most one line for each kind of likely mistake in definitions that
// are valid. known is the catalogue that was given to Read.
func Warnings(path string, definitions []Definition, known *reading.Catalogue) []string {
	var warnings []string
	if replacing := replacingIANA(definitions, known); len(replacing) > 0 {
		d, others := replacing[0], ""
		if len(replacing) > 1 {
			others = fmt.Sprintf(" (the first of %d such elements)", len(replacing))
		}
		warnings = append(warnings, fmt.Sprintf("%s:%d: %q has no enterprise number, so it replaces IANA's element %d%s; "+
			"give the number that the meters send, in a PEN column or as (PEN/%[4]d), or give 0 if IANA is meant",
			path, d.Line, d.Name, d.Key.ID, others))
	}
	for _, d := range definitions {
		for _, text := range []string{d.Name, d.Unit} {
			if d.legacy && textfile.DependsOnCodePage(text) {
				return append(warnings, fmt.Sprintf("%s:%d: the file is not UTF-8, and as Windows-1252 it reads %q; save it as UTF-8",
					path, d.Line, text))
			}
		}
	}
	return warnings
}

// replacingIANA returns the definitions that may be IANA's only because their
// enterprise number was forgotten.
func replacingIANA(definitions []Definition, known *reading.Catalogue) []Definition {
	var replacing []Definition
	matches := 0
	for _, d := range definitions {
		if !d.noEnterprise {
			continue
		}
		e, found := known.Lookup(d.Key, 0)
		if found && e.Name == d.Name {
			matches++
		} else {
			replacing = append(replacing, d)
		}
	}
	if matches >= registryMatches {
		return nil
	}
	return replacing
}
