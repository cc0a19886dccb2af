package config

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/tinyipfix/concentrator/internal/config/iespec"
	"github.com/tinyipfix/concentrator/internal/util/plural"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	maxElements     = iespec.MaxElements
	maxElementName  = iespec.MaxName
	maxElementFiles = 16
	// firstUserID is where the user's IDs begin in the node's own enterprise.
	firstUserID reading.ElementID = 100
)

// readElements builds the catalogue. A later element file overrides an earlier one, and
// the elements in the config override all files.
func readElements(v, files value, enterprise reading.Enterprise, own []reading.Element) *reading.Catalogue {
	elements := slices.Clone(own)
	for _, item := range files.items(maxElementFiles) {
		elements = append(elements, readElementFile(item, enterprise, reading.NewCatalogue(elements...))...)
	}
	return reading.NewCatalogue(append(elements, readInlineElements(v, enterprise)...)...)
}

func readElementFile(v value, enterprise reading.Enterprise, known *reading.Catalogue) []reading.Element {
	path := v.file("")
	if path == "" {
		return nil
	}
	definitions, err := iespec.Read(path, known)
	if err != nil {
		v.fail(err.Error())
	}
	for _, warning := range iespec.Warnings(path, definitions, known) {
		v.warn(warning)
	}
	var elements []reading.Element
	for _, d := range definitions {
		if problem := cmp.Or(idProblem(d.Key, enterprise), nameProblem(d.Name)); problem != "" {
			v.fail(fmt.Sprintf("%s:%d: %s", path, d.Line, problem))
		}
		elements = append(elements, d.Element)
	}
	return elements
}

func idProblem(key reading.Key, own reading.Enterprise) string {
	if key.Enterprise != own || key.ID >= firstUserID {
		return ""
	}
	return fmt.Sprintf("IDs below %d in enterprise %d are the concentrator's own; use %[1]d or more", firstUserID, own)
}

func nameProblem(name string) string {
	if _, isKey := parseKey(name); !isKey {
		return ""
	}
	return fmt.Sprintf("the name %q looks like enterprise/id; choose a word", name)
}

func readInlineElements(v value, enterprise reading.Enterprise) []reading.Element {
	var elements []reading.Element
	for _, item := range v.items(maxElements) {
		s := item.section("name", "pen", "id", "type", "length", "scale", "offset", "unit")
		s.get("name").require("temperature")
		s.get("id").require("100")
		s.get("type").require("signed16")
		e := reading.Element{
			Name: s.get("name").name("", maxElementName),
			Key: reading.Key{
				Enterprise: readInt(s.get("pen"), enterprise, 0, math.MaxUint32),
				ID:         readInt(s.get("id"), firstUserID, 0, reading.MaxElementID),
			},
			Type:   choice(s.get("type"), reading.Signed64, byName(reading.Types())),
			Length: readInt[uint16](s.get("length"), 0, 1, reading.MaxValueSize),
			Scale:  s.get("scale").scale(),
			Offset: s.get("offset").number(0),
		}
		if s.get("unit").str() != "" {
			e.Unit = s.get("unit").name("", iespec.MaxUnit)
		}
		if problem := idProblem(e.Key, enterprise); problem != "" {
			s.get("id").fail(problem)
		}
		if e.Length != 0 && !e.Type.Fits(int(e.Length)) {
			s.get("length").fail(fmt.Sprintf("a field of type %s cannot have %s; change the length or leave it out",
				e.Type, plural.Count(e.Length, "byte")))
		}
		if !e.Type.Numeric() {
			s.get("scale").refuse("only numbers are scaled")
			s.get("offset").refuse("only numbers have an offset")
		}
		if problem := nameProblem(e.Name); problem != "" {
			s.get("name").fail(problem)
		}
		if i := slices.IndexFunc(elements, func(other reading.Element) bool { return other.Key == e.Key }); i >= 0 {
			s.get("id").fail(fmt.Sprintf("%s is already the element %q; keep one", e.Key, elements[i].Name))
		}
		if slices.ContainsFunc(elements, func(other reading.Element) bool { return other.Name == e.Name }) {
			s.get("name").fail(fmt.Sprintf("another element is named %q; give each its own name", e.Name))
		}
		elements = append(elements, e)
	}
	return elements
}

// parseKey reads "enterprise/id".
func parseKey(text string) (reading.Key, bool) {
	left, right, _ := strings.Cut(text, "/")
	enterprise, err1 := parseInteger(left)
	id, err2 := parseInteger(right)
	ok := err1 == nil && err2 == nil && enterprise >= 0 && enterprise <= math.MaxUint32 &&
		id >= 0 && id <= int64(reading.MaxElementID)
	return reading.Key{Enterprise: reading.Enterprise(enterprise), ID: reading.ElementID(id)}, ok
}

// element reads the name of a known element.
func (v value) element(catalogue *reading.Catalogue) (reading.Element, bool) {
	name, ok := v.text()
	if !ok {
		return reading.Element{}, false
	}
	e, ok := catalogue.Named(name)
	if ok || v.doc.shouldStop() {
		return e, ok
	}
	const hint = "define it under 'elements'"
	if slices.Contains(catalogue.Names(), name) {
		v.fail(fmt.Sprintf("only firmware profiles have an element %q; %s, or name the firmware too, as in telosb.temperature",
			name, hint))
	} else {
		v.fail(fmt.Sprintf("no element is named %q; %s", name, hint))
	}
	return e, false
}
