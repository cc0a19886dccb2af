package ingest

import (
	"math/bits"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/reading"
)

// checkMeterTime returns a meter's reading with the time to store.
func (p *Pipeline) checkMeterTime(r reading.Reading, arrival reading.Time) reading.Reading {
	if r.Time == arrival || clock.Credible(r.Time.Unix, arrival) {
		return r
	}
	return p.replaceTime(r, arrival)
}

// checkRelayedTime returns a child's reading with the time to store. A time of 0
// stays unknown, because the reading may have waited at the child for long.
func (p *Pipeline) checkRelayedTime(r reading.Reading, arrival reading.Time) reading.Reading {
	if r.Time == arrival || r.Time.Unix == 0 || clock.CredibleReference(r.Time.Unix, arrival) {
		return r
	}
	return p.replaceTime(r, arrival)
}

func (p *Pipeline) replaceTime(r reading.Reading, arrival reading.Time) reading.Reading {
	p.countBadTime(r.Meter, r.Time.Unix)
	r.Time = arrival
	// The next hop takes the first time in the record. If that is among the meter's
	// own fields, which never change, a stamp must go before it.
	stamp := r.Layout.Stamp()
	_, length := r.Layout.Find(reading.Key{ID: reading.ObservationTimeSeconds})
	if !stamp.Time && length > 0 {
		stamp.Time = true
		r.Layout, _ = reading.NewLayout(stamp, r.Layout.Fields()) // They are a layout's fields already.
	}
	return r
}

// checkPositionTimes returns the positions without their bad times. The latest position
// then takes the present time, and an earlier one is left out.
func (p *Pipeline) checkPositionTimes(meter reading.MeterID, positions []location.Position, now reading.Time) []location.Position {
	var checked []location.Position
	for i, fix := range positions {
		if fix.Time != 0 && !clock.CredibleReference(fix.Time, now) {
			if i < len(positions)-1 {
				continue
			}
			p.countBadTime(meter, fix.Time)
			fix.Time = 0
		}
		checked = append(checked, fix)
	}
	return checked
}

// countBadTime logs the first bad time, the second, the fourth and so on.
func (p *Pipeline) countBadTime(meter reading.MeterID, unix uint32) {
	p.staged.BadTimes++
	if bits.OnesCount64(p.staged.BadTimes) == 1 {
		p.cfg.Log.Warn().Uint32("meter", uint32(meter)).Str("meter_time", time.Unix(int64(unix), 0).UTC().Format(time.RFC3339)).
			Uint64("total", p.staged.BadTimes).
			Msg("a meter's time is unreadable, before September 2001 or over a day ahead, so the arrival time is used; " +
				"check the meter's clock and this node's")
	}
}
