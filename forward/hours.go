package forward

import (
	"context"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// hoursCheckInterval is how often the hours are checked, since the clock may be set.
const hoursCheckInterval = time.Minute

// Span is a part of each day, as times since local midnight. If To is not after
// From, it runs past midnight.
type Span struct{ From, To time.Duration }

// outsideHours reports whether it is outside the upstream's hours, and for how long
// the answer is sure to hold. A node that does not know the time sends.
func (u *Upstream) outsideHours() (paused bool, validFor time.Duration) {
	now, known := u.env.Clock.Now()
	if len(u.cfg.Hours) == 0 || !known {
		return false, hoursCheckInterval
	}
	return outside(u.cfg.Hours, now.Local())
}

// outside uses the time that a clock in now's zone shows, so daylight saving time
// skips an hour in spring and repeats one in autumn.
func outside(hours []Span, now time.Time) (paused bool, validFor time.Duration) {
	const day = 24 * time.Hour
	hour, minute, second := now.Clock()
	at := time.Duration(hour*3600+minute*60+second) * time.Second
	paused, validFor = true, hoursCheckInterval
	if _, change := now.ZoneBounds(); change.After(now) {
		validFor = min(validFor, change.Sub(now))
	}
	for _, span := range hours {
		if (at-span.From+day)%day <= (span.To-span.From-1+day)%day {
			paused = false
		}
		for _, edge := range []time.Duration{span.From, span.To} {
			validFor = min(validFor, (edge-at-1+day)%day+1)
		}
	}
	return paused, validFor
}

// waitForHours waits until the upstream's hours begin.
func (u *Upstream) waitForHours(ctx context.Context) {
	for {
		paused, validFor := u.outsideHours()
		if !paused {
			break
		}
		u.status.update(func(s *Status) {
			if !s.Resting {
				u.env.Log.Info().Msg("outside the upstream's hours; readings wait in the buffer")
			}
			s.State, s.Error, s.Resting = Down, "", true
		})
		if !idle.Sleep(ctx, validFor) {
			return
		}
	}
	u.status.update(func(s *Status) {
		if s.Resting {
			s.State, s.Resting = Connecting, false
		}
	})
}

// awaitEndOfHours reports true when the upstream's hours end.
func (u *Upstream) awaitEndOfHours(ctx context.Context) bool {
	for len(u.cfg.Hours) > 0 {
		paused, validFor := u.outsideHours()
		if paused || !idle.Sleep(ctx, validFor) {
			return paused
		}
	}
	return false
}
