package aggregate

import (
	"math"
	"slices"

	"github.com/tinyipfix/concentrator/internal/format/records"
)

// hold keeps an implausible value. Once the held values confirm the first of
// them, it returns the increase for that one, and for the others if they follow.
func (c *counter) hold(s sample) records.Number {
	if len(c.held) > 0 {
		last := c.held[len(c.held)-1]
		if s.dipped(last, s.value, c.limit(s, level{unix: s.at.Unix}, plausibleSteps)) {
			s.stats.Dips++
			return records.Number{}
		}
		if _, rises := s.rise(last, s.value); !rises {
			c.discardHeld(s)
		}
	}
	if !slices.Contains(c.held, s.value) {
		c.held = append(c.held, s.value)
	}
	c.heldReadings = increment(c.heldReadings)
	if !c.checkHeldWrap(s) {
		return records.Number{}
	}

	held := c.held
	s.value, s.sequence = held[0], InSequence
	increase, confirmed := c.confirm(s)
	if !confirmed {
		return records.Number{}
	}
	c.held, c.heldReadings = nil, 0
	for _, s.value = range held[1:] {
		increase = s.Add(increase, c.classify(s))
	}
	return increase
}

// continuesHeldWrap reports whether the reading is one more even step of held
// values that wrap. A counter that wraps every few readings can thus come close to
// its current level without returning to it.
func (c *counter) continuesHeldWrap(s sample) bool {
	if len(c.held) < confirmations-1 {
		return false
	}
	last, step := c.held[len(c.held)-1], c.leastHeldStep(s)
	rise, even := s.within(last, s.value, 4*step)
	wraps := s.Compare(s.value, last) < 0 || !slices.IsSortedFunc(c.held, s.Compare)
	return wraps && even && s.Float(rise) >= step/4
}

// checkHeldWrap reports false while it is unclear whether the held values wrap, or are
// high bad values followed by good ones. It decides after one more value than usual:
// the wrap is real if the meter's steps are as large as the jump to the first value.
func (c *counter) checkHeldWrap(s sample) bool {
	afterWrap := 0
	for i := 1; i < len(c.held); i++ {
		if s.Compare(c.held[i], c.held[i-1]) < 0 {
			afterWrap = i
		}
	}
	if afterWrap == 0 || len(c.held) <= confirmations {
		return afterWrap == 0
	}
	_, isStep := s.within(c.current.value, c.held[0], plausibleSteps*c.leastHeldStep(s))
	if !isStep {
		s.stats.Bad += uint64(afterWrap)
		c.held = c.held[afterWrap:]
		c.heldReadings = uint8(len(c.held))
	}
	return true
}

// leastHeldStep returns the least rise between the held values, or 0 if there is
// only one. It is a true step unless nearly all of them are bad.
func (c *counter) leastHeldStep(s sample) float64 {
	least := 0.0
	for i, value := range c.held[1:] {
		rise, _ := s.rise(c.held[i], value) // Each rises from the one before.
		if i == 0 || s.Float(rise) < least {
			least = s.Float(rise)
		}
	}
	return least
}

// confirm decides what the first held value was, or reports false if it is too
// early to say.
func (c *counter) confirm(s sample) (records.Number, bool) {
	from, isFormer := c.origin(s)
	jump, rises := s.forward(from.value, s.value)
	wraps := rises && s.Compare(s.value, from.value) < 0
	step := c.leastHeldStep(s)

	// A small jump is one of the meter's steps, if they have grown or were unknown.
	small := plausibleSteps * step
	// A counter that resets regularly is often lower than one of its own bursts.
	burst := c.resetsRegularly() && rises && !wraps && s.Float(jump) <= resetSteps*c.step
	switch {
	case len(c.held) >= confirmations, burst && c.heldReadings >= confirmations:
	case c.heldReadings >= confirmations && rises && !wraps &&
		from.supports(s, jump) && s.Float(jump) <= math.Abs(s.Float(from.value)):
		// The meter has stopped. A value that is stuck cannot double the register.
	case c.step == 0 && rises && s.Float(jump) <= min(small, maxFirstStep):
	default:
		return records.Number{}, false
	}
	near := small
	if from.rises > 0 || from.readings >= confirmations {
		near = max(resetSteps*step, c.limit(s, from, resetSteps))
	}
	var increase records.Number
	switch {
	case burst, rises && !wraps && (s.Float(jump) <= small || from.supports(s, jump)), wraps && s.Float(jump) <= near:
		s.stats.Jumps++
		usual := c.step
		if isFormer {
			increase = c.returnToFormer(s)
		} else {
			increase = c.rise(s, jump)
		}
		c.step = max(usual, min(step, s.Float(jump)))
	case s.halved(c.current.value, s.value) && s.Float(s.value) <= near:
		increase = c.reset(s)
	default:
		s.stats.NewLevels++
		c.beginLevel(s)
		if c.former.rises == 0 && c.former.readings < confirmations {
			c.former = level{} // The first readings were bad.
		}
	}
	if c.step == 0 {
		c.step = step
	}
	return increase, true
}

// origin returns the level from which the reading has risen. That is the former
// one if it is nearer, and the current one does not explain the reading well.
func (c *counter) origin(s sample) (from level, isFormer bool) {
	fromCurrent, aboveCurrent := s.forward(c.current.value, s.value)
	fromFormer, aboveFormer := s.forward(c.former.value, s.value)
	reliable := c.current.rises >= confirmations-1 || c.resetsRegularly()
	explained := reliable && s.Float(fromCurrent) <= c.limit(s, c.current, resetSteps)
	if c.former.readings > 0 && aboveFormer && (!aboveCurrent || !explained && s.Compare(fromFormer, fromCurrent) < 0) {
		return c.former, true
	}
	return c.current, false
}

// supports reports whether the level is reliable enough to count a jump from. A short
// level may consist of a meter's first readings, which may be bad.
func (l level) supports(s sample, jump records.Number) bool {
	size := math.Abs(s.Float(l.value))
	if l.readings < confirmations {
		return l.rises > 0 && s.Float(jump) <= size/16
	}
	return l.rises >= confirmations-1 || s.Float(jump) <= size
}
