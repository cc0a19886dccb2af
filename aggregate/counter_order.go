package aggregate

import "github.com/tinyipfix/concentrator/reading"

// Sequence is what a message's sequence number shows about its readings.
type Sequence uint8

const (
	// InSequence is also for a reading whose sequence number is not known.
	InSequence Sequence = iota
	// Late is a message that was sent before one that has been added already.
	Late
	// AfterRestart is the first message since the meter restarted.
	AfterRestart
)

const (
	// maxLead is how many seconds a meter's clock may be ahead and still count as right.
	maxLead = 60
	// maxLate is how many readings in a row can be late. More show that the meter
	// numbers its messages in some other way.
	maxLate = 16
	// paceSeconds is the least time over which a meter's clock is compared with the node's.
	paceSeconds = 60
)

// counterOrder holds the state that distinguishes a counter's old readings from new
// ones.
type counterOrder struct {
	// latest is the time of the newest reading, and since that of the first.
	latest reading.Time
	since  uint32
	// hasFallen says that a higher value need not be a newer one.
	hasFallen bool
	late      uint8
	behind    backdatedRun
}

// backdatedRun describes the latest consecutive readings that were dated before the
// newest one. Its binary form is part of the stored format.
type backdatedRun struct {
	Readings uint8
	// First and Last are times by the meter's clock. Arrived is when the first of the
	// readings arrived, by the node's clock.
	First, Last, Arrived uint32
}

// isOld reports whether a reading lies within a step that has been counted.
func (c *counter) isOld(now Moment, s sample) bool {
	o := &c.order
	if s.sequence != Late {
		o.late = 0
	} else if o.late < maxLate {
		o.late++
		return true
	}
	horizon := int64(now.Unix) + maxLead
	switch {
	case s.at.Clock != o.latest.Clock:
		c.current.unix, c.former.unix = s.at.Unix, s.at.Unix // The two times cannot be compared.
	case s.at.Unix >= o.latest.Unix:
	case int64(o.latest.Unix) > horizon && int64(s.at.Unix) <= horizon, c.clockFellBack(now, s):
		s.stats.ClockChanges++
		c.current.unix, c.former.unix = s.at.Unix, s.at.Unix
	default:
		return true
	}
	o.latest = s.at
	o.since = min(o.since, s.at.Unix)
	o.behind = backdatedRun{}
	return false
}

// clockFellBack reports whether a reading is new although its time is earlier
// than the newest one's. Otherwise it is late, or a child is repeating its backlog.
func (c *counter) clockFellBack(now Moment, s sample) bool {
	o, b := &c.order, &c.order.behind
	limit := c.riseLimit(s, c.current)
	rise, plausible := s.within(c.current.value, s.value, limit)
	if plausible && s.Float(rise) > 0 && !o.hasFallen {
		return true
	}
	newRun := backdatedRun{Readings: 1, First: s.at.Unix, Last: s.at.Unix, Arrived: now.Unix}
	if b.Readings == 0 || s.at.Unix < b.Last || now.Unix < b.Arrived {
		*b = newRun
		return false
	}
	b.Readings = increment(b.Readings)
	b.Last = s.at.Unix
	if b.Readings < confirmations {
		return false
	}
	// A reading that is dated before the very first one cannot be a repeat.
	nearZero := s.halved(c.current.value, s.value) && s.Float(s.value) <= limit
	if s.at.Unix < o.since && (plausible || nearZero) {
		return true
	}
	// A backlog arrives faster than it was measured, and live readings do not.
	byMeter, byNode := b.Last-b.First, now.Unix-b.Arrived
	if byNode < paceSeconds {
		return false
	}
	*b = newRun
	return max(byMeter, byNode)-min(byMeter, byNode) <= byNode/8
}
