package clock

import "github.com/tinyipfix/concentrator/reading"

// earliestCredible is in September 2001. Clocks that were never set start before
// it, and recordings that are worth replaying were made after it.
const earliestCredible = 1_000_000_000

// Credible reports whether a time that came from outside can be right, given when it
// arrived. It cannot if it is before September 2001, or over a day ahead of a clock
// that is set.
func Credible(unix uint32, arrival reading.Time) bool {
	ahead := arrival.Unix >= earliest && int64(unix)-int64(arrival.Unix) > maxLead
	return unix >= earliestCredible && !ahead
}
