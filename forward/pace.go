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
	// paid is when the rate will have earned all that was sent.
	paid time.Time
}

// ready returns when to send next, or the zero time for now.
func (p *pacer) ready(now time.Time) time.Time {
	if p.paid.Sub(now) <= paceSlack {
		return time.Time{}
	}
	return p.paid
}

func (p *pacer) spend(now time.Time, bytes int) {
	if p.rate == 0 {
		return
	}
	// A late wake-up is made good, but idle time earns nothing.
	if floor := now.Add(-paceSlack); p.paid.Before(floor) {
		p.paid = floor
	}
	p.paid = p.paid.Add(time.Duration(bytes) * time.Second / time.Duration(p.rate))
}

const (
	firstBackoff = 250 * time.Millisecond
	maxBackoff   = 15 * time.Second
)

// backoff spaces out attempts. The zero value is at the start.
type backoff struct{ ceiling time.Duration }

// next returns a pause between half the ceiling and all of it, so that the
// children of one parent do not return in step.
func (b *backoff) next() time.Duration {
	b.ceiling = min(max(2*b.ceiling, firstBackoff), maxBackoff)
	return b.ceiling/2 + rand.N(b.ceiling/2)
}
