package link

import (
	"math/rand/v2"
	"time"
)

const (
	firstTimeout = time.Second
	minTimeout   = 200 * time.Millisecond
	maxTimeout   = time.Minute
	// maxBackoff limits the doubling of the timeout, unless the round trip itself is longer.
	maxBackoff = 8 * time.Second
)

// rttEstimator estimates the round-trip time as TCP does (RFC 6298).
type rttEstimator struct {
	smoothed, variation time.Duration
}

func (r *rttEstimator) add(sample time.Duration) {
	sample = max(sample, time.Microsecond)
	if r.smoothed == 0 {
		r.smoothed, r.variation = sample, sample/2
		return
	}
	r.variation += ((r.smoothed - sample).Abs() - r.variation) / 4
	r.smoothed += (sample - r.smoothed) / 8
}

// timeout returns how long to wait for an answer after a number of timeouts in a row. A
// timeout is most likely a lost frame and not congestion, so only every second one
// doubles the wait.
func (r *rttEstimator) timeout(timeouts int, random *rand.Rand) time.Duration {
	base := firstTimeout
	if r.smoothed > 0 {
		base = min(max(r.smoothed+max(4*r.variation, r.smoothed/4), minTimeout), maxTimeout)
	}
	d := max(min(base<<(timeouts/2), maxBackoff), base)
	return d + time.Duration(random.Int64N(int64(d/4)))
}

// reorderWindow is how long after a later message an earlier one may still arrive.
func (r *rttEstimator) reorderWindow() time.Duration { return max(r.smoothed/4, 5*time.Millisecond) }
