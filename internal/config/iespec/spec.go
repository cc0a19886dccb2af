package iespec

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/tinyipfix/concentrator/reading"
)

// specForm is name(enterprise/id)<type>[length]{context}, each part optional. A
// leading + marks a member of a list.
const specForm = `^[+ ]*([^ (){}<>\[\],;]*) ?(?:\((?:([^()/]+)/)?([^()/]+)\))?` +
	` ?(?:<([^<>]+)>)? ?(?:\[ ?([^\[\] ]+) ?\])?(?: ?\{[^{}]*\})*$`

// spec holds the parts of one line. A part that is absent is empty.
type spec struct {
	name, enterprise, id, typeName, length string
}

func (p *parser) readSpecs(text string, known *reading.Catalogue) error {
	form := regexp.MustCompile(specForm)
	lineNumber := 0
	for line := range strings.Lines(text) {
		lineNumber++
		p.line = lineNumber
		line, _, _ = strings.Cut(line, "#")
		line, _, _ = strings.Cut(line, "//")
		line = strings.Join(strings.Fields(line), " ")
		if line == "" {
			continue
		}
		m := form.FindStringSubmatch(line)
		if m == nil {
			return fmt.Errorf("%.64q is not an IESpec such as temperature(32473/100)<signed16>[2]; "+
				"start a comment with #, and give a CSV file a header row with ElementID, Name and Abstract Data Type", line)
		}
		s := spec{m[1], m[2], m[3], m[4], m[5]}
		if isList(s.typeName) {
			continue
		}
		e, err := p.complete(s, known)
		if err != nil {
			return err
		}
		if err := p.add(e, s.id != "" && s.enterprise == ""); err != nil {
			return err
		}
	}
	return nil
}

// complete returns the element that a spec defines or refers to.
func (p *parser) complete(s spec, known *reading.Catalogue) (reading.Element, error) {
	e, found, err := p.find(s, known)
	switch {
	case err != nil:
		return e, err
	case !found && (s.id == "" || s.typeName == ""):
		return e, fmt.Errorf("%.64q is not a known element; write it in full, "+
			"as in temperature(32473/100)<signed16>, or start a comment with #",
			cmp.Or(s.name, e.Key.String()))
	}
	if s.typeName != "" {
		t, err := parseType(s.typeName)
		if err != nil {
			return e, err
		}
		// An IESpec cannot state a scale or a unit. It inherits them from the known
		// element only if it has the same type and name.
		if t != e.Type || s.id != "" && s.name != "" && s.name != e.Name {
			e = reading.Element{Key: e.Key, Name: e.Name, Type: t}
		}
	}
	if s.id != "" {
		e.Name = cmp.Or(s.name, e.Name)
	}
	if s.length != "" {
		e.Length, err = parseLength(s.length, e.Type)
	}
	return e, err
}

// find looks up an element by the spec's ID, or by its name if it has no ID. If the ID
// is not found, the returned element still has its key.
func (p *parser) find(s spec, known *reading.Catalogue) (e reading.Element, found bool, err error) {
	if s.id == "" {
		if i, ok := p.byName[s.name]; ok {
			return p.definitions[i].Element, true, nil
		}
		e, found = known.Named(s.name)
		return e, found, nil
	}
	key, err := parseKey(s.enterprise, s.id)
	if err != nil {
		return e, false, err
	}
	if i, ok := p.byKey[key]; ok {
		return p.definitions[i].Element, true, nil
	}
	e, found = known.Lookup(key, 0)
	e.Key = key
	return e, found, nil
}
