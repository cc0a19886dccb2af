package aggregate_test

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

func minutely(functions aggregate.Functions) aggregate.Spec {
	return aggregate.Spec{Fields: []string{"temperature"}, Functions: functions, Window: time.Minute, Wait: 10 * time.Second}
}

// whole is a reading of signed 16-bit temperatures, so many seconds after noon.
func whole(meter reading.MeterID, at int, values ...int) reading.Reading {
	r := reading.Reading{Meter: meter, Time: reading.Time{Unix: uint32(noon + at)}, Layout: layoutOf(slices.Repeat([]reading.Field{own(100, 2)}, len(values))...)}
	for _, v := range values {
		r.Value = binary.BigEndian.AppendUint16(r.Value, uint16(v))
	}
	return r
}

func (h *hop) add(readings ...reading.Reading) (taken int) {
	for _, r := range readings {
		if h.Add(h.now, r, fmt.Sprint("room-", r.Meter)) {
			taken++
		}
	}
	return taken
}

// expectSummaries takes each as "meter start count values".
func expectSummaries(t *testing.T, closed []reading.Reading, want ...string) {
	t.Helper()
	var got []string
	for _, r := range closed {
		l := lineOf(r)
		got = append(got, fmt.Sprint(r.Meter, " ", l.Start.Unix()-noon, " ", l.Count, " ", l.Values))
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAWindowWaitsAndALateReadingGivesAnother(t *testing.T) {
	t.Parallel()
	h := newHop(10, minutely(aggregate.Sum))
	h.add(whole(1, 0, 1), whole(1, 59, 2))
	h.pass(69)
	expectSummaries(t, h.due())
	h.pass(1)
	expectSummaries(t, h.due(), "1 0 2 map[temperature_sum:3]")
	h.add(whole(1, 30, 8))
	h.pass(4)
	h.add(whole(1, 31, 16))
	h.pass(4)
	expectSummaries(t, h.due())
	h.pass(1)
	expectSummaries(t, h.due(), "1 0 2 map[temperature_sum:24]")
}

func TestGroups(t *testing.T) {
	t.Parallel()
	spec := minutely(aggregate.Sum)
	spec.Groups = []aggregate.Group{
		{ID: 10, Members: policy.Meters{IDs: []reading.MeterID{1, 2}}}, {ID: 11, Members: policy.Meters{Names: []string{"room-[23]"}}},
	}
	h := newHop(10, spec)
	if taken := h.add(whole(1, 0, 1), whole(2, 0, 2), whole(3, 0, 4), whole(4, 0, 8)); taken != 3 {
		t.Errorf("%d readings are taken", taken)
	}
	expectSummaries(t, h.all(), "10 0 2 map[temperature_sum:3]", "11 0 2 map[temperature_sum:6]")
}

func TestAGroupGoesOnWaitingForItsChildren(t *testing.T) {
	t.Parallel()
	spec := minutely(aggregate.Sum)
	child := newHop(10, spec)
	spec.Groups = []aggregate.Group{{ID: 10}}
	parent := newHop(10, spec)
	child.add(whole(1, -60, 1))
	parent.add(child.all()...)
	parent.add(whole(2, 0, 2))
	parent.pass(80)
	expectSummaries(t, parent.due(), "10 -60 1 map[temperature_sum:1]")
	child.add(whole(1, 0, 4))
	parent.add(child.all()...)
	parent.pass(10)
	expectSummaries(t, parent.due(), "10 0 2 map[temperature_sum:6]")
}

func TestWhatNoWindowTakes(t *testing.T) {
	t.Parallel()
	child := newHop(10, minutely(aggregate.Min|aggregate.Mean))
	child.add(whole(1, 60, 5))
	summary, timeless, marked := child.all()[0], whole(1, 0, 5), whole(1, 0, 5)
	timeless.Time.Unix = 0
	marked.Layout, marked.Value = layoutOf(own(100, 2), own(57, 1)), append(marked.Value, 1)
	for name, c := range map[string]struct {
		r      reading.Reading
		change func(*aggregate.Spec)
		taken  int
	}{
		"a mean gives a sum":   {summary, func(*aggregate.Spec) {}, 1},
		"a missing function":   {summary, func(s *aggregate.Spec) { s.Functions |= aggregate.Max }, 0},
		"across a window edge": {summary, func(s *aggregate.Spec) { s.Window = 90 * time.Second }, 0},
		"another field":        {summary, func(s *aggregate.Spec) { s.Fields = []string{"humidity"} }, 0},
		"raw only":             {summary, func(s *aggregate.Spec) { s.Input = aggregate.RawOnly }, 0},
		"summaries only":       {whole(1, 0, 5), func(s *aggregate.Spec) { s.Input = aggregate.SummariesOnly }, 0},
		"another meter":        {whole(1, 0, 5), func(s *aggregate.Spec) { s.Meters.Names = []string{"hall"} }, 0},
		"an unknown time":      {timeless, func(*aggregate.Spec) {}, 0},
		"in a summary already": {marked, func(*aggregate.Spec) {}, 0},
	} {
		spec := minutely(aggregate.Sum)
		c.change(&spec)
		if taken := newHop(10, spec).add(c.r); taken != c.taken {
			t.Errorf("%s: %d taken", name, taken)
		}
	}
}

func TestRepeatedElementsMergeAgain(t *testing.T) {
	t.Parallel()
	spec := minutely(aggregate.Max)
	spec.Fields = []string{"temperature", "temperature_2"}
	child, parent := newHop(10, spec), newHop(10, spec)
	child.add(whole(1, 0, 1, 20), whole(1, 1, 2, 10))
	parent.add(child.all()...)
	expectSummaries(t, parent.all(), "1 0 2 map[temperature_2_max:20 temperature_max:2]")
}

func TestMergingAgainKeepsASummaryAsSmall(t *testing.T) {
	t.Parallel()
	child, parent := newHop(10, minutely(aggregate.Mean)), newHop(10, minutely(aggregate.Mean))
	child.add(whole(1, 0, -7))
	before := child.all()[0]
	parent.add(before)
	if after := parent.all()[0]; !slices.Equal(before.Value, after.Value) {
		t.Errorf("%x became %x", before.Value, after.Value)
	}
}

func TestIncreaseOutOfOrder(t *testing.T) {
	t.Parallel()
	const year = 365 * 86400
	for name, c := range map[string]struct {
		readings []reading.Reading
		want     string
	}{
		"a late reading":       {[]reading.Reading{whole(1, 0, 10), whole(1, 20, 30), whole(1, 10, 20), whole(1, 30, 35)}, "1 0 4 map[temperature_increase:25]"},
		"a time in the future": {[]reading.Reading{whole(1, year, 10), whole(1, 10, 20), whole(1, 20, 35)}, "1 0 2 map[temperature_increase:25]"},
		"a signed wrap":        {[]reading.Reading{whole(1, 0, 32760), whole(1, 1, -32760)}, "1 0 2 map[temperature_increase:16]"},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHop(10, minutely(aggregate.Increase))
			h.add(c.readings...)
			expectSummaries(t, h.all()[:1], c.want)
		})
	}
}

