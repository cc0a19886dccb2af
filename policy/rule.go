package policy

import (
	"net/netip"
	"path"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/reading"
)

// Meters selects meters. The zero value selects all.
type Meters struct {
	IDs []reading.MeterID
	// Names may have the wildcards of path.Match.
	Names []string
}

// Has reports whether a meter is selected. Its name is empty if it has none.
func (m Meters) Has(id reading.MeterID, name string) bool {
	if len(m.IDs)+len(m.Names) == 0 || slices.Contains(m.IDs, id) {
		return true
	}
	return name != "" && slices.ContainsFunc(m.Names, func(pattern string) bool {
		matches, _ := path.Match(pattern, name) // A malformed pattern matches only itself.
		return matches || pattern == name
	})
}

// Match selects the readings that a rule applies to. A reading must meet every
// condition that is set.
type Match struct {
	Meters Meters
	// Addresses are those of the sender, which for a relayed reading is the child.
	Addresses []netip.Prefix
	// Field, if set, must be in the reading. Its value, in the element's unit, must meet
	// each of Above, Below and Equals that is set.
	Field                string
	Above, Below, Equals *float64
}

// Range gives the plausible values of a field, from Min to Max inclusive.
type Range struct {
	Field    string
	Min, Max float64
}

// Band says by how much a field must differ from its last kept value to count as
// changed.
type Band struct {
	Field  string
	Change float64
}

// RateCap allows Count readings per meter in each Per, and as many in a burst.
type RateCap struct {
	Count int
	Per   time.Duration
}

// Rule says what to do with some readings. Fields are named as by
// reading.Catalogue.Columns. The actions of all the rules that match apply in
// the order below.
type Rule struct {
	Name  string
	Match Match

	Drop bool
	// Ranges drops a reading that has a value outside them.
	Ranges []Range
	// Urgent commits and sends the reading at once, and exempts it from deadbands.
	Urgent bool
	// Deadband drops a reading unless one of these fields has changed enough, or was last
	// kept at least Heartbeat ago. A zero Heartbeat turns that exception off.
	Deadband  []Band
	Heartbeat time.Duration
	// RateCap counts only the readings that would otherwise be kept.
	RateCap RateCap
	// DropFields are removed once all rules have seen the reading.
	DropFields []string
}

// Source is what rules know about a reading besides its content.
type Source struct {
	// Name is the meter's name, if it has one.
	Name    string
	Addr    netip.Addr
	Arrived time.Time
	// Relayed says that the reading may have waited in a child's buffer. Rate caps then use
	// the reading's own time instead of Arrived.
	Relayed bool
}

// Verdict is the rules' decision about a reading.
type Verdict uint8

// The verdicts. The last four drop the reading.
const (
	Keep Verdict = iota
	// KeepUrgent is for a reading that an Urgent rule matches.
	KeepUrgent
	// Unchanged is within a Deadband.
	Unchanged
	// Unwanted is dropped by Drop, or has no field left.
	Unwanted
	// OutOfRange has a value outside Ranges.
	OutOfRange
	// OverRate is beyond a RateCap.
	OverRate
)

// RuleStats counts what a rule did.
type RuleStats struct {
	Name    string `json:"name"`
	Matched uint64 `json:"matched"`
	Dropped uint64 `json:"dropped"`
	// Trimmed and Urgent count kept readings. Those in Trimmed lost fields.
	Trimmed uint64 `json:"trimmed"`
	Urgent  uint64 `json:"urgent"`
}
