package location

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"strings"

	"github.com/tinyipfix/concentrator/reading"
)

var (
	stamp = reading.Stamp{MeterLength: 4, Time: true}
	// civicLengths are the lengths to which civic values are padded. There are few, because
	// each needs a template. A record with the second fits a packet of 102 bytes with DTLS,
	// and one with the third fits it without.
	civicLengths = []uint16{16, 40, 76, MaxCivicLength}
)

// Record is one part of a place.
type Record struct {
	Layout *reading.Layout
	Value  []byte
}

// Records returns one record for each civic entry and then one for each position, so
// that the last is where the meter is now. Every reading made from them must have now
// as its time. LatestCache uses it to group the parts, and CorrectTime to recognise times that
// came from the node's clock.
func (p Place) Records(own reading.Enterprise, now uint32) []Record {
	positions := p.Positions[max(len(p.Positions)-MaxPositions, 0):]
	var parts []*builder
	for _, c := range p.Civic[:min(len(p.Civic), MaxCivic)] {
		b := begin(p.CivicMethod(), cmp.Or(p.CivicTime, now))
		b.number(field(Enterprise, IDCivicType, 1), uint64(c.Type))
		b.text(c.Value)
		parts = append(parts, b)
	}
	for _, at := range positions {
		b := begin(p.Method, cmp.Or(at.Time, now))
		b.position(at)
		parts = append(parts, b)
	}
	if p.Coarsening > 0 && len(positions) == 1 && len(parts) == 1 {
		parts[0].number(field(own, IDCoarsening, 4), uint64(p.Coarsening))
	}
	records := make([]Record, 0, len(parts))
	for i, b := range parts {
		if len(parts) > 1 {
			b.number(field(own, IDPart, 1), uint64(i+1))
			b.number(field(own, idParts, 1), uint64(len(parts)))
		}
		layout, _ := reading.NewLayout(stamp, b.fields) // These fields are always valid.
		records = append(records, Record{layout, b.value})
	}
	return records
}

type builder struct {
	fields []reading.Field
	value  []byte
}

func begin(method Method, time uint32) *builder {
	b := &builder{}
	b.number(field(Enterprise, IDMethod, 1), uint64(method))
	b.number(field(Enterprise, IDTime, 4), uint64(time))
	return b
}

func (b *builder) number(f reading.Field, bits uint64) {
	b.fields = append(b.fields, f)
	for i := int(f.Length) - 1; i >= 0; i-- {
		b.value = append(b.value, byte(bits>>(8*i)))
	}
}

func (b *builder) text(text string) {
	text = strings.ToValidUTF8(text[:min(len(text), MaxCivicLength)], "")
	i, _ := slices.BinarySearch(civicLengths, uint16(len(text)))
	b.fields = append(b.fields, field(Enterprise, IDCivicValue, civicLengths[i]))
	b.value = append(append(b.value, text...), make([]byte, int(civicLengths[i])-len(text))...)
}

func (b *builder) position(at Position) {
	b.number(field(Enterprise, IDCRS, 2), uint64(at.CRS()))
	if at.Radius > 0 {
		b.number(field(Enterprise, IDRadius, 4), uint64(math.Float32bits(at.Radius)))
	}
	b.number(field(Enterprise, IDLatitude, 8), math.Float64bits(at.Latitude))
	b.number(field(Enterprise, IDLongitude, 8), math.Float64bits(at.Longitude))
	if at.HasAltitude {
		b.number(field(Enterprise, IDAltitude, 8), math.Float64bits(at.Altitude))
	}
}

