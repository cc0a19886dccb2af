package forward

import (
	"testing"
	"time"
)

// standingClock shows one time, or does not know it if that is zero.
type standingClock struct {
	storedTimes
	now time.Time
}

func (c standingClock) Now() (time.Time, bool) { return c.now, !c.now.IsZero() }

func TestHoursRunPastMidnight(t *testing.T) {
	t.Parallel()
	u := &Upstream{cfg: Config{Hours: []Span{{22 * time.Hour, 6 * time.Hour}, {12 * time.Hour, 12*time.Hour + 30*time.Minute}}}}
	for text, want := range map[string]struct {
		resting bool
		sure    time.Duration
	}{
		"21:59:58": {true, 2 * time.Second}, "22:00:00": {false, time.Minute}, "23:59:59": {false, time.Minute}, "00:00:00": {false, time.Minute},
		"05:59:59": {false, time.Second}, "06:00:00": {true, time.Minute}, "12:15:00": {false, time.Minute}, "12:30:00": {true, time.Minute},
		"unknown": {false, time.Minute},
	} {
		now, _ := time.ParseInLocation(time.DateTime, "2027-01-15 "+text, time.Local)
		u.env.Clock = standingClock{now: now}
		if resting, sure := u.resting(); resting != want.resting || sure != want.sure {
			t.Errorf("%s: got %t for %v", text, resting, sure)
		}
	}
}
