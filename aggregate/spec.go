package aggregate

import (
	"fmt"
	"hash/fnv"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// Functions is a set of statistics. Every summary also has its count.
type Functions uint8

// The functions. Increase is by how much a counter has grown since its reading
// before the window, across wraps and resets. An implausible rise counts only once
// later readings confirm it, and then in their window.
const (
	Min Functions = 1 << iota
	Max
	Sum
	First
	Last
	Increase
	Mean
)

// Input says which readings a window takes.
type Input uint8

// The inputs. A child that sends both raw readings and their summaries would be
// counted twice under RawAndSummaries.
const (
	RawAndSummaries Input = iota
	RawOnly
	SummariesOnly
)

// Group is a set of meters that are summarised together, under an ID of their own.
type Group struct {
	ID      reading.MeterID
	Members policy.Meters
}

// Spec describes one series of windows.
type Spec struct {
	// Fields are named as by reading.Catalogue.Columns. Readings that have different
	// subsets of them are summarised separately, so that a summary's count applies to every
	// field in it.
	Fields    []string
	Functions Functions
	// Window is a whole number of seconds, up to 49 days. Windows are aligned to
	// the start of 1970 in UTC, or in Location.
	Window time.Duration
	// Wait is how long after its end a window stays open for late readings.
	Wait time.Duration
	// Meters selects the readings, and Groups says which go together. Without
	// groups each meter has its own windows.
	Meters policy.Meters
	Groups []Group
	Input  Input
	// WrapsAt is the number on the wire at which a counter returns to 0. Zero
	// means when its field overflows. For a float it is in the element's unit.
	WrapsAt uint64
	// Location, if set, aligns the windows to its wall clock. A window in which that
	// clock is changed is shorter or longer, as a day of 23 or 25 hours is.
	Location *time.Location
}

func (s *Spec) selects(meter reading.MeterID, name string) bool {
	return s.Meters.Has(meter, name) &&
		(s.Groups == nil || slices.ContainsFunc(s.Groups, func(g Group) bool { return g.Members.Has(meter, name) }))
}

func (s *Spec) seconds() uint32 { return uint32(s.Window / time.Second) }

func (s *Spec) functions() records.Functions { return records.Functions(s.Functions) }

// hash identifies the spec in stored windows. Specs that make different summaries have
// different hashes.
func (s *Spec) hash() uint64 {
	h := fnv.New64a()
	fmt.Fprintf(h, "%q %d %d %d %v %t", s.Fields, s.Functions, s.seconds(), s.Input, s.Meters, s.Groups == nil)
	if s.Location != nil {
		fmt.Fprint(h, " local")
	}
	return h.Sum64()
}
