// Package iespec reads files that define information elements: IESpecs (RFC 7013
// section 10.1), and CSV in the form of IANA's registry.
package iespec

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tinyipfix/concentrator/internal/util/csvfile"
	"github.com/tinyipfix/concentrator/internal/util/number"
	"github.com/tinyipfix/concentrator/internal/util/plural"
	"github.com/tinyipfix/concentrator/internal/util/printable"
	"github.com/tinyipfix/concentrator/internal/util/textfile"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	// MaxElements is how many elements one file may define.
	MaxElements = 4096
	// MaxName is the longest name, in bytes.
	MaxName = 64
	// MaxUnit is the longest unit, in bytes.
	MaxUnit = 32

	maxFileSize = 4 << 20
	// variableLength is the field length that means "variable" in IPFIX.
	variableLength = 65535
)

// Definition is an element and the line that defines it.
type Definition struct {
	reading.Element
	Line int
	// noEnterprise says that the line gives an ID without an enterprise number.
	noEnterprise bool
	// legacy says that the file is not UTF-8.
	legacy bool
}

// Read returns the elements of a file in either form. An IESpec that leaves parts
// out is completed from earlier lines, or else from known. The error names the
// file, the line and the cause of the first problem.
func Read(path string, known *reading.Catalogue) ([]Definition, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	return parse(path, string(text), known)
}

// parser holds the state of reading one file.
type parser struct {
	// line is the number of the current line.
	line        int
	legacy      bool
	definitions []Definition
	// byKey and byName hold indexes into definitions.
	byKey  map[reading.Key]int
	byName map[string]int
}

func parse(path, text string, known *reading.Catalogue) ([]Definition, error) {
	p := parser{line: 1, byKey: map[reading.Key]int{}, byName: map[string]int{}}
	workbook := csvfile.IsWorkbook(text)
	converted, legacy := textfile.FromWindows1252([]byte(text))
	text = string(converted)
	p.legacy = legacy
	var err error
	if workbook {
		err = errors.New("this is a workbook or an archive; save it as CSV")
	} else if t, ok := findTable(text); ok {
		err = p.readTable(t)
	} else {
		err = p.readSpecs(text, known)
	}
	if err == nil && len(p.definitions) == 0 {
		err = errors.New("the file ends without defining an element; add one, or leave the file out")
	}
	if err != nil {
		return nil, fmt.Errorf("%s:%d: %w", path, p.line, err)
	}
	return p.definitions, nil
}

// add checks and stores an element. An element may be repeated with another length, as
// happens in a list of one exporter's templates. The last length is kept.
func (p *parser) add(e reading.Element, noEnterprise bool) error {
	if e.Name == "" {
		return fmt.Errorf("element %s has no name; give it one", e.Key)
	}
	if err := checkText("name", e.Name, MaxName); err != nil {
		return err
	}
	if err := checkText("unit", e.Unit, MaxUnit); err != nil {
		return err
	}
	if i, twice := p.byKey[e.Key]; twice {
		first := &p.definitions[i]
		first.Length = e.Length
		if first.Element != e {
			return fmt.Errorf("line %d defines %s in another way, as %q; keep one", first.Line, e.Key, first.Name)
		}
		return nil
	}
	if i, twice := p.byName[e.Name]; twice {
		return fmt.Errorf("the element on line %d is also named %q; give each its own name", p.definitions[i].Line, e.Name)
	}
	if len(p.definitions) == MaxElements {
		return fmt.Errorf("a file may define %d elements; leave out those that no meter sends", MaxElements)
	}
	p.byKey[e.Key] = len(p.definitions)
	p.byName[e.Name] = len(p.definitions)
	p.definitions = append(p.definitions, Definition{e, p.line, noEnterprise, p.legacy})
	return nil
}

func checkText(what, text string, limit int) error {
	switch {
	case strings.ContainsRune(text, utf8.RuneError):
		return fmt.Errorf("the %s %.64q has a character from a legacy code page; save the file as UTF-8", what, text)
	case len(text) > limit || !printable.Is(text):
		return fmt.Errorf("the %s %.64q must be at most %d bytes of printable text", what, text, limit)
	}
	return nil
}

// normalise keeps only letters and digits, in lower case, so that "Element ID" equals
// "element_id".
func normalise(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, text)
}

// isList reports whether a type is one of RFC 6313, which TinyIPFIX cannot carry.
func isList(typeName string) bool {
	return slices.Contains([]string{"basiclist", "subtemplatelist", "subtemplatemultilist"}, normalise(typeName))
}

func parseType(text string) (reading.Type, error) {
	var names []string
	word := normalise(text)
	for _, t := range reading.Types() {
		if strings.EqualFold(t.String(), word) {
			return t, nil
		}
		names = append(names, t.String())
	}
	return 0, fmt.Errorf("%.64q is not a type; choose from %s", text, strings.Join(names, ", "))
}

// parseWhole parses an integer from 0 to most. what names it in the error.
func parseWhole(what, text string, most uint64) (uint64, error) {
	n, err := number.ParseUint(strings.TrimSpace(text))
	if err != nil || n > most {
		return 0, fmt.Errorf("the %s is %.64q; write a whole number from 0 to %d, in plain digits", what, text, most)
	}
	return n, nil
}

// parseKey parses an element's key. An empty enterprise means IANA.
func parseKey(enterprise, id string) (reading.Key, error) {
	n, err := parseWhole("ID", id, uint64(reading.MaxElementID))
	key := reading.Key{ID: reading.ElementID(n)}
	if err != nil || enterprise == "" {
		return key, err
	}
	n, err = parseWhole("enterprise number", enterprise, math.MaxUint32)
	key.Enterprise = reading.Enterprise(n)
	return key, err
}

// parseLength returns 0 for the type's own size, and for a variable length.
func parseLength(text string, t reading.Type) (uint16, error) {
	if text == "" || t.Size() == 0 && strings.EqualFold(text, "v") {
		return 0, nil
	}
	n, err := parseWhole("length", text, variableLength)
	switch {
	case err != nil:
		return 0, err
	case int(n) == t.Size() || t.Size() == 0 && n == variableLength:
		return 0, nil
	case !t.Fits(int(n)) || n > reading.MaxValueSize:
		return 0, fmt.Errorf("a field of type %s cannot have %s; change the length or leave it out", t, plural.Count(n, "byte"))
	}
	return uint16(n), nil
}
