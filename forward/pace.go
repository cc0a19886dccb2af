package forward

import (
	"math/rand/v2"
	"time"
)

// paceSlack is how far sending may run ahead of the rate. It lets packets go in
// small bursts, as waking up for each would cost more than sending it.
const paceSlack = 20 * time.Millisecond

// pacer keeps the bytes sent within a rate.
type pacer struct {
	rate Rate
	// sentUntil is when everything sent so far would be finished at exactly the rate.
	sentUntil time.Time
}

// ready returns when to send next, or the zero time for now.
func (p *pacer) ready(now time.Time) time.Time {
	if p.sentUntil.Sub(now) <= paceSlack {
		return time.Time{}
	}
	return p.sentUntil
}

func (p *pacer) spend(now time.Time, bytes int) {
	if p.rate == 0 {
		return
	}
	// Make up for a late wake-up, but do not save up idle time for a burst.
	if floor := now.Add(-paceSlack); p.sentUntil.Before(floor) {
		p.sentUntil = floor
	}
	p.sentUntil = p.sentUntil.Add(time.Duration(bytes) * time.Second / time.Duration(p.rate))
}

const (
	firstBackoff = 250 * time.Millisecond
	maxBackoff   = 15 * time.Second
)

// backoff spaces out attempts. The zero value is at the start.
type backoff struct{ ceiling time.Duration }

// next returns a pause between half the ceiling and all of it, so that the
// children of one parent do not all retry at the same moment.
func (b *backoff) next() time.Duration {
	b.ceiling = min(max(2*b.ceiling, firstBackoff), maxBackoff)
	return b.ceiling/2 + rand.N(b.ceiling/2)
}
