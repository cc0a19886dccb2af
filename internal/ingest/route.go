package ingest

import (
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// Selection says which readings an upstream gets.
type Selection uint8

const (
	// Reduced is summaries, and whatever no window has taken.
	Reduced Selection = iota
	// Raw is raw readings only.
	Raw
	// Summaries is those of this node, and those that it has not merged.
	Summaries
	// All is everything, merged or not.
	All
)

// Route is what one upstream wants.
type Route struct {
	Audience buffer.Audience
	Readings Selection
	Meters   policy.Meters
}

type routing struct {
	buffer.Route
	// wanted says that some upstream wants the record. While there is none, the
	// buffer keeps what one would get by default.
	wanted bool
}

// route says whom a record is for. taken says that a window has counted it.
func (in *Intake) route(meter reading.MeterID, name string, k kind, taken bool) routing {
	to := routing{wanted: len(in.settings.Routes) == 0 && Reduced.has(k, taken)}
	to.Skip, to.Housekeeping = in.settings.Retired, k == announcementKind || k == locationKind
	for i := range in.settings.Routes {
		if r := &in.settings.Routes[i]; r.Meters.Has(meter, name) && (to.Housekeeping || r.Readings.has(k, taken)) {
			to.wanted = true
		} else {
			to.Skip |= r.Audience
		}
	}
	return to
}

func (s Selection) has(k kind, taken bool) bool {
	switch s {
	case Reduced:
		return !taken
	case Raw:
		return k == rawKind
	case Summaries:
		return k == summaryKind && !taken
	default:
		return k != aheadKind
	}
}
