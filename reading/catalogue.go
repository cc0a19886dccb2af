package reading

import "strconv"

// Catalogue knows elements by key and by name. It is immutable.
type Catalogue struct {
	byKey  map[Key]Element
	byName map[string]Element
}

// NewCatalogue returns the built-in elements together with the given ones,
// which take precedence.
func NewCatalogue(elements ...Element) *Catalogue {
	c := &Catalogue{byKey: map[Key]Element{}, byName: map[string]Element{}}
	for _, list := range [][]Element{ianaElements, elements} {
		for _, e := range list {
			c.byKey[e.Key], c.byName[e.Name] = e, e
		}
	}
	return c
}

// Named returns the element of the given name.
func (c *Catalogue) Named(name string) (Element, bool) {
	e, ok := c.byName[name]
	return e, ok
}

// Column is a field of a layout together with its meaning.
type Column struct {
	Element Element
	// Name is the element's name, or its key if it has none. It is unique in
	// the layout: a repeated one ends in _2, _3 and so on.
	Name string
	// Offset and Length locate the field in Reading.Value.
	Offset, Length int
}

// In returns the column's bytes within a reading's value.
func (c Column) In(value []byte) []byte { return value[c.Offset : c.Offset+c.Length] }

// Columns describes each of l.Fields. A field whose element is unknown, or whose
// length does not fit the known type, is named by its key and is an unsigned
// integer up to 8 bytes, and an octet array above.
func (c *Catalogue) Columns(l *Layout) []Column {
	columns := make([]Column, len(l.fields))
	taken := make(map[string]bool, len(columns))
	offset := 0
	for i, f := range l.fields {
		e, ok := c.byKey[f.Key]
		if !ok || !e.Type.Fits(int(f.Length)) {
			e = unknownElement(f)
		}
		name := e.Name
		for n := 2; taken[name]; n++ {
			name = e.Name + "_" + strconv.Itoa(n)
		}
		taken[name] = true
		columns[i] = Column{Element: e, Name: name, Offset: offset, Length: int(f.Length)}
		offset += int(f.Length)
	}
	return columns
}

func unknownElement(f Field) Element {
	e := Element{Key: f.Key, Name: f.Key.String(), Type: OctetArray}
	if Unsigned64.Fits(int(f.Length)) {
		e.Type = Unsigned64
	}
	return e
}

func iana(id ElementID, name string, t Type, unit string) Element {
	return Element{Key: Key{ID: id}, Name: name, Type: t, Unit: unit}
}

// ianaElements are those of IANA's registry that meters and concentrators send.
var ianaElements = []Element{
	iana(1, "octetDeltaCount", Unsigned64, "octets"),
	iana(2, "packetDeltaCount", Unsigned64, "packets"),
	iana(4, "protocolIdentifier", Unsigned8, ""),
	iana(7, "sourceTransportPort", Unsigned16, ""),
	iana(8, "sourceIPv4Address", IPv4Address, ""),
	iana(11, "destinationTransportPort", Unsigned16, ""),
	iana(12, "destinationIPv4Address", IPv4Address, ""),
	iana(27, "sourceIPv6Address", IPv6Address, ""),
	iana(28, "destinationIPv6Address", IPv6Address, ""),
	iana(56, "sourceMacAddress", MACAddress, ""),
	iana(85, "octetTotalCount", Unsigned64, "octets"),
	iana(86, "packetTotalCount", Unsigned64, "packets"),
	iana(138, "observationPointId", Unsigned64, ""),
	iana(148, "flowId", Unsigned64, ""),
	iana(149, "observationDomainId", Unsigned32, ""),
	iana(150, "flowStartSeconds", DateTimeSeconds, ""),
	iana(151, "flowEndSeconds", DateTimeSeconds, ""),
	iana(ObservationTimeSeconds, "observationTimeSeconds", DateTimeSeconds, ""),
	iana(323, "observationTimeMilliseconds", DateTimeMilliseconds, ""),
	iana(324, "observationTimeMicroseconds", DateTimeMicroseconds, ""),
	iana(325, "observationTimeNanoseconds", DateTimeNanoseconds, ""),
	iana(403, "originalExporterIPv4Address", IPv4Address, ""),
	iana(404, "originalExporterIPv6Address", IPv6Address, ""),
	iana(OriginalObservationDomainID, "originalObservationDomainId", Unsigned32, ""),
}
