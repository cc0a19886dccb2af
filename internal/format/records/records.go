// Package records builds and reads the records that a concentrator makes itself:
// meter announcements and summaries. docs/internals/wire-format.md describes them.
package records

import (
	"github.com/tinyipfix/concentrator/reading"
)

// IANA's elements in these records.
const (
	idExporterPort     reading.ElementID = 217
	idDuration         reading.ElementID = 161
	idElementID        reading.ElementID = 303
	idEnterpriseNumber reading.ElementID = 346
	idCount            reading.ElementID = 375
	idExporterIPv4     reading.ElementID = 403
	idExporterIPv6     reading.ElementID = 404
)

// Elements of the concentrator's own enterprise. IPFIX has 48 and 49, location 52,
// 53 and 80, and the sensors 81 to 99.
const (
	IDNodeName    reading.ElementID = 50
	IDMeterName   reading.ElementID = 51
	idFlags       reading.ElementID = 54
	idFirstOffset reading.ElementID = 55
	idLastOffset  reading.ElementID = 56
	idInSummary   reading.ElementID = 57
	// idStatistics is the first of statisticsPerKind elements for each Kind.
	idStatistics reading.ElementID = 58
	// idWideTotals is the first of four, for totals that need more than 64 bits.
	idWideTotals reading.ElementID = 76
)

// Elements returns the elements of these records.
func Elements(own reading.Enterprise) []reading.Element {
	var list []reading.Element
	add := func(enterprise reading.Enterprise, id reading.ElementID, name string, t reading.Type, unit string) {
		list = append(list, reading.Element{Key: reading.Key{Enterprise: enterprise, ID: id}, Name: name, Type: t, Unit: unit})
	}
	add(0, idExporterPort, "exporterTransportPort", reading.Unsigned16, "")
	add(0, idDuration, "flowDurationMilliseconds", reading.Unsigned32, "milliseconds")
	add(0, idElementID, "informationElementId", reading.Unsigned16, "")
	add(0, idEnterpriseNumber, "privateEnterpriseNumber", reading.Unsigned32, "")
	add(0, idCount, "originalFlowsPresent", reading.Unsigned64, "")
	add(own, IDNodeName, "nodeName", reading.String, "")
	add(own, IDMeterName, "meterName", reading.String, "")
	add(own, idFlags, "summaryFlags", reading.Unsigned16, "")
	add(own, idFirstOffset, "summaryFirstOffset", reading.Unsigned32, "seconds")
	add(own, idLastOffset, "summaryLastOffset", reading.Unsigned32, "seconds")
	add(own, idInSummary, "inSummary", reading.Boolean, "")
	for kind, suffix := range [...]string{Unsigned: "Unsigned", Signed: "Signed", Float: "Float"} {
		t := [...]reading.Type{Unsigned: reading.Unsigned64, Signed: reading.Signed64, Float: reading.Float64}[kind]
		for i, name := range [...]string{"Min", "Max", "Sum", "First", "Last", "Increase"} {
			add(own, Kind(kind).id(Statistic(i)), "summary"+name+suffix, t, "")
			if Statistic(i).total() && Kind(kind) != Float {
				add(own, Kind(kind).wideID(Statistic(i)), "summary"+name+suffix+"Wide", reading.OctetArray, "")
			}
		}
	}
	return list
}

// InSummary returns the field and value that are appended to a raw reading if a summary
// for the same upstream also counts it. They keep it from being counted twice.
func InSummary(own reading.Enterprise) (reading.Field, byte) {
	return reading.Field{Key: reading.Key{Enterprise: own, ID: idInSummary}, Length: 1}, 1
}

// builder makes a record and its layout together.
type builder struct {
	own    reading.Enterprise
	fields []reading.Field
	value  []byte
}

func (b *builder) bytes(enterprise reading.Enterprise, id reading.ElementID, value []byte) {
	b.fields = append(b.fields, reading.Field{Key: reading.Key{Enterprise: enterprise, ID: id}, Length: uint16(len(value))})
	b.value = append(b.value, value...)
}

func (b *builder) number(enterprise reading.Enterprise, id reading.ElementID, n uint64, length int) {
	var value [8]byte
	for i := range value {
		value[7-i] = byte(n >> (8 * i))
	}
	b.bytes(enterprise, id, value[8-length:])
}

func (b *builder) reading(meter reading.MeterID, at reading.Time) (reading.Reading, error) {
	layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, b.fields)
	return reading.Reading{Meter: meter, Time: at, Layout: layout, Value: b.value}, err
}

// scanner reads a record's fields in order.
type scanner struct {
	fields []reading.Field
	value  []byte
}

// zeros is the value that is scanned when only a layout is checked.
var zeros [reading.MaxValueSize]byte

func scan(l *reading.Layout, value []byte) scanner {
	if value == nil {
		value = zeros[:l.Size()]
	}
	return scanner{l.Fields(), value}
}

// take consumes and returns the next field if it is the given element and has at most
// maxLength bytes. Otherwise it returns nil.
func (s *scanner) take(enterprise reading.Enterprise, id reading.ElementID, maxLength int) []byte {
	if len(s.fields) == 0 || s.fields[0].Key != (reading.Key{Enterprise: enterprise, ID: id}) || int(s.fields[0].Length) > maxLength {
		return nil
	}
	field := s.value[:s.fields[0].Length]
	s.fields, s.value = s.fields[1:], s.value[len(field):]
	return field
}
