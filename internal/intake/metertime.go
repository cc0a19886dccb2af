package intake

import (
	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/reading"
)

// plausibleTime returns the time to store for a reading that a meter sent.
func (in *Intake) plausibleTime(r reading.Reading, _ collect.Arrival) reading.Time { return r.Time }
