package aggregate

import (
	"math"

	"github.com/tinyipfix/concentrator/internal/format/records"
)

// register does the arithmetic of a counter's field, which may wrap.
type register struct {
	records.Kind
	// span is how many values the field can hold, or zero if it never wraps. bottom is the
	// lowest of them.
	span   records.Number
	bottom float64
}

func newRegister(f *records.FieldSummary, wrapsAt uint64) register {
	r := register{Kind: f.Kind}
	switch {
	case f.Kind == records.Float:
		r.span = records.FromFloat(float64(wrapsAt))
	case wrapsAt != 0:
		r.span = records.FromUint(wrapsAt)
	default:
		r.span = records.PowerOfTwo(8 * f.Length)
		if f.Kind == records.Signed {
			r.bottom = -r.Float(r.span) / 2
		}
	}
	return r
}

// rise returns how far the register counts to get from one value to another. It
// can count down only by a wrap, from the top quarter of its range to the bottom
// quarter, and reports false for any other fall.
func (r register) rise(from, to records.Number) (records.Number, bool) {
	if r.Compare(to, from) >= 0 {
		return r.Sub(to, from), true
	}
	size, high, low := r.Float(r.span), r.Float(from)-r.bottom, r.Float(to)-r.bottom
	if size > 0 && high >= size*3/4 && high <= size && low >= 0 && low <= size/4 {
		return r.Sub(r.Add(to, r.span), from), true
	}
	return records.Number{}, false
}

// forward is like rise, but reports false if it is shorter to count back across a wrap.
func (r register) forward(from, to records.Number) (records.Number, bool) {
	rise, ok := r.rise(from, to)
	back, canGoBack := r.rise(to, from)
	return rise, ok && (!canGoBack || r.Compare(rise, back) <= 0)
}

// within is like rise, but also reports false for a rise above the limit.
func (r register) within(from, to records.Number, limit float64) (records.Number, bool) {
	rise, ok := r.rise(from, to)
	return rise, ok && r.Float(rise) <= limit
}

// room returns how far a value is from the wrap.
func (r register) room(value records.Number) float64 {
	if r.Float(r.span) == 0 {
		return math.Inf(1)
	}
	return math.Abs(r.Float(r.span) + r.bottom - r.Float(value))
}

// halved reports whether a value is nearer to 0 than to the one before it, and so
// could follow a reset.
func (r register) halved(from, to records.Number) bool {
	return r.Float(to) >= 0 && r.Float(to) < r.Float(from)/2
}

// dipped reports whether a value is a little behind the one before it.
func (r register) dipped(from, to records.Number, limit float64) bool {
	_, near := r.within(to, from, limit)
	return near && to != from && !r.halved(from, to)
}
