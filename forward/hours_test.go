package forward

import (
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/local/timezone"
)

// fixedClock shows one time, or does not know it if that is zero.
type fixedClock struct {
	storedTimes
	now time.Time
}

func (c fixedClock) Now() (time.Time, bool) { return c.now, !c.now.IsZero() }

func TestHoursRunPastMidnight(t *testing.T) {
	t.Parallel()
	u := &Upstream{cfg: Config{Hours: []Span{{22 * time.Hour, 6 * time.Hour}, {12 * time.Hour, 12*time.Hour + 30*time.Minute}}}}
	for text, want := range map[string]struct {
		paused   bool
		validFor time.Duration
	}{
		"21:59:58": {true, 2 * time.Second}, "22:00:00": {false, time.Minute}, "23:59:59": {false, time.Minute}, "00:00:00": {false, time.Minute},
		"05:59:59": {false, time.Second}, "06:00:00": {true, time.Minute}, "12:15:00": {false, time.Minute}, "12:30:00": {true, time.Minute},
		"unknown": {false, time.Minute},
	} {
		now, _ := time.ParseInLocation(time.DateTime, "2027-01-15 "+text, time.Local)
		u.env.Clock = fixedClock{now: now}
		if paused, validFor := u.outsideHours(); paused != want.paused || validFor != want.validFor {
			t.Errorf("%s: got %t for %v", text, paused, validFor)
		}
	}
}

func TestHoursFollowDaylightSavingTime(t *testing.T) {
	t.Parallel()
	zone, _ := timezone.FromRule("CET-1CEST,M3.5.0,M10.5.0/3")
	const hour, half = time.Hour, 30 * time.Minute
	for _, c := range []struct {
		day  string
		span Span
		// want has the times, in UTC, at which sending begins and ends.
		want string
	}{
		{"2027-03-27", Span{22 * hour, 6 * hour}, "21:00:00 04:00:00"},
		{"2027-03-27", Span{3 * hour, 4 * hour}, "01:00:00 02:00:00"},
		{"2027-03-27", Span{hour, 2*hour + half}, "00:00:00 01:00:00"},
		{"2027-03-27", Span{2 * hour, 3 * hour}, ""},
		{"2027-10-30", Span{22 * hour, 6 * hour}, "20:00:00 05:00:00"},
		{"2027-10-30", Span{2 * hour, 2*hour + half}, "00:00:00 00:30:00 01:00:00 01:30:00"},
		{"2028-12-30", Span{22 * hour, 6 * hour}, "21:00:00 05:00:00"},
	} {
		start, _ := time.Parse(time.DateTime, c.day+" 12:00:17")
		var changes []string
		wasPaused := true
		for now := start; now.Sub(start) < 24*hour; {
			paused, validFor := outside([]Span{c.span}, now.In(zone))
			if validFor <= 0 {
				t.Fatalf("at %v the next check is after %v", now, validFor)
			}
			if paused != wasPaused {
				changes = append(changes, now.Format(time.TimeOnly))
			}
			wasPaused, now = paused, now.Add(validFor)
		}
		if got := strings.Join(changes, " "); got != c.want {
			t.Errorf("%v from %s: got %q, want %q", c.span, c.day, got, c.want)
		}
	}
}
