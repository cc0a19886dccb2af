package records

import (
	"math"
	"slices"
	"strconv"

	"github.com/tinyipfix/concentrator/reading"
)

// Element returns the meaning of a field's statistics. If the catalogue lacks the
// element, or defines it differently from the node that made the summary, the result is
// a plain number named by its key.
func (s *Summary) Element(f *FieldSummary, catalogue *reading.Catalogue) reading.Element {
	e, ok := catalogue.Lookup(f.Key, s.Profile)
	if !ok {
		e, ok = catalogue.Lookup(f.Key, 0)
	}
	exact := e.Type.Integer() && e.Linear() && e.Type.Signed() == (f.Kind == Signed)
	if ok && (f.Kind == Float || exact || s.Functions.Carried() == 0) {
		return e
	}
	return reading.Element{Key: f.Key, Name: f.Key.String(), Type: reading.Unsigned64}
}

// Value returns a statistic in the element's unit.
func (f *FieldSummary) Value(s Statistic, count uint64, e reading.Element) float64 {
	n := f.Values[s]
	if f.Kind == Float {
		return f.Kind.Float(n)
	}
	plain := reading.Element{Type: reading.Signed64, Scale: e.Scale, Offset: e.Offset}
	switch s {
	case Sum:
		plain.Offset *= float64(count)
	case Increase:
		plain.Offset = 0
	}
	if n.fits(8, true) {
		var field [16]byte
		x, _ := plain.Number(n.Append(field[:0])[8:]) // appendFloat handles a result that is not finite.
		return x
	}
	if plain.Scale == 0 {
		plain.Scale = 1
	}
	return f.Kind.Float(n)*plain.Scale + plain.Offset
}

// AppendJSON appends a statistic. An integer that needs no conversion is exact,
// however large.
func (f *FieldSummary) AppendJSON(dst []byte, s Statistic, count uint64, e reading.Element) []byte {
	switch {
	case f.Kind != Float && (e.Scale == 0 || e.Scale == 1) && e.Offset == 0:
		return f.Values[s].big().Append(dst, 10)
	case f.Kind == Float && f.Length == 4 && !s.total():
		return appendFloat(dst, f.Value(s, count, e), 32)
	}
	return appendFloat(dst, f.Value(s, count, e), 64)
}

// AppendMean appends the mean, rounded to 15 digits to hide floating-point error.
func (f *FieldSummary) AppendMean(dst []byte, count uint64, e reading.Element) []byte {
	mean := f.Value(Sum, count, e) / float64(count)
	if rounded, err := strconv.ParseFloat(strconv.FormatFloat(mean, 'g', 15, 64), 64); err == nil {
		mean = rounded
	}
	return appendFloat(dst, mean, 64)
}

func appendFloat(dst []byte, x float64, bits int) []byte {
	switch size := math.Abs(x); {
	case math.IsNaN(x) || math.IsInf(x, 0):
		return append(dst, "null"...)
	case size != 0 && (size < 1e-6 || size >= 1e21):
		return strconv.AppendFloat(dst, x, 'e', -1, bits)
	}
	return strconv.AppendFloat(dst, x, 'f', -1, bits)
}

// Columns appends the meaning of each of the summary's fields, named as by
// reading.Catalogue.Columns.
func (s *Summary) Columns(dst []reading.Column, catalogue *reading.Catalogue) []reading.Column {
	start := len(dst)
	for i := range s.Fields {
		e := s.Element(&s.Fields[i], catalogue)
		c := reading.Column{Element: e, Name: e.Name}
		for n := 2; slices.ContainsFunc(dst[start:], func(other reading.Column) bool { return other.Name == c.Name }); n++ {
			c.Name = e.Name + "_" + strconv.Itoa(n)
		}
		dst = append(dst, c)
	}
	return dst
}
