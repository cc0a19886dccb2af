package ingest

import (
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// Selection says which readings an upstream gets.
type Selection uint8

const (
	// Reduced is summaries, and whatever no window has summarised.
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
	Filter
}

type routing struct {
	buffer.Route
	// wanted says that some upstream wants the record. While there is none, the
	// buffer keeps what one would get by default.
	wanted bool
}

func (s Selection) has(k kind, summarised bool) bool {
	switch s {
	case Reduced:
		return !summarised
	case Raw:
		return k == rawKind
	case Summaries:
		return k == summaryKind && !summarised
	default:
		return k != urgentCopyKind
	}
}

// kind is what a record is.
type kind uint8

const (
	rawKind kind = iota
	summaryKind
	announcementKind
	locationKind
	// urgentCopyKind is the copy of an urgent reading that is sent before its summary.
	urgentCopyKind
)

func kindOf(own reading.Enterprise, l *reading.Layout) kind {
	switch {
	case records.IsSummary(own, l):
		return summaryKind
	case records.IsAnnouncement(own, l):
		return announcementKind
	case location.Is(l, own):
		return locationKind
	}
	return rawKind
}
