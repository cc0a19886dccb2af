package intake

import (
	"math/bits"
	"time"

	"github.com/tinyipfix/concentrator/internal/clock"
	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/reading"
)

// plausibleTime returns the time to store for a reading that a meter sent.
func (in *Intake) plausibleTime(r reading.Reading, arrival collect.Arrival) reading.Time {
	if r.Time == arrival.Time || clock.Credible(r.Time.Unix, arrival.Time) {
		return r.Time
	}
	in.countBadTime(r.Meter, r.Time.Unix)
	return arrival.Time
}

// countBadTime logs the first bad time, the second, the fourth and so on.
func (in *Intake) countBadTime(meter reading.MeterID, unix uint32) {
	in.staged.BadTimes++
	if bits.OnesCount64(in.staged.BadTimes) == 1 {
		in.cfg.Log.Warn().Uint32("meter", uint32(meter)).Str("meter_time", time.Unix(int64(unix), 0).UTC().Format(time.RFC3339)).
			Uint64("total", in.staged.BadTimes).
			Msg("a meter's time is unreadable, before September 2001 or over a day ahead, so the arrival time is used; check the meter's clock and this node's")
	}
}