func TestAFloodOfMetersLeavesBoundedState(t *testing.T) {
	t.Parallel()
	const limit, flood = 16, 2000
	h, counted := newHop(limit, minutely(aggregate.Increase)), 0
	for meter := range reading.MeterID(flood) {
		h.add(whole(meter, 0, 1))
		counted += len(h.due())
	}
	if puts := h.save(); puts > 2*limit || counted+h.Len() != flood {
		t.Errorf("%d entries to save, %d summaries, %d open", puts, counted, h.Len())
	}
	// Where nothing can be closed, readings are refused and not lost.
	for meter := range reading.MeterID(flood) {
		h.add(whole(meter, 60, 1))
		h.Close(h.now.At, func(reading.Reading) bool { return false })
	}
	if h.Len() != 2*limit {
		t.Errorf("%d windows are open", h.Len())
	}
}

func TestAChangedSpecClosesItsWindows(t *testing.T) {
	t.Parallel()
	h := newHop(10, minutely(aggregate.Increase))
	h.add(whole(1, 0, 1), whole(1, 1, 3))
	h.options.Specs = []aggregate.Spec{minutely(aggregate.Max)}
	h.restart()
	expectSummaries(t, h.due(), "1 0 2 map[temperature_increase:2]")
	h.save()
	if len(h.stored) > 0 {
		t.Errorf("%d entries are left", len(h.stored))
	}
}

func TestBootsWithAnUnsetClockShareNoWindow(t *testing.T) {
	t.Parallel()
	// A router without a clock starts at the date of its firmware.
	for _, unix := range []uint32{30, 1_700_000_000} {
		h, r := newHop(10, minutely(aggregate.Sum)), whole(1, 0, 1)
		for boot := range uint32(2) {
			r.Time = reading.Time{Unix: unix, Clock: reading.Clock{Boot: boot + 1, Epoch: int64(unix) - 20}}
			h.add(r)
			h.restart()
		}
		if closed := h.all(); len(closed) != 2 || closed[0].Time.Clock.Boot != 1 || closed[1].Time.Clock.Boot != 2 {
			t.Errorf("at %d: %+v", unix, closed)
		}
	}
}
