package aggregate_test

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/reading"
)

type counterStats = aggregate.CounterStats

// register is a reading of an unsigned 32-bit counter, so many seconds after noon.
func register(at int, value uint32) reading.Reading {
	return reading.Reading{Meter: 1, Time: reading.Time{Unix: uint32(noon + at)}, Layout: layoutOf(own(101, 4)), Value: binary.BigEndian.AppendUint32(nil, value)}
}

// rising returns so many values that rise by 10.
func rising(first uint32, count int) (values []uint32) {
	for i := range uint32(count) {
		values = append(values, first+10*i)
	}
	return values
}

func TestHowACountersValuesAreJudged(t *testing.T) {
	t.Parallel()
	const r, top = 5_000_000, math.MaxUint32
	for name, c := range map[string]struct {
		values []uint32
		want   int64
		judged counterStats
	}{
		"from zero":               {[]uint32{0, 100, 250, 300}, 300, counterStats{Jumps: 1}},
		"large steps from zero":   {[]uint32{0, 1e5, 2e5, 3e5, 4e5}, 4e5, counterStats{Jumps: 1}},
		"a swap":                  {[]uint32{r, r + 10, r + 30, r + 20, r + 40}, 40, counterStats{Dips: 1}},
		"a dip":                   {[]uint32{r, r + 10, r + 9, r + 20, r + 30}, 30, counterStats{Dips: 1}},
		"a zero":                  {[]uint32{r, r + 10, 0, r + 20, r + 30}, 30, counterStats{Bad: 1}},
		"a zero, while young":     {[]uint32{10, 20, 0, 30, 40}, 30, counterStats{Bad: 1}},
		"a long run of zeros":     {slices.Concat(rising(r, 2), make([]uint32, 50), rising(r+520, 2)), 530, counterStats{Bad: 50}},
		"small bad values":        {[]uint32{r, r + 10, 3, 7, r + 20, r + 30}, 30, counterStats{Bad: 2}},
		"high bad values":         {[]uint32{r, r + 10, 1e9, 2e9, 3e9, r + 20}, 20, counterStats{Bad: 3}},
		"stuck at the top":        {slices.Concat(rising(r, 5), slices.Repeat([]uint32{top / 2}, 50), rising(r+50, 1)), 50, counterStats{Bad: 50}},
		"stuck not far above":     {slices.Concat(rising(100, 5), slices.Repeat([]uint32{800}, 50), rising(150, 1)), 50, counterStats{Bad: 50}},
		"a first zero":            {slices.Concat([]uint32{0}, rising(r, 4)), 30, counterStats{NewLevels: 1}},
		"many first zeros":        {slices.Concat(make([]uint32, 50), rising(r, 4)), 30, counterStats{NewLevels: 1}},
		"a first high value":      {slices.Concat([]uint32{top}, rising(r, 4)), 30, counterStats{NewLevels: 1}},
		"a wrap":                  {[]uint32{top - 15, top - 5, 4, 14}, 30, counterStats{Wraps: 1}},
		"a swap across a wrap":    {[]uint32{top - 25, top - 15, 4, top - 5, 14}, 40, counterStats{Wraps: 1, Dips: 1}},
		"a reset, at once":        {[]uint32{r, r + 10, 5}, 15, counterStats{Undecided: 1}},
		"a reset":                 {slices.Concat(rising(r, 2), rising(5, 4)), 45, counterStats{Resets: 1}},
		"a reset near the top":    {slices.Concat(rising(4e9, 2), rising(5, 4)), 45, counterStats{Resets: 1}},
		"a reset, noticed late":   {slices.Concat(rising(r, 2), rising(5000, 4)), 5040, counterStats{Resets: 1}},
		"past the former level":   {slices.Concat(rising(1000, 2), rising(0, 200)), 2000, counterStats{Resets: 1}},
		"a reset, then a burst":   {[]uint32{100, 110, 120, 5, 70, 80, 90}, 110, counterStats{Resets: 1}},
		"a true jump":             {slices.Concat(rising(r, 2), rising(r+1e5, 4)), 1e5 + 30, counterStats{Jumps: 1}},
		"a true jump, then idle":  {slices.Concat(rising(r, 2), slices.Repeat([]uint32{r + 1e5}, 4)), 1e5, counterStats{Jumps: 1}},
		"a replaced meter":        {slices.Concat(rising(r, 5), rising(2e6, 5)), 80, counterStats{NewLevels: 1}},
		"a register that returns": {slices.Concat(rising(r, 5), rising(0, 10), rising(r+150, 4)), 180, counterStats{Resets: 1, Jumps: 1, Bad: 10}},
	} {
		for _, restarts := range []bool{false, true} {
			h := newHop(10, minutely(aggregate.Increase))
			for i, value := range c.values {
				h.add(register(i, value))
				if restarts {
					h.restart()
				}
			}
			judged := h.Stats()[0].Increase
			if got := increaseIn(h.all()); got != c.want || !restarts && judged != c.judged {
				t.Errorf("%s, restarts %t: got %d and %+v, want %d and %+v", name, restarts, got, judged, c.want, c.judged)
			}
		}
	}
}

