package reading

import (
	"slices"
	"strconv"
)

// Catalogue looks up elements by key and by name. It is immutable.
type Catalogue struct {
	byKey  map[meaning]Element
	byName map[string]Element
}

type meaning struct {
	key     Key
	profile Profile
}

// NewCatalogue returns the built-in elements together with the given ones. An
// element replaces every built-in or earlier one of the same key, whatever the
// profile, and takes precedence over those of the same name.
func NewCatalogue(elements ...Element) *Catalogue {
	c := &Catalogue{byKey: map[meaning]Element{}, byName: map[string]Element{}}
	elements = slices.Concat(ianaElements, elements)
	for i := range elements {
		elements[i].Profile = 0
		c.byKey[meaning{key: elements[i].Key}] = elements[i]
	}
	for _, f := range firmwares {
		for _, e := range f.elements {
			e.Key.Enterprise = f.enterprise
			name, size := f.name+"."+e.Name, e.Size()
			if given, ok := c.byKey[meaning{key: e.Key}]; !ok {
				c.byKey[meaning{e.Key, e.Profile}] = e
			} else if given.Type.Fits(size) {
				e = given
				e.Length = uint16(size) // The firmware still sends its own length.
			}
			c.byName[name] = e
		}
	}
	for _, e := range elements {
		if c.byKey[meaning{key: e.Key}] == e {
			c.byName[e.Name] = e
		}
	}
	return c
}

// Lookup returns the element of a key. The profile matters only where the key
// has several meanings.
func (c *Catalogue) Lookup(key Key, p Profile) (Element, bool) {
	e, ok := c.byKey[meaning{key: key}]
	if !ok {
		e, ok = c.byKey[meaning{key, p}]
	}
	return e, ok
}

// Named returns the element of the given name. Several firmwares use the same names, so
// their elements need a prefix, as in "telosb.temperature".
func (c *Catalogue) Named(name string) (Element, bool) {
	e, ok := c.byName[name]
	return e, ok
}

// Names returns, sorted, the name of every element that a Column can have.
func (c *Catalogue) Names() []string {
	names := make([]string, 0, len(c.byKey))
	for _, e := range c.byKey {
		names = append(names, e.Name)
	}
	slices.Sort(names)
	return slices.Compact(names)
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

// Columns describes each of l.Fields, using the profile that the layout implies. A
// field whose element is unknown, or whose length does not fit the known type, is named
// by its key. It is treated as an unsigned integer if it has up to 8 bytes, and
// otherwise as an octet array.
func (c *Catalogue) Columns(l *Layout) []Column {
	columns := make([]Column, len(l.fields))
	taken := make(map[string]bool, len(columns))
	offset := 0
	for i, f := range l.fields {
		e, ok := c.Lookup(f.Key, profileIn(l, f.Key.Enterprise))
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
	iana(templateID, "templateId", Unsigned16, ""),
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
