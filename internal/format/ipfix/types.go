package ipfix

import (
	"slices"
	"strconv"
	"strings"

	"github.com/tinyipfix/concentrator/reading"
)

// admit reports whether the template agrees with the session's type records. If it
// does, admit adds the meanings of its new elements to the session.
//
// An element has one type record in a session, whatever the domain (RFC 5610 section
// 3.9), yet firmware gives some keys several meanings. So a record covers all the
// meanings seen so far, and a further one needs a new session.
func (e *Encoder) admit(t *template) bool {
	s := &e.session
	seen := e.templates.meanings
	if !e.options.TypeRecords || t.admitted == s.serial {
		return true
	}
	agreed := true
	for _, element := range t.elements {
		if key := element.Key; !registered(key) {
			if !slices.Contains(seen[key], element) {
				seen[key] = append(seen[key], element)
			}
			agreed = agreed && (s.meanings[key] == nil || slices.Contains(s.meanings[key], element))
		}
	}
	if !agreed {
		return false
	}
	for _, element := range t.elements {
		if key := element.Key; !registered(key) && s.meanings[key] == nil {
			s.meanings[key] = seen[key]
		}
	}
	t.admitted = s.serial
	return true
}

// writeTypes writes the type records that the template needs and the domain lacks.
func (e *Encoder) writeTypes(t *template) {
	for i, element := range t.elements {
		same := func(other reading.Element) bool { return other.Key == element.Key }
		meanings := e.session.meanings[element.Key]
		uses := func(d definition) bool { return slices.ContainsFunc(d.template.elements, same) }
		if meanings == nil || slices.ContainsFunc(t.elements[:i], same) || slices.ContainsFunc(e.message.domain.defined, uses) {
			continue
		}
		// libfixbuf recognises a type record only if it has all these fields.
		e.writeOption(e.template("type", 2, iana(idEnterprise, 4), iana(idElement, 2), iana(idDataType, 1), iana(idSemantics, 1),
			iana(idUnits, 2), iana(idRangeBegin, 8), iana(idRangeEnd, 8),
			iana(idName, variableLength), iana(idDescription, variableLength),
		), typeRecord(meanings))
	}
}

func typeRecord(meanings []reading.Element) []byte {
	first := meanings[0]
	kind, unit, description := first.Type, units(first), describe(first)
	var names []string
	for _, m := range meanings {
		kind = commonType(kind, m.Type)
		names = append(names, nameOf(m))
	}
	if len(meanings) > 1 {
		unit, description = 0, "depends on the template"
	}
	if kind == reading.Unsigned256 {
		kind = reading.OctetArray // Most collectors predate this type, and warn about it.
	}
	// Without a record, libfixbuf shows such a number with its bytes in host order.
	if !slices.ContainsFunc(meanings, known) {
		names = []string{"unknown_" + strings.Replace(first.Name, "/", "_", 1)}
		description = "unknown to the exporter"
	}
	slices.Sort(names)
	const defaultSemantics = 0
	record := be.AppendUint16(be.AppendUint32(nil, uint32(first.Key.Enterprise)), uint16(first.Key.ID))
	record = be.AppendUint16(append(record, byte(kind), defaultSemantics), unit)
	record = append(record, make([]byte, 16)...) // A range from 0 to 0 stands for the type's own.
	return appendText(appendText(record, strings.Join(slices.Compact(names), "_or_")), description)
}

func nameOf(e reading.Element) string {
	if known(e) {
		return e.Name
	}
	return "unknown"
}

// commonType returns a type that decodes the values of both types correctly.
func commonType(a, b reading.Type) reading.Type {
	if a == b || a.Numeric() && b.Numeric() && a.Integer() == b.Integer() && a.Signed() == b.Signed() {
		return max(a, b)
	}
	return reading.OctetArray
}

// describe says how the number on the wire becomes a value.
func describe(e reading.Element) string {
	var words []string
	if !e.Linear() {
		words = append(words, "nonlinear")
	}
	if e.Scale != 0 && e.Scale != 1 {
		words = append(words, "scale="+strconv.FormatFloat(e.Scale, 'g', -1, 64))
	}
	if e.Offset != 0 {
		words = append(words, "offset="+strconv.FormatFloat(e.Offset, 'g', -1, 64))
	}
	if e.Unit != "" {
		words = append(words, "unit="+e.Unit)
	}
	return strings.Join(words, " ")
}

// ianaUnits is the registry of RFC 5610 section 3.7, by its names and by UCUM's.
var ianaUnits = [...][2]string{
	1: {"bits", "bit"}, 2: {"octets", "By"}, 3: {"packets"}, 4: {"flows"}, 5: {"seconds", "s"}, 6: {"milliseconds", "ms"},
	7: {"microseconds", "us"}, 8: {"nanoseconds", "ns"}, 9: {"4-octet words"}, 10: {"messages"}, 11: {"hops"}, 12: {"entries"},
}

// units returns IANA's number for the unit of the number on the wire, or 0.
func units(e reading.Element) uint16 {
	if e.Unit == "" || !e.Linear() || e.Scale != 0 && e.Scale != 1 || e.Offset != 0 {
		return 0
	}
	return uint16(max(slices.IndexFunc(ianaUnits[:], func(names [2]string) bool { return slices.Contains(names[:], e.Unit) }), 0))
}

// writeMeanings writes the name and conversion of each field of the template whose type
// record covers several meanings.
func (e *Encoder) writeMeanings(t *template) {
	for i, element := range t.elements[:len(t.fields)] {
		if meanings := e.session.meanings[element.Key]; len(meanings) > 1 && known(element) {
			record := be.AppendUint16(be.AppendUint16(nil, t.id), uint16(i))
			e.writeOption(
				e.template("meaning", 2, iana(idTemplate, 2), iana(idElementIndex, 2),
					iana(idName, variableLength), iana(idDescription, variableLength)),
				appendText(appendText(record, element.Name), describe(element)))
		}
	}
}
