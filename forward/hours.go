package forward

import (
	"context"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// hoursCheck is how often the hours are looked at, since the clock may be set.
const hoursCheck = time.Minute

// Span is a part of each day, as times since local midnight. If To is not after
// From, it runs past midnight.
type Span struct{ From, To time.Duration }

// resting reports whether it is outside the upstream's hours, and for how long
// that is sure to stay as it is. A node that does not know the time sends.
func (u *Upstream) resting() (resting bool, sure time.Duration) {
	now, known := u.env.Clock.Now()
	if len(u.cfg.Hours) == 0 || !known {
		return false, hoursCheck
	}
	return outside(u.cfg.Hours, now.Local())
}

// outside goes by the time that a clock in now's zone shows, so daylight saving time
// skips an hour in spring and repeats one in autumn.
func outside(hours []Span, now time.Time) (resting bool, sure time.Duration) {
	const day = 24 * time.Hour
	hour, minute, second := now.Clock()
	at := time.Duration(hour*3600+minute*60+second) * time.Second
	resting, sure = true, hoursCheck
	if _, change := now.ZoneBounds(); change.After(now) {
		sure = min(sure, change.Sub(now))
	}
	for _, span := range hours {
		if (at-span.From+day)%day <= (span.To-span.From-1+day)%day {
			resting = false
		}
		for _, edge := range []time.Duration{span.From, span.To} {
			sure = min(sure, (edge-at-1+day)%day+1)
		}
	}
	return resting, sure
}

// rest waits until the upstream's hours begin.
func (u *Upstream) rest(ctx context.Context) {
	for resting, sure := u.resting(); resting; resting, sure = u.resting() {
		u.update(func(s *Status) {
			if !s.Resting {
				u.env.Log.Info().Msg("outside the upstream's hours; readings wait in the buffer")
			}
			s.State, s.Error, s.Resting = Down, "", true
		})
		if !idle.Sleep(ctx, sure) {
			return
		}
	}
	u.update(func(s *Status) {
		if s.Resting {
			s.State, s.Resting = Connecting, false
		}
	})
}

// awaitRest reports true when the upstream's hours end.
func (u *Upstream) awaitRest(ctx context.Context) bool {
	for len(u.cfg.Hours) > 0 {
		if resting, sure := u.resting(); resting || !idle.Sleep(ctx, sure) {
			return resting
		}
	}
	return false
}
