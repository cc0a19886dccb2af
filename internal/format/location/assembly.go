package location

import (
	"bytes"
	"slices"

	"github.com/tinyipfix/concentrator/reading"
)

// maxParts is the most records that one location can have.
const maxParts = MaxPositions + MaxCivic

// Assembly collects the records of one location, called its parts, and joins them
// into a Place. The caller decides which records belong together: LatestCache accepts them
// in any order, and the IPFIX encoder only in sequence.
type Assembly struct {
	Meter reading.MeterID
	Time  reading.Time
	// Total is how many parts the whole location has.
	Total int
	// parts holds those that have arrived, sorted by number.
	parts []numberedRecord
}

type numberedRecord struct {
	Record
	number int
}

// Add stores a copy of r as the part with the given number, from 1 to Total. It
// replaces an earlier part with that number.
func (a *Assembly) Add(number int, r reading.Reading) {
	i, found := a.search(number)
	if !found {
		a.parts = slices.Insert(a.parts, i, numberedRecord{})
	}
	a.parts[i] = numberedRecord{Record{r.Layout, bytes.Clone(r.Value)}, number}
}

// search returns the index at which a part is, or would be inserted.
func (a *Assembly) search(number int) (index int, found bool) {
	for i, p := range a.parts {
		if p.number >= number {
			return i, p.number == number
		}
	}
	return len(a.parts), false
}

// conflicts reports whether the part with this number has arrived with another value.
func (a *Assembly) conflicts(number int, value []byte) bool {
	i, found := a.search(number)
	return found && !bytes.Equal(a.parts[i].Value, value)
}

// Len returns how many parts have arrived.
func (a *Assembly) Len() int { return len(a.parts) }

// Complete reports whether every part has arrived.
func (a *Assembly) Complete() bool { return len(a.parts) == a.Total }

// Reading returns one of the parts that have arrived, for i from 0 to Len()-1. The
// caller must not change its value.
func (a *Assembly) Reading(i int) reading.Reading {
	return reading.Reading{Meter: a.Meter, Time: a.Time, Layout: a.parts[i].Layout, Value: a.parts[i].Value}
}

// Place joins the parts. It reports false if one is missing or invalid, or if there
// are too many.
func (a *Assembly) Place(own reading.Enterprise) (Place, bool) {
	if !a.Complete() || a.Total > maxParts {
		return Place{}, false
	}
	var place Place
	for i := range a.parts {
		r := a.Reading(i)
		if len(r.Value) != r.Layout.Size() || !place.add(r, own) {
			return Place{}, false
		}
	}
	return place, true
}
