package ingest

import (
	"math/bits"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/reading"
)

// checkMeterTime returns a meter's reading with the time to store.
func (in *Intake) checkMeterTime(r reading.Reading, arrival reading.Time) reading.Reading {
	if r.Time == arrival || clock.Credible(r.Time.Unix, arrival) {
		return r
	}
	return in.replaceTime(r, arrival)
}

// checkRelayedTime returns a child's reading with the time to store. A time of 0
// stays unknown, because the reading may have waited at the child for long.
func (in *Intake) checkRelayedTime(r reading.Reading, arrival reading.Time) reading.Reading {
	if r.Time == arrival || r.Time.Unix == 0 || clock.CredibleReference(r.Time.Unix, arrival) {
		return r
	}
	return in.replaceTime(r, arrival)
}

func (in *Intake) replaceTime(r reading.Reading, arrival reading.Time) reading.Reading {
	in.countBadTime(r.Meter, r.Time.Unix)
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

// checkFixTimes returns the positions without their bad times. The latest position
// then takes the present time, and an earlier one is left out.
func (in *Intake) checkFixTimes(meter reading.MeterID, positions []location.Position, now reading.Time) []location.Position {
	var checked []location.Position
	for i, p := range positions {
		if p.Time != 0 && !clock.CredibleReference(p.Time, now) {
			if i < len(positions)-1 {
				continue
			}
			in.countBadTime(meter, p.Time)
			p.Time = 0
		}
		checked = append(checked, p)
	}
	return checked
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