func TestTheSequenceNumberHelpsToJudge(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		values   []uint32
		third    aggregate.Sequence
		want     int64
		unhelped int64
	}{
		"late, from before a reset":    {[]uint32{60, 5, 70, 15}, aggregate.Late, 15, 25},
		"a reset that is no deep fall": {[]uint32{10, 30, 20, 45}, aggregate.AfterRestart, 65, 35},
	} {
		for sequence, want := range map[aggregate.Sequence]int64{c.third: c.want, aggregate.InSequence: c.unhelped} {
			h := newHop(10, minutely(aggregate.Increase))
			h.add(register(0, c.values[0]), register(0, c.values[1]))
			h.AddWithSequence(h.now, register(0, c.values[2]), "", sequence)
			h.add(register(0, c.values[3]))
			if got := increaseIn(h.all()); got != want {
				t.Errorf("%s, with sequence %d: got %d, want %d", name, sequence, got, want)
			}
		}
	}
}

func TestAMeterThatAlwaysSeemsLateIsFollowed(t *testing.T) {
	t.Parallel()
	h := newHop(10, minutely(aggregate.Increase))
	for i, value := range rising(5000, 30) {
		h.AddWithSequence(h.now, register(i, value), "", aggregate.Late)
	}
	if got := increaseIn(h.all()); got != 290 {
		t.Errorf("got %d", got)
	}
}

func TestAClockThatFallsBackIsToldFromARepeatedBacklog(t *testing.T) {
	t.Parallel()
	const days90, history = 90 * 86400, 100
	for name, c := range map[string]struct {
		// The meter has reset once, and has counted from 0 to 990 since. Then come 20
		// readings a minute apart by its clock, and so many seconds apart by the node's.
		at, pace int
		first    uint32
		want     int64
	}{
		"far back":                  {-days90, 0, 1000, 200},
		"far back, with a reset":    {-days90, 0, 10, 200},
		"an hour back":              {2400, 60, 1000, 200},
		"an hour back, and a reset": {2400, 60, 10, 200},
		"a repeat":                  {60, 0, 0, 0},
		"a slow repeat":             {60, 30, 0, 0},
	} {
		h := newHop(1000, minutely(aggregate.Increase))
		h.add(register(-60, 4990), register(0, 5000))
		for i, value := range rising(0, history) {
			h.pass(60)
			h.add(register(60+60*i, value))
		}
		h.all()
		for i, value := range rising(c.first, 20) {
			h.pass(c.pace)
			h.add(register(c.at+60*i, value))
			h.restart()
		}
		if got := increaseIn(h.all()); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

func TestAFloatCounterIgnoresBadValues(t *testing.T) {
	t.Parallel()
	h := newHop(10, minutely(aggregate.Increase))
	for i, x := range []float64{0, 123.25, 123.5, 123.75, 124, 0, 124.25, 1e30, 124.125, 124.5, 0.25} {
		h.add(reading.Reading{Meter: 1, Time: reading.Time{Unix: noon + uint32(i)}, Layout: layoutOf(own(105, 8)), Value: binary.BigEndian.AppendUint64(nil, math.Float64bits(x))})
	}
	expectSummaries(t, h.all(), "1 0 11 map[temperature_increase:1.5]")
}

// The entries are what the first release saved after 5,000,000, 5,000,010 and 5,000,020.
func TestStateOfTheFirstVersionLoads(t *testing.T) {
	t.Parallel()
	h := newHop(10, aggregate.Spec{Fields: []string{"temperature"}, Functions: aggregate.Increase | aggregate.Max, Window: time.Hour})
	for key, value := range map[string]string{
		"77209f2d4edbfab8fb000000016b4a0a40000000000bf92e19aaa846c8": "00000000000000000000000000007ed900290c00a10004017700028036000200007ed9015a0004012f0002803b000400007ed9803f000800007ed90036ee800003002200007ed90065004c4b540000000000000014",
		"63209f2d4edbfab8fb0000000100":                               "000000000000000000000000004c4b54006b4a0a42000000000000000000000000",
	} {
		k, keyErr := hex.DecodeString(key)
		v, err := hex.DecodeString(value)
		must(errors.Join(keyErr, err))
		h.stored[string(k)] = v
	}
	h.restart()
	expectSummaries(t, h.due())
	h.add(register(3, 0), register(4, 5_000_030), register(5, 5_000_040))
	expectSummaries(t, h.all(), "1 0 6 map[temperature_increase:40 temperature_max:5000040]")
}
