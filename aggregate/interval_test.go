package aggregate_test

import (
	"slices"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/reading"
)

func localSpec(zone string, window time.Duration) aggregate.Spec {
	location, err := time.LoadLocation(zone)
	must(err)
	return aggregate.Spec{Fields: []string{"temperature"}, Functions: aggregate.Sum, Window: window, Location: location}
}

// summariseQuarters gives a hop a reading of 1 for every quarter of an hour.
func summariseQuarters(spec aggregate.Spec, from string, hours int) []reading.Reading {
	start, err := time.ParseInLocation(time.DateTime, from, spec.Location)
	must(err)
	h := newHop(10_000, spec)
	for i := range 4 * hours {
		h.add(whole(1, int(start.Unix()-noon)+900*i, 1))
		if i%50 == 0 {
			h.restart()
		}
	}
	return h.all()
}

func hoursOf(summaries []reading.Reading) (hours []float64) {
	for _, r := range summaries {
		hours = append(hours, time.Unix(int64(r.Time.Unix), 0).Sub(lineOf(r).Start).Hours())
	}
	return hours
}

func TestLocalWindowsFollowTheWallClock(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	for _, c := range []struct {
		zone, from string
		window     time.Duration
		hours      []float64
	}{
		{"Europe/Berlin", "2025-03-29 00:00:00", day, []float64{24, 23, 24}},
		{"Europe/Berlin", "2025-10-25 00:00:00", day, []float64{24, 25, 24}},
		{"Europe/Berlin", "2025-10-23 00:00:00", 7 * day, []float64{169, 168}},
		{"Europe/Berlin", "2025-03-30 00:00:00", time.Hour, []float64{1, 1, 1, 1}},
		{"Europe/Berlin", "2025-10-26 00:00:00", time.Hour, []float64{1, 1, 1, 1, 1}},
		{"Europe/Berlin", "2025-03-30 00:00:00", 2 * time.Hour, []float64{2, 1, 2}},
		{"Europe/Berlin", "2025-10-26 00:00:00", 2 * time.Hour, []float64{2, 3, 2}},
		{"Europe/Berlin", "2028-12-30 00:00:00", day, []float64{24, 24, 24}},
		{"Asia/Kathmandu", "2025-01-01 00:00:00", time.Hour, []float64{1, 1}},
		{"Australia/Lord_Howe", "2025-04-06 00:00:00", day, []float64{24.5, 24}},
		// These change their clocks at midnight.
		{"America/Santiago", "2025-04-05 00:00:00", day, []float64{25, 24}},
		{"America/Santiago", "2025-09-06 00:00:00", day, []float64{24, 23}},
		{"America/Havana", "2025-11-01 00:00:00", day, []float64{24, 25}},
	} {
		total := 0.0
		for _, hours := range c.hours {
			total += hours
		}
		summaries := summariseQuarters(localSpec(c.zone, c.window), c.from, int(total))
		if got := hoursOf(summaries); !slices.Equal(got, c.hours) || lineOf(summaries[0]).Count != int(4*c.hours[0]) {
			t.Errorf("%s from %s, %s: got %v, the first %+v; want %v", c.zone, c.from, c.window, got, lineOf(summaries[0]), c.hours)
		}
	}
}

func TestAParentMergesLocalWindowsThatFitItsOwn(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	daily := localSpec("Europe/Berlin", day)
	for _, childWindow := range []time.Duration{time.Hour, day} {
		parent := newHop(10, daily)
		parent.add(summariseQuarters(localSpec("Europe/Berlin", childWindow), "2025-10-25 00:00:00", 73)...)
		merged := parent.all()
		if got := hoursOf(merged); !slices.Equal(got, []float64{24, 25, 24}) || lineOf(merged[1]).Values["temperature_sum"] != "100" {
			t.Errorf("of %s: got %v hours, and %+v", childWindow, got, lineOf(merged[1]))
		}
	}
	inUTC := daily
	inUTC.Location = nil
	parent := newHop(10, inUTC)
	taken := parent.add(summariseQuarters(daily, "2025-03-29 00:00:00", 71)...)
	if stats := parent.Stats()[0]; taken != 0 || stats.Unmerged != 3 {
		t.Errorf("a parent in UTC took %d: %+v", taken, stats)
	}
}
