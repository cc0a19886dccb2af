package records

import (
	"encoding/binary"
	"math"

	"github.com/tinyipfix/concentrator/reading"
)

// Statistic is one number that a summary can hold for a field.
type Statistic uint8

// The statistics, in the order of the wire.
const (
	Min Statistic = iota
	Max
	Sum
	First
	Last
	Increase
	statisticsPerKind
)

func (k Kind) id(s Statistic) reading.ElementID {
	return idStatistics + reading.ElementID(k)*reading.ElementID(statisticsPerKind) + reading.ElementID(s)
}

// Functions is what a summary is to show: a bit for each Statistic, and Mean.
type Functions uint8

// Mean is sent as the sum, so that summaries merge exactly.
const Mean Functions = 1 << statisticsPerKind

// Carried returns the statistics that are on the wire for these functions.
func (f Functions) Carried() Functions {
	if f&Mean != 0 {
		f |= 1 << Sum
	}
	return f & (Mean - 1)
}

// Has reports whether the set holds a statistic.
func (f Functions) Has(s Statistic) bool { return f&(1<<s) != 0 }

// FieldSummary is the statistics of one element.
type FieldSummary struct {
	Key  reading.Key
	Kind Kind
	// Length is that of a single value.
	Length int
	Values [statisticsPerKind]Number
}

// Summary is the statistics of the readings in one interval, which ends at the
// time of its record.
type Summary struct {
	Seconds   uint32
	Count     uint64
	Functions Functions
	// Profile says which meaning the keys have, where they have more than one.
	Profile reading.Profile
	// FirstAt and LastAt are the times of the first and last readings, in seconds from the
	// start of the interval.
	FirstAt, LastAt uint32
	Fields          []FieldSummary
}

// shortest returns the smallest of 2, 4 and 8 bytes that holds n. Using few lengths
// keeps the number of layouts small.
func shortest(n uint64) int {
	switch {
	case n <= math.MaxUint16:
		return 2
	case n <= math.MaxUint32:
		return 4
	}
	return 8
}

// Reading returns the summary as a record whose interval ends at the given time.
func (s *Summary) Reading(own reading.Enterprise, meter reading.MeterID, end reading.Time) (reading.Reading, error) {
	b := builder{own: own}
	carried := s.Functions.Carried()
	b.number(0, idDuration, uint64(s.Seconds)*1000, 4)
	b.number(0, idCount, s.Count, shortest(s.Count))
	b.number(own, idFlags, uint64(s.Profile)<<8|uint64(s.Functions), 2)
	if carried.Has(First) {
		b.number(own, idFirstOffset, uint64(s.FirstAt), shortest(uint64(s.Seconds)))
	}
	if carried.Has(Last) {
		b.number(own, idLastOffset, uint64(s.LastAt), shortest(uint64(s.Seconds)))
	}
	for _, f := range s.Fields {
		b.number(0, idEnterpriseNumber, uint64(f.Key.Enterprise), 4)
		b.number(0, idElementID, uint64(f.Key.ID), 2)
		for statistic := range statisticsPerKind {
			if carried.Has(statistic) {
				f.append(&b, statistic)
			}
		}
	}
	return b.reading(meter, end)
}

// wideID returns the element for an integer total that needs more than 64 bits.
func (k Kind) wideID(s Statistic) reading.ElementID {
	id := idWideTotals + 2*reading.ElementID(k)
	if s == Increase {
		id++
	}
	return id
}

func (s Statistic) total() bool { return s == Sum || s == Increase }

func (f *FieldSummary) append(b *builder, s Statistic) {
	n, id, signed := f.Values[s], f.Kind.id(s), f.Kind == Signed
	switch {
	case f.Kind == Float && f.Length == 4 && !s.total():
		b.number(b.own, id, uint64(math.Float32bits(float32(f.Kind.Float(n)))), 4)
	case f.Kind != Float && !s.total():
		b.number(b.own, id, n.low, f.Length)
	case f.Kind != Float && f.Length <= 2 && n.fits(4, signed):
		b.number(b.own, id, n.low, 4)
	case f.Kind == Float || n.fits(8, signed):
		b.number(b.own, id, n.low, 8)
	default:
		b.bytes(b.own, f.Kind.wideID(s), n.Append(nil))
	}
}

// IsSummary reports whether readings of the layout are summaries.
func IsSummary(own reading.Enterprise, l *reading.Layout) bool {
	s := scan(l, nil)
	return s.take(0, idDuration, 4) != nil && s.take(0, idCount, 8) != nil && s.take(own, idFlags, 2) != nil
}

// Parse reads a record into s, and reuses s.Fields. It reports false if the record is
// not a valid summary.
func (s *Summary) Parse(own reading.Enterprise, r reading.Reading) bool {
	in := scan(r.Layout, r.Value)
	*s = Summary{Fields: s.Fields[:0]}
	s.Seconds = uint32(reading.Uint(in.take(0, idDuration, 4)) / 1000)
	s.Count = reading.Uint(in.take(0, idCount, 8))
	flags := in.take(own, idFlags, 2)
	if s.Seconds == 0 || s.Count == 0 || len(flags) != 2 {
		return false
	}
	s.Profile, s.Functions = reading.Profile(flags[0]), Functions(flags[1])
	s.FirstAt = uint32(reading.Uint(in.take(own, idFirstOffset, 4)))
	s.LastAt = uint32(reading.Uint(in.take(own, idLastOffset, 4)))
	for len(in.fields) > 0 {
		enterprise, id := in.take(0, idEnterpriseNumber, 4), in.take(0, idElementID, 2)
		key := reading.Key{Enterprise: reading.Enterprise(reading.Uint(enterprise)), ID: reading.ElementID(reading.Uint(id))}
		f := FieldSummary{Key: key}
		if enterprise == nil || id == nil || !f.parse(&in, own, s.Functions.Carried()) {
			return false
		}
		s.Fields = append(s.Fields, f)
	}
	return true
}

func (f *FieldSummary) parse(in *scanner, own reading.Enterprise, carried Functions) bool {
	widest := 0
	for s := range statisticsPerKind {
		if !carried.Has(s) {
			continue
		}
		// The first statistic shows the kind.
		field := f.Kind.take(in, own, s)
		for widest == 0 && field == nil && f.Kind < Float {
			f.Kind++
			field = f.Kind.take(in, own, s)
		}
		if !f.set(s, field) {
			return false
		}
		widest = max(widest, len(field))
	}
	// If there are only totals, choose a length with which they are encoded as they
	// arrived.
	switch {
	case f.Length != 0:
	case f.Kind != Float && widest <= 4:
		f.Length = 2
	default:
		f.Length = 8
	}
	return true
}

func (k Kind) take(in *scanner, own reading.Enterprise, s Statistic) []byte {
	field := in.take(own, k.id(s), 8)
	if field == nil && s.total() && k != Float && len(in.fields) > 0 && in.fields[0].Length == 16 {
		return in.take(own, k.wideID(s), 16)
	}
	return field
}

func (f *FieldSummary) set(s Statistic, field []byte) bool {
	switch {
	case field == nil:
		return false
	case f.Kind != Float:
		f.Values[s] = Integer(field, f.Kind == Signed)
	case len(field) == 4:
		f.Values[s] = FromFloat(float64(math.Float32frombits(binary.BigEndian.Uint32(field))))
	case len(field) == 8:
		f.Values[s] = Number{low: binary.BigEndian.Uint64(field)}
	default:
		return false
	}
	if !s.total() {
		f.Length = max(f.Length, len(field))
	}
	return true
}
