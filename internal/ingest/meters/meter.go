// Package meters keeps what a node knows about each meter ID: its announced name and
// origin (Directory), its recent readings (Activity), and the view of both that the
// commands and the status page show (Meter).
package meters

import (
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// Meter is one entry of "meters --json" and of the status page. Its strings may come from the wire.
type Meter struct {
	ID   reading.MeterID `json:"id"`
	Name string          `json:"name,omitempty"`
	// Node is the concentrator that hears the meter, and Address is where the meter sends from.
	Node    string `json:"node,omitempty"`
	Address string `json:"address,omitempty"`
	// Via is the child that relays its readings, if any.
	Via string `json:"via,omitempty"`
	// Dialect and Sequence are known only for the meters that this node hears itself.
	// Sequence is nil if the meter's sequence numbers are of no use.
	Dialect  string        `json:"dialect,omitempty"`
	Sequence *collect.Loss `json:"sequence,omitempty"`

	// Readings counts since the node started. LastSeen is nil if there have been none.
	Readings uint64 `json:"readings"`
	LastSeen *int64 `json:"last_seen_seconds"`
	Silent   bool   `json:"silent"`
	// Values is the "values" object of the last reading's JSON line, and Units has their units.
	Values json.RawMessage   `json:"values,omitempty"`
	Units  map[string]string `json:"units,omitempty"`
	// Trend holds the last values of the field TrendOf, the oldest first.
	TrendOf string    `json:"trend_of,omitempty"`
	Trend   []float32 `json:"trend,omitempty"`

	// Sender is whose templates to remove when the meter is forgotten. It is zero if the
	// sender also carries other meters.
	Sender collect.Sender `json:"-"`
}

// SetActivity fills in what has been heard from the meter.
func (m *Meter) SetActivity(recent *Recent, now time.Time, encoder *jsonl.Encoder, catalogue *reading.Catalogue) {
	m.Readings = recent.Readings
	m.Silent = recent.Silent(now)
	m.LastSeen = new(int64(now.Sub(recent.At).Seconds()))
	if recent.Relayed {
		m.Via = recent.Sender.String()
	}
	var line struct{ Values json.RawMessage }
	if json.Unmarshal(encoder.Append(nil, recent.Last), &line) == nil {
		m.Values = line.Values
	}
	m.Units = map[string]string{}
	for _, c := range catalogue.Columns(recent.Last.Layout) {
		if c.Element.Unit != "" {
			m.Units[c.Name] = c.Element.Unit
		}
	}
	if recent.trendOf != nil {
		m.TrendOf = recent.trendOf.Name
		m.Trend = slices.Clone(recent.trend[:recent.trendLen])
	}
}

// SetSender fills in what the collector of the named node knows of the meter's sender.
func (m *Meter) SetSender(node string, known collect.SenderInfo) {
	m.Node = node
	m.Address = known.Sender.String()
	m.Dialect = known.Dialect.String()
	m.Sequence = known.Loss
	if known.OwnIDs {
		m.Sender = collect.Sender{}
	}
}

// Search selects some of a node's meters.
type Search struct {
	// Text, if set, is part of a meter's name or ID, or the whole name of its node.
	Text string
	// Silent selects only silent meters.
	Silent bool
	// Limit is how many of the matches are described.
	Limit int
}

// SearchResult has a bounded size, however many meters there are.
type SearchResult struct {
	Total  int `json:"total"`
	Silent int `json:"silent"`
	// Nodes has at most MaxNodeCounts entries, those with the most meters first.
	Nodes []NodeCount `json:"places"`
	// Found counts the matches, and Meters describes the first of them.
	Found  int     `json:"found"`
	Meters []Meter `json:"meters"`
}

// MaxNodeCounts limits SearchResult.Nodes.
const MaxNodeCounts = 100

// NodeCount counts the meters that one node hears.
type NodeCount struct {
	// Node is empty for meters that nobody has announced. Via is the address of
	// the child that relays them, if any.
	Node   string `json:"node"`
	Via    string `json:"via"`
	Meters int    `json:"meters"`
	Silent int    `json:"silent"`
}

// Select returns the meters that the arguments of a tail stand for. Each is a name
// or a pattern, and a number is also an ID.
func Select(texts ...string) policy.Meters {
	selection := policy.Meters{Names: texts}
	for _, text := range texts {
		if id, err := strconv.ParseUint(text, 10, 32); err == nil {
			selection.IDs = append(selection.IDs, reading.MeterID(id))
		}
	}
	return selection
}
