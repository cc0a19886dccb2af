package aggregate

import "slices"

// SpecStats counts what one Spec has done.
type SpecStats struct {
	// Matched counts the readings and summaries that its windows took.
	Matched uint64 `json:"matched"`
	// Unmerged counts the summaries of its fields that lacked one of its functions,
	// or crossed the end of its window.
	Unmerged uint64 `json:"unmerged"`
	// Increase is zero for a spec without that function.
	Increase CounterStats `json:"increase"`
}

// CounterStats counts how the readings of counters were classified.
type CounterStats struct {
	// Old counts the readings that came after a newer one, Dips those a little below
	// the one before, and Bad those that later readings contradicted. They add nothing.
	Old  uint64 `json:"old"`
	Dips uint64 `json:"dips"`
	Bad  uint64 `json:"bad_values"`
	// Resets, Wraps and Jumps are in the increase. A jump is an unusual rise that
	// later readings confirmed.
	Resets uint64 `json:"resets"`
	Wraps  uint64 `json:"wraps"`
	Jumps  uint64 `json:"jumps"`
	// NewLevels counts the lasting changes that are not in the increase, as when a
	// meter is replaced or its first readings were bad.
	NewLevels uint64 `json:"new_levels"`
	// ClockChanges counts the times that a meter's clock fell back.
	ClockChanges uint64 `json:"clock_changes"`
	// Undecided is how many counters now need further readings to classify their latest
	// values.
	Undecided uint64 `json:"undecided"`
}

// Stats returns what each spec has done, in the order of the options.
func (s *Summarizer) Stats() []SpecStats {
	stats := slices.Clone(s.stats)
	for _, key := range s.counters.Keys() {
		if c, _ := s.counters.Peek(key); c.undecided() {
			stats[slices.Index(s.specIDs, key.Spec)].Increase.Undecided++
		}
	}
	return stats
}