// IsRecord reports whether the layout is that of a record of Place.Records, coarsened or not.
func IsRecord(l *reading.Layout, own reading.Enterprise) bool {
	rest := l.Fields()
	next := func(enterprise reading.Enterprise, id reading.ElementID, length uint16) bool {
		if len(rest) == 0 || rest[0] != field(enterprise, id, length) {
			return false
		}
		rest = rest[1:]
		return true
	}
	if !next(Enterprise, IDMethod, 1) || !next(Enterprise, IDTime, 4) || l.Stamp() != stamp {
		return false
	}
	switch {
	case next(Enterprise, IDCivicType, 1):
		if len(rest) == 0 || !slices.Contains(civicLengths, rest[0].Length) || !next(Enterprise, IDCivicValue, rest[0].Length) {
			return false
		}
	case next(Enterprise, IDCRS, 2):
		circle := next(Enterprise, IDRadius, 4)
		if !next(Enterprise, IDLatitude, 8) || !next(Enterprise, IDLongitude, 8) {
			return false
		}
		if !next(Enterprise, IDAltitude, 8) && circle && next(own, IDCoarsening, 4) {
			return len(rest) == 0
		}
	default:
		return false
	}
	return len(rest) == 0 || next(own, IDPart, 1) && next(own, idParts, 1) && len(rest) == 0
}

// find returns the reading's first field of an element, or nothing.
func find(r reading.Reading, key reading.Key) []byte {
	offset, length := r.Layout.Find(key)
	return r.Value[offset : offset+length]
}

// PartNumber returns a location record's part number, counted from 1, and how many
// parts its location has.
func PartNumber(r reading.Reading, own reading.Enterprise) (part, parts int) {
	if b := find(r, reading.Key{Enterprise: own, ID: IDPart}); len(b) > 0 {
		return int(b[0]), int(r.Value[len(r.Value)-1])
	}
	return 1, 1
}

// float reads a float of 4 or 8 bytes. It returns NaN for any other length.
func float(b []byte) float64 {
	switch len(b) {
	case 8:
		return math.Float64frombits(binary.BigEndian.Uint64(b))
	case 4:
		return float64(math.Float32frombits(binary.BigEndian.Uint32(b)))
	}
	return math.NaN()
}

// add decodes one location record into the place. It reports false for an invalid
// position.
func (p *Place) add(r reading.Reading, own reading.Enterprise) bool {
	method, time := Method(r.Value[0]), binary.BigEndian.Uint32(r.Value[1:])
	if text := find(r, draft(IDCivicValue)); len(text) > 0 {
		if len(p.Positions) == 0 {
			p.Method = method
		}
		p.CivicTime = time
		value := strings.ToValidUTF8(string(bytes.TrimRight(text, "\x00")), "?")
		p.Civic = append(p.Civic, Civic{find(r, draft(IDCivicType))[0], value})
		return true
	}
	at := Position{Time: time, Latitude: float(find(r, draft(IDLatitude))), Longitude: float(find(r, draft(IDLongitude)))}
	if b := find(r, draft(IDAltitude)); len(b) > 0 {
		at.Altitude, at.HasAltitude = float(b), true
	}
	if b := find(r, draft(IDRadius)); len(b) > 0 {
		at.Radius = float32(float(b))
	}
	p.Method = method
	p.Positions = append(p.Positions, at)
	p.Coarsening = uint32(reading.Uint(find(r, reading.Key{Enterprise: own, ID: IDCoarsening})))
	return at.Valid() && wgs84(find(r, draft(IDCRS)))
}

func wgs84(crs []byte) bool { return reading.Uint(crs) == CRS2D || reading.Uint(crs) == CRS3D }

// CorrectTime returns the reading with its locationTime set to corrected, if that time
// was read from the node's clock while the clock could still be wrong. Call it before
// r.Time itself is corrected. A changed value is built in scratch.
func CorrectTime(r reading.Reading, corrected uint32, scratch []byte) reading.Reading {
	fields := r.Layout.Fields()
	if r.Time.Clock == (reading.Clock{}) || corrected == r.Time.Unix || len(fields) == 0 ||
		!IsRecord(r.Layout, fields[len(fields)-1].Key.Enterprise) {
		return r
	}
	// A satellite's time equals the node's only if the node's needs no correction.
	if binary.BigEndian.Uint32(r.Value[1:]) == r.Time.Unix {
		r.Value = append(scratch[:0], r.Value...)
		binary.BigEndian.PutUint32(r.Value[1:], corrected)
	}
	return r
}
