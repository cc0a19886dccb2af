package aggregate

import (
	"math"
	"slices"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// docs/reference/summaries.md documents these values.
const (
	// confirmations is how many readings must agree before an implausible value is
	// accepted. Any shorter run of bad values adds nothing.
	confirmations = 4
	// plausibleSteps is the largest change, in usual steps, that is accepted at once.
	plausibleSteps = 32
	// maxFirstStep is the largest change that is accepted while no step is known.
	maxFirstStep = 4096
	// resetSteps is how many usual steps from 0 a confirmed reset or wrap can end.
	resetSteps = 1024
	// formerRises is the number of rises after which the former level is discarded.
	formerRises = 64
	// maxPeriod is the longest time, in seconds, between resets that count as regular.
	maxPeriod = 2 * 24 * 60 * 60
)

// counterKey identifies one field of one meter. Its binary form is part of the stored
// format.
type counterKey struct {
	Spec  uint64
	Meter reading.MeterID
	Field uint8
}

// level is a series of readings in which each follows plausibly from the last.
type level struct {
	// value is the highest so far, and unix the time of the latest reading.
	value records.Number
	unix  uint32
	// start is the time of the last reading before the first rise, or 0 if the level
	// began neither at 0 nor with a reset.
	start uint32
	// These saturate at 255. A level with no readings is unset.
	readings, rises uint8
	// tentative is the total rise since just before the latest unusual rises, which may
	// have been bad values. It is cleared after tentativeFor more usual rises.
	tentative    float64
	tentativeFor uint8
}

// retracts reports whether a reading falls by no more than the tentative rise.
func (l level) retracts(s sample) bool {
	_, within := s.within(s.value, l.value, l.tentative)
	return within && s.value != l.value
}

func (l *level) trackTentative(rise float64, unusual bool) {
	switch {
	case rise == 0:
	case unusual:
		l.tentative, l.tentativeFor = l.tentative+rise, confirmations-1
	case l.tentativeFor > 1:
		l.tentative, l.tentativeFor = l.tentative+rise, l.tentativeFor-1
	default:
		l.tentative, l.tentativeFor = 0, 0
	}
}

// counter tracks a cumulative field, such as an energy total, to compute its increase.
//
// A plausible change counts at once. That includes a reset, which adds little, and is
// undone if the readings return to the former level. Any other value is held until
// later readings confirm it, or show that it was bad.
type counter struct {
	kind    records.Kind
	current level
	// former is the level before the last reset or change of level, and sinceFormer
	// the increase that has been counted since.
	former      level
	sinceFormer records.Number
	// resetUnconfirmed says that current began with a reset that is not yet in the
	// statistics.
	resetUnconfirmed bool

	// held has the distinct values that wait for confirmation, each a rise from
	// the one before.
	held         []records.Number
	heldReadings uint8

	// step is about the largest recent rise, and interval the mean number of seconds
	// between readings. Both are 0 until they are known.
	step     float64
	interval float32

	order counterOrder
	saved bool
}

// sample is one reading of a counter.
type sample struct {
	register
	value    records.Number
	at       reading.Time
	sequence Sequence
	// stats counts how the reading is classified.
	stats *CounterStats
}

func newCounter(s sample, saved bool) *counter {
	c := &counter{
		kind: s.Kind, current: level{value: s.value, unix: s.at.Unix, readings: 1},
		order: counterOrder{latest: s.at, since: s.at.Unix}, saved: saved,
	}
	if s.Float(s.value) == 0 {
		c.current.start = s.at.Unix
	}
	return c
}

// advance takes the next reading and returns the increase.
func (c *counter) advance(now Moment, s sample) records.Number {
	if c.isOld(now, s) {
		s.stats.Old++
		return records.Number{}
	}
	return c.classify(s)
}

// classify decides whether a reading that is in order is a rise, a reset, a dip or a
// value to hold. It returns the increase.
func (c *counter) classify(s sample) records.Number {
	rise, rises := s.within(c.current.value, s.value, c.riseLimit(s, c.current))
	usual := rises && s.Float(rise) <= 2*c.step
	dips := c.isDip(s, c.current)
	switch {
	case slices.Contains(c.held, s.value), c.continuesHeldWrap(s):
		// Time does not make a stuck value plausible.
	case !usual && c.current.rises < confirmations-1 && c.fitsFormer(s):
		c.discardHeld(s)
		return c.returnToFormer(s)
	case rises && (!dips || s.Compare(s.value, c.current.value) < 0):
		c.discardHeld(s)
		return c.rise(s, rise)
	case c.isReset(s):
		c.discardHeld(s)
		return c.reset(s)
	case dips:
		c.discardHeld(s)
		c.current.unix = s.at.Unix
		c.current.readings = increment(c.current.readings)
		s.stats.Dips++
		return records.Number{}
	}
	return c.hold(s)
}

// isDip reports whether the reading is a little behind a level.
func (c *counter) isDip(s sample, l level) bool {
	l.unix = s.at.Unix // A gap in the readings allows a larger rise, but not a larger fall.
	return l.retracts(s) || s.dipped(l.value, s.value, c.riseLimit(s, l))
}

// isReset reports whether the reading is a fall to a plausible step from 0. After
// a restart of the meter, it need not be a deep fall.
func (c *counter) isReset(s sample) bool {
	value := s.Float(s.value)
	limit := c.limit(s, c.current, plausibleSteps)
	_, mayWrap := s.rise(c.current.value, s.value)
	retracts := c.current.retracts(s) && (value > 0 || !c.resetsRegularly())
	if value < 0 || value > limit || retracts || mayWrap && s.room(c.current.value) <= limit {
		return false
	}
	if s.sequence == AfterRestart {
		return s.Compare(s.value, c.current.value) < 0
	}
	return s.halved(c.current.value, s.value)
}

// resetsRegularly reports whether the current level follows a lasting reset that
// came soon after the counter left 0, as with a meter that shows today's total. Such
// a counter often comes near its former level without returning to it.
func (c *counter) resetsRegularly() bool {
	short := c.former.start != 0 && c.former.unix-c.former.start <= maxPeriod
	return short && c.current.start != 0 && c.current.readings >= confirmations
}

// limit returns the size of the given number of usual steps. It allows more if readings
// have been missed.
func (c *counter) limit(s sample, from level, steps float64) float64 {
	step := c.step
	if s.Kind != records.Float {
		step = max(step, 1)
	}
	if c.step > 0 && c.interval > 0 && s.at.Unix > from.unix {
		missed := float64(s.at.Unix-from.unix)/max(float64(c.interval), 1) - 1
		steps += 2 * max(missed, 0)
	}
	return steps * step
}

// riseLimit returns the largest rise from a level that is accepted at once.
func (c *counter) riseLimit(s sample, from level) float64 {
	limit := c.limit(s, from, plausibleSteps)
	if c.step == 0 {
		// A first reading at either end of the range is the most likely to be bad.
		return max(limit, min(math.Abs(s.Float(from.value)), plausibleSteps*s.room(from.value), maxFirstStep))
	}
	return limit
}

// rise moves the current level up to the reading.
func (c *counter) rise(s sample, rise records.Number) records.Number {
	if s.Compare(s.value, c.current.value) < 0 {
		s.stats.Wraps++
		c.order.hasFallen = true
	}
	c.current.trackTentative(s.Float(rise), c.step > 0 && s.Float(rise) > 2*c.step)
	c.learn(s, s.Float(rise))
	c.current.value, c.current.unix = s.value, s.at.Unix
	c.current.readings = increment(c.current.readings)
	if s.Float(rise) > 0 {
		c.current.rises = increment(c.current.rises)
	}
	if c.current.rises == 0 && c.current.start != 0 {
		c.current.start = s.at.Unix
	}
	if c.resetUnconfirmed && c.current.rises >= confirmations-1 {
		c.resetUnconfirmed = false
		s.stats.Resets++
	}
	if c.current.rises >= formerRises {
		c.former, c.sinceFormer = level{}, records.Number{}
	}
	return c.count(s, rise)
}

// learn updates the usual step and interval. They change slowly, so that one bad value
// or one gap does not make the next bad value plausible.
func (c *counter) learn(s sample, rise float64) {
	switch {
	case c.step == 0:
		c.step = rise
	case rise > 0 && c.current.rises < confirmations && c.former.readings == 0:
		c.step = (c.step + min(rise, 2*c.step)) / 2 // The first step is only a guess.
	case rise > 0:
		c.step = max(c.step*63/64, min(rise, c.step*5/4))
	}
	elapsed := float32(max(s.at.Unix, c.current.unix) - c.current.unix)
	if c.interval == 0 {
		c.interval = elapsed
	} else {
		c.interval += (elapsed - c.interval) / 8
	}
}

// count adds an increase to sinceFormer, and returns the increase.
func (c *counter) count(s sample, increase records.Number) records.Number {
	if c.former.readings > 0 {
		c.sinceFormer = s.Add(c.sinceFormer, increase)
	}
	return increase
}

// reset begins a level that has counted up from 0.
func (c *counter) reset(s sample) records.Number {
	c.beginLevel(s)
	c.current.start = s.at.Unix
	c.resetUnconfirmed = true
	return c.count(s, s.value)
}

// beginLevel starts a new level at the reading. The current level becomes the former
// one, unless it has had too few rises to be trusted as much.
func (c *counter) beginLevel(s sample) {
	if c.former.readings == 0 || c.current.rises >= min(c.former.rises, confirmations-1) {
		c.former, c.sinceFormer = c.current, records.Number{}
	}
	c.current = level{value: s.value, unix: s.at.Unix, readings: 1}
	c.resetUnconfirmed = false
	c.order.hasFallen = true
}

// fitsFormer reports whether the reading continues the former level.
func (c *counter) fitsFormer(s sample) bool {
	if c.former.readings == 0 || c.resetsRegularly() {
		return false
	}
	_, rises := s.within(c.former.value, s.value, c.riseLimit(s, c.former)+s.Float(c.sinceFormer))
	// After a true reset, the counter may also come up to a little below it.
	_, justBelow := s.within(s.value, c.former.value, max(c.step, c.former.tentative))
	_, followsCurrent := s.within(c.current.value, s.value, c.riseLimit(s, c.current))
	dips := justBelow || c.isDip(s, c.former) && !followsCurrent
	return rises || dips && s.Compare(s.value, c.current.value) > 0
}

// returnToFormer treats the readings of the current level as bad. What they added is
// deducted from this increase, and if necessary from the next ones.
func (c *counter) returnToFormer(s sample) records.Number {
	s.stats.Bad += uint64(c.current.readings)
	counted := c.sinceFormer
	c.current = c.former
	c.resetUnconfirmed = false
	c.former, c.sinceFormer = level{}, records.Number{}

	rise, rises := s.rise(c.current.value, s.value)
	if rises && !c.isDip(s, c.current) {
		c.rise(s, rise)
	} else {
		rise = records.Number{}
	}
	if s.Compare(rise, counted) >= 0 {
		return s.Sub(rise, counted)
	}
	// The readings are dips until they have made up the difference.
	excess := s.Sub(counted, rise)
	c.current.value = s.Add(c.current.value, excess)
	c.current.trackTentative(s.Float(excess), true)
	return records.Number{}
}

func (c *counter) discardHeld(s sample) {
	s.stats.Bad += uint64(c.heldReadings)
	c.held, c.heldReadings = nil, 0
}

// undecided reports whether later readings must show what the latest ones mean.
func (c *counter) undecided() bool { return len(c.held) > 0 || c.resetUnconfirmed }

// increment adds 1, and saturates at 255.
func increment(n uint8) uint8 { return max(n, n+1) }
