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
	// Reduced is summaries, and the readings that no window has counted.
	Reduced Selection = iota
	// Raw is raw readings only.
	Raw
	// Summaries is this node's summaries, and the children's that it has not merged into its own.
	Summaries
	// All is everything, merged or not.
	All
)

// Route says which readings one upstream gets.
type Route struct {
	Audience buffer.Audience
	Filter
}

// routing says which upstreams get one record.
type routing struct {
	buffer.Route
	// wanted says that some upstream wants the record. On a node without upstreams, the buffer
	// keeps what an upstream would get by default.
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
	case location.IsRecord(l, own):
		return locationKind
	}
	return rawKind
}
