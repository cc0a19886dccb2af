package clock

import "github.com/tinyipfix/concentrator/reading"

// earliestCredible is in September 2001. Clocks that were never set start before
// it, and recordings that are worth replaying were made after it.
const earliestCredible = 1_000_000_000

// Credible reports whether a meter's time can be right, given when it arrived. It
// cannot if it is before September 2001, or over a day ahead of a clock that is set.
func Credible(unix uint32, arrival reading.Time) bool { return credible(unix, arrival, maxLead) }

// CredibleReference is like Credible, for a source whose clock may be better than this
// node's: a child, or a satellite receiver. Unless this node's clock is synchronised,
// it may lag behind that source as a restored clock does.
func CredibleReference(unix uint32, arrival reading.Time) bool {
	if arrival.Clock != (reading.Clock{}) {
		return credible(unix, arrival, maxLag)
	}
	return credible(unix, arrival, maxLead)
}

func credible(unix uint32, arrival reading.Time, lead int64) bool {
	ahead := arrival.Unix >= earliest && int64(unix)-int64(arrival.Unix) > lead
	return unix >= earliestCredible && !ahead
}
