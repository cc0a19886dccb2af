// Package web serves the status page, /metrics and /healthz.
package web

import (
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/status"
)

// Node is what the server shows.
type Node interface {
	Status() status.Status
	Backlogs() map[string]uint64
	SearchMeters(meters.Search) meters.SearchResult
}
