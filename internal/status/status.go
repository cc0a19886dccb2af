// Package status defines what a running node reports about itself, and assembles that
// from the node's parts. Package admin serves it on a Unix socket, and package web over HTTP.
package status

import (
	"unicode"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/listen"
	"github.com/tinyipfix/concentrator/internal/local/gpsd"
	"github.com/tinyipfix/concentrator/internal/local/sensor"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/internal/util/printable"
	"github.com/tinyipfix/concentrator/policy"
)

// Status is what "status --json" prints. Counts are since the node started.
type Status struct {
	Node    string `json:"node"`
	Version string `json:"version"`
	Uptime  int64  `json:"uptime_seconds"`
	// Clock is "unset", "plausible" or "synchronised".
	Clock string `json:"clock"`
	// TimeZone is the one in which hours and local windows run.
	TimeZone string `json:"time_zone"`
	// BadTimes counts the readings whose own time was replaced by their arrival time.
	BadTimes uint64 `json:"bad_times"`
	// LogDropped counts the log lines that could not be written.
	LogDropped uint64 `json:"log_lines_dropped"`

	// Accepted counts the committed readings from meters and children, and Own
	// those from the node's sensors.
	Accepted uint64                 `json:"accepted"`
	Own      uint64                 `json:"own"`
	Dropped  map[drop.Reason]uint64 `json:"dropped"`
	// Meters is how many senders the node has templates for, and Held how many
	// messages wait for one.
	Meters int `json:"meters"`
	// Silent counts the meters that were heard since the start and are overdue.
	Silent   int          `json:"silent"`
	Held     int          `json:"held"`
	Sequence collect.Loss `json:"sequence"`
	// Conflicts lists the meter IDs that are claimed twice.
	Conflicts  []meters.Conflict       `json:"conflicts"`
	Rules      []policy.RuleStats      `json:"rules"`
	Aggregates []ingest.AggregateStats `json:"aggregates"`
	Summaries  Summaries               `json:"summaries"`
	Location   *gpsd.Status            `json:"location,omitempty"`

	Buffer    Buffer             `json:"buffer"`
	Listeners []listen.Status    `json:"listeners"`
	Children  []link.ChildStatus `json:"children"`
	Upstreams []forward.Status   `json:"upstreams"`
	Sensors   []sensor.Status    `json:"sensors"`
	Removed   []Removed          `json:"removed_upstreams"`

	// Page is the URL of the status page, if there is one.
	Page string `json:"page,omitempty"`
	// ReloadError says why the last reload changed nothing.
	ReloadError string `json:"reload_error,omitempty"`
	// Hints names the rules and aggregate entries that have matched nothing, which
	// need not be wrong.
	Hints []string `json:"hints"`
	// Problems says, a line each, what is wrong now. It is empty if all is well.
	Problems []string `json:"problems"`
	// Failing says that the buffer is losing readings. An upstream that is down does
	// not set it while the buffer has room, because that is what a buffer is for.
	Failing bool `json:"-"`
}

// Removed is an upstream that has left the config with a backlog.
type Removed struct {
	Name    string `json:"name"`
	Backlog uint64 `json:"backlog"`
	Evicted uint64 `json:"evicted"`
}

// Summaries describes the windows.
type Summaries struct {
	// Readings counts the readings that went into windows, and Made the summaries that came out.
	Readings uint64 `json:"readings"`
	Made     uint64 `json:"made"`
	Open     int    `json:"open"`
}

// Buffer describes the ring.
type Buffer struct {
	Path    string      `json:"path"`
	Size    buffer.Size `json:"size"`
	MaxSize buffer.Size `json:"max_size"`
	Commits uint64      `json:"commits"`
	// Repairs counts the times that damage was found and the file rebuilt.
	Repairs uint64 `json:"repairs"`
	InRAM   bool   `json:"in_ram"`
	// Error says why the last commit failed, if it did.
	Error string `json:"error,omitempty"`
}

// Clean replaces the characters that could control a terminal or break a table.
func Clean(text string) string { return printable.Replace(text, unicode.ReplacementChar) }
