package aggregate_test

import (
	"slices"
	"testing"

	"github.com/tinyipfix/concentrator/aggregate"
)

func TestACounterOfTodaysTotalKeepsItsBursts(t *testing.T) {
	t.Parallel()
	const usual = 40
	for name, c := range map[string]struct {
		// The meter shows each of these for six hourly readings, after a usual day.
		values []uint32
		want   int64
	}{
		"a burst just past yesterday's total": {[]uint32{0, 65, 70}, 70},
		"one large burst":                     {[]uint32{0, 2000, 0}, 2000},
		"an unusual burst, then the reset":    {[]uint32{0, 200, 0, 10}, 210},
		"a stuck bad value":                   {[]uint32{0, 5_000_000, 10}, 10},
	} {
		values := rising(0, usual/10+1)
		for _, value := range c.values {
			values = append(values, slices.Repeat([]uint32{value}, 6)...)
		}
		h := newHop(100, minutely(aggregate.Increase))
		for i, value := range values {
			h.pass(3600)
			h.add(register(3600*i, value))
			h.restart()
		}
		if got := increaseIn(h.all()) - usual; got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
