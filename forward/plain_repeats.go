package forward

import (
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/policy"
)

// problemRepeats is how many sessions in a row must leave the same reading unconfirmed
// for that to be a problem. Each of them was up, so the state does not show it.
const problemRepeats = 3

// repeats counts what a plain upstream has sent without evidence that it arrived.
type repeats struct {
	// from is the first reading that the last sessions left unconfirmed, and times
	// how many of them did.
	from  buffer.Offset
	times int

	logs policy.Allowance
	// unlogged counts the readings that have not been logged yet.
	unlogged uint64
}

func newRepeats() repeats { return repeats{logs: policy.Allowance{Interval: time.Minute, Burst: 10}} }

// reportRepeats logs the readings that a session leaves unconfirmed at its end,
// and shows them as backlog again.
func (s *plainSession) reportRepeats() {
	if !s.tracker.hasUnconfirmed() {
		return
	}
	_ = s.status.confirm(0, nil, 0) // It moves nothing, so it cannot fail.
	r := &s.repeats
	if r.from != s.tracker.confirmed.before {
		r.from = s.tracker.confirmed.before
		r.times = 0
	}
	r.times++
	if r.times >= problemRepeats {
		s.status.report("the same readings are sent again and again, because each session ends without evidence that they arrived; " +
			"check the link, and the collector's log for why it drops its sessions")
	}
	r.unlogged += s.tracker.sent.counted - s.tracker.confirmed.counted
	if r.unlogged == 0 {
		return
	}
	allowed := r.logs.Take(time.Now())
	if allowed {
		s.status.log.Warn().Str("url", s.to.url.String()).Uint64("readings", r.unlogged).
			Msg("there is no evidence that these readings arrived; they are sent again, so the collector may get them twice")
		r.unlogged = 0
	}
}
