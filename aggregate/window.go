package aggregate

import (
	"cmp"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// lateIdle is how long a window whose end has passed waits for more readings, as when a
// child sends its backlog.
const lateIdle = 5 * time.Second

// windowKey identifies a window. Its binary form is part of the stored format.
type windowKey struct {
	Spec  uint64
	Meter reading.MeterID
	Start uint32
	// Boot is set if Start counts from that boot, as the clock was not set.
	Boot uint32
	// Fields is the signature of the fields' names and units.
	Fields uint64
}

// window is a summary that is still being collected. It closes by the monotonic clock,
// so a step of the wall clock cannot keep it open.
type window struct {
	summary records.Summary
	// clock is that of all its readings, or zero if they differ.
	clock reading.Clock
	// closeAt can be postponed, but not past latest.
	closeAt, latest time.Time
	// saved says that the caller of Save has an entry under its key.
	saved bool
}

// schedule sets when a window that opens now closes.
func (w *window) schedule(now Moment, end uint32, wait time.Duration) {
	length := time.Duration(w.summary.Seconds) * time.Second
	left := time.Duration(int64(end)-int64(now.Unix)) * time.Second
	w.closeAt = now.At.Add(min(left, length) + wait)
	if !w.closeAt.After(now.At) {
		w.closeAt = now.At.Add(min(lateIdle, max(wait, time.Second)))
		w.latest = now.At.Add(length + wait)
	}
}

// merge adds a summary whose interval starts offset seconds into the window, and whose
// fields are in the window's order.
func (w *window) merge(in *records.Summary, offset uint32, catalogue *reading.Catalogue) {
	s := &w.summary
	firstAt, lastAt := offset+in.FirstAt, offset+in.LastAt
	if s.Count == 0 {
		s.Count, s.Profile = in.Count, in.Profile
		s.FirstAt, s.LastAt = firstAt, lastAt
		s.Fields = slices.Clone(in.Fields)
		return
	}
	for i := range s.Fields {
		f, other := &s.Fields[i], in.Fields[i]
		if f.Key != other.Key || f.Kind != other.Kind || s.Profile != in.Profile {
			// Different elements of one name can only be merged in their unit.
			convert(f, s, catalogue)
			convert(&other, in, catalogue)
		}
		k, have, add := f.Kind, &f.Values, &other.Values
		order := k.Compare(add[records.Min], have[records.Min])
		if order != 0 || k.Compare(add[records.Max], have[records.Max]) != 0 {
			// A negative scale makes the least number the greatest value.
			direction := 1
			if k != records.Float && s.Element(f, catalogue).Scale < 0 {
				direction = -1
			}
			if order == -direction {
				have[records.Min] = add[records.Min]
			}
			if k.Compare(add[records.Max], have[records.Max]) == direction {
				have[records.Max] = add[records.Max]
			}
		}
		have[records.Sum] = k.Add(have[records.Sum], add[records.Sum])
		have[records.Increase] = k.Add(have[records.Increase], add[records.Increase])
		if firstAt < s.FirstAt {
			have[records.First] = add[records.First]
		}
		if lastAt >= s.LastAt {
			have[records.Last] = add[records.Last]
		}
		f.Length = max(f.Length, other.Length)
	}
	s.Count += in.Count
	s.FirstAt, s.LastAt = min(s.FirstAt, firstAt), max(s.LastAt, lastAt)
}

// convert turns a field's statistics into floats in the element's unit.
func convert(f *records.FieldSummary, s *records.Summary, catalogue *reading.Catalogue) {
	if f.Kind == records.Float {
		return
	}
	e := s.Element(f, catalogue)
	converted := *f
	for i := range f.Values {
		converted.Values[i] = records.FromFloat(f.Value(records.Statistic(i), s.Count, e))
	}
	converted.Kind, converted.Length = records.Float, 8
	*f = converted
}

func (k windowKey) compare(other windowKey) int {
	return cmp.Or(cmp.Compare(k.Start, other.Start), cmp.Compare(k.Meter, other.Meter),
		cmp.Compare(k.Spec, other.Spec), cmp.Compare(k.Fields, other.Fields), cmp.Compare(k.Boot, other.Boot))
}
