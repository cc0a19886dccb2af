package config

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/tinyipfix/concentrator/reading"
)

const (
	maxElements    = 4096
	maxElementName = 64
	// firstUserID is where the user's IDs begin in the node's own enterprise.
	firstUserID reading.ElementID = 100
)

func readElements(v, _ value, enterprise reading.Enterprise, own []reading.Element) *reading.Catalogue {
	var elements []reading.Element
	for _, item := range v.items(maxElements) {
		s := item.section("name", "pen", "id", "type", "scale", "offset", "unit")
		s.get("name").need("temperature")
		s.get("id").need("100")
		s.get("type").need("signed16")
		e := reading.Element{
			Name: s.get("name").name("", maxElementName),
			Key: reading.Key{
				Enterprise: whole(s.get("pen"), enterprise, 0, math.MaxUint32),
				ID:         whole(s.get("id"), firstUserID, 0, reading.MaxElementID),
			},
			Type:  choice(s.get("type"), reading.Signed64, named(reading.Types())),
			Scale: s.get("scale").scale(), Offset: s.get("offset").number(0),
		}
		if s.get("unit").str("") != "" {
			e.Unit = s.get("unit").name("", maxNameSize)
		}
		if e.Key.Enterprise == enterprise && e.Key.ID < firstUserID {
			s.get("id").fail(fmt.Sprintf("IDs below %d in enterprise %d are the concentrator's own; use %[1]d or more", firstUserID, e.Key.Enterprise))
		}
		if !e.Type.Numeric() {
			s.get("scale").refuse("only numbers are scaled")
			s.get("offset").refuse("only numbers have an offset")
		}
		if _, isKey := parseKey(e.Name); isKey {
			s.get("name").fail("this looks like enterprise/id; choose a word")
		}
		if i := slices.IndexFunc(elements, func(other reading.Element) bool { return other.Key == e.Key }); i >= 0 {
			s.get("id").fail(fmt.Sprintf("%s is already the element %q; keep one", e.Key, elements[i].Name))
		}
		if slices.ContainsFunc(elements, func(other reading.Element) bool { return other.Name == e.Name }) {
			s.get("name").fail(fmt.Sprintf("another element is named %q; give each its own name", e.Name))
		}
		elements = append(elements, e)
	}
	return reading.NewCatalogue(append(own, elements...)...)
}

// parseKey reads "enterprise/id".
func parseKey(text string) (reading.Key, bool) {
	left, right, _ := strings.Cut(text, "/")
	enterprise, err1 := parseInteger(left)
	id, err2 := parseInteger(right)
	ok := err1 == nil && err2 == nil && enterprise >= 0 && enterprise <= math.MaxUint32 && id >= 0 && id <= int64(reading.MaxElementID)
	return reading.Key{Enterprise: reading.Enterprise(enterprise), ID: reading.ElementID(id)}, ok
}

// element reads the name of a known element.
func (v value) element(catalogue *reading.Catalogue) (reading.Element, bool) {
	name, ok := v.text()
	if !ok {
		return reading.Element{}, false
	}
	e, ok := catalogue.Named(name)
	if !ok {
		v.fail(fmt.Sprintf("no element is named %q; define it under 'elements'", name))
	}
	return e, ok
}
