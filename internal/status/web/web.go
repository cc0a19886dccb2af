// Package web serves the status page, /metrics and /healthz.
package web

import "github.com/tinyipfix/concentrator/internal/status/admin"

// Node is what the server shows.
type Node interface {
	Status() admin.Status
	Backlogs() map[string]uint64
	Survey(admin.Search) admin.Survey
}
