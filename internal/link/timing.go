package link

import (
	"math/rand/v2"
	"time"
)

const (
	firstTimeout = time.Second
	minTimeout   = 200 * time.Millisecond
	maxTimeout   = time.Minute
	// maxBackoff bounds the doubling, unless the round trip itself is longer.
	maxBackoff = 8 * time.Second
)

// roundTrip estimates as TCP does (RFC 6298).
type roundTrip struct {
	smoothed, variation time.Duration
}

func (r *roundTrip) add(sample time.Duration) {
	if sample = max(sample, time.Microsecond); r.smoothed == 0 {
		r.smoothed, r.variation = sample, sample/2
		return
	}
	r.variation += ((r.smoothed - sample).Abs() - r.variation) / 4
	r.smoothed += (sample - r.smoothed) / 8
}

// timeout returns how long to wait for an answer after some have not come. A
// silence is most likely a lost frame, so only every second one doubles it.
func (r *roundTrip) timeout(silences int, random *rand.Rand) time.Duration {
	base := firstTimeout
	if r.smoothed > 0 {
		base = min(max(r.smoothed+max(4*r.variation, r.smoothed/4), minTimeout), maxTimeout)
	}
	d := max(min(base<<(silences/2), maxBackoff), base)
	return d + time.Duration(random.Int64N(int64(d/4)))
}

// reordering is how much later than a younger message one may still arrive.
func (r *roundTrip) reordering() time.Duration { return max(r.smoothed/4, 5*time.Millisecond) }
