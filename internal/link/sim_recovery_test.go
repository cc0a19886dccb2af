package link

import (
	"fmt"
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
)

// The child's recovery decides from its receipts and the welcome. The checks in this
// file decide from what each parent really holds, and compare the two.

// recoveryCheck is what the simulation knows about a child's recovery.
type recoveryCheck struct {
	// confirmedBy has, for each offset before the cursor, the parent's incarnation that
	// stored the reading for this child, or nil. durable is the same as of the last
	// commit.
	confirmedBy, durable []*incarnation
	// restores holds how often each incarnation had been restored at the last welcome
	// that could show it.
	restores map[*incarnation]int
	// owed holds the readings that the child has rewound to send again.
	owed map[*item]*incarnation
	// rollbacks holds what the child has reported.
	rollbacks []Rollback
	// rewoundTo is where the cursor stood after the last welcome's rewind, if any.
	rewoundTo buffer.Offset
}

// restart forgets what was not committed.
func (r *recoveryCheck) restart() {
	r.confirmedBy, r.restores, r.owed = slices.Clone(r.durable), map[*incarnation]int{}, map[*item]*incarnation{}
}

// credit notes that the cursor moves to an offset on the word of the session's parent.
func (c *childNode) credit(before buffer.Offset) {
	incarnation := c.port.incarnation
	for offset := len(c.confirmedBy); offset < int(before); offset++ {
		it := c.log[offset]
		c.confirmedBy = append(c.confirmedBy, nil)
		switch {
		case buffer.Offset(offset) < c.cursor.Stats().Confirmed || it.skippable():
		case incarnation.has[it] || c.port.restores != incarnation.restores:
			c.confirmedBy[offset] = incarnation
		case c.owed[it] == incarnation && !c.copied:
			c.w.t.Fatalf("%s gives up reading %d, which the restored parent still lacks", c.name, it.id)
		}
	}
}

// missing returns the offsets of the readings that the session's parent has
// confirmed to this child, and no longer has. It leaves out those before a reading
// that the parent has: an earlier welcome dealt with them.
func (c *childNode) missing() (offsets []buffer.Offset) {
	incarnation := c.port.incarnation
	for offset, it := range c.log {
		confirmed := offset < len(c.confirmedBy) && c.confirmedBy[offset] == incarnation
		switch {
		case it.id < incarnation.latest[sequence{it.bufferFamily, it.run}]:
			offsets = nil
		case confirmed && !it.skippable():
			offsets = append(offsets, buffer.Offset(offset))
		}
	}
	return offsets
}

// checkWelcome lets the child receive a welcome, and fails if it rewinds without
// need, or neither resends nor reports what the parent lacks.
func (c *childNode) checkWelcome(sent reply, receive func()) {
	w, incarnation := c.w, c.port.incarnation
	missing, reports := c.missing(), len(c.rollbacks)
	held := map[buffer.Offset]bool{}
	for _, offset := range missing {
		e, found := c.Find(offset)
		held[offset] = found && e.Offset == offset
	}
	c.rewoundTo = c.cursor.Stats().Confirmed
	receive()
	if !c.link.Open() || sent.incarnation != incarnation || sent.restores != incarnation.restores {
		// The welcome is from before a wipe or restore, so the session ends at once.
		if len(c.rollbacks) > reports {
			c.stopExpecting(missing)
		}
		return
	}
	detailed := len(sent.message) == detailedSize
	exact := detailed && c.runs < rememberedRuns && !c.port.parent.inRAM
	var report Rollback
	if len(c.rollbacks) > reports {
		report = c.rollbacks[reports]
		w.seen[fmt.Sprintf("rollback, resent %t, gone %t", report.Resent > 0, report.Gone > 0)]++
		// Without the detail, the run of a copy can look like an early one of this buffer.
		if incarnation.restores == c.restores[incarnation] && (exact || !c.copied) {
			w.t.Fatalf("%s finds %+v at a parent that has not been restored", c.name, report)
		}
	}

	// These are the limits that the manual gives.
	unknown := !exact && !sent.knewChild || !detailed && c.port.parent.inRAM
	otherURL := !detailed && len(c.parents) > 1 && c.parents[0] == c.parents[1]
	if unknown || otherURL || c.copied && (!exact || incarnation.tookSinceRestore[c.bufferFamily]) {
		c.stopExpecting(missing)
		return
	}
	c.restores[incarnation] = incarnation.restores
	for _, offset := range missing {
		switch {
		case offset >= c.rewoundTo && held[offset]:
			c.owed[c.log[offset]] = incarnation
		case held[offset]:
			w.t.Fatalf("%s still holds offset %d, which the restored parent lacks, and does not send it again", c.name, offset)
		case report.Gone == 0:
			w.t.Fatalf("%s does not report that the restored parent lacks offset %d", c.name, offset)
		}
	}
	c.stopExpecting(missing)
}

// stopExpecting stops expecting a parent to have some readings.
func (c *childNode) stopExpecting(offsets []buffer.Offset) {
	for _, offset := range offsets {
		if offset < c.rewoundTo {
			c.confirmedBy[offset] = nil
		}
	}
}

func (c *childNode) Note() []byte { return c.cursor.Note() }

func (c *childNode) Find(from buffer.Offset) (buffer.Entry, bool) {
	e, found, err := c.cursor.Find(from)
	c.w.must(err)
	return c.spoofRun(e), found
}

func (c *childNode) Rewind(to buffer.Offset) uint64 {
	readings, err := c.cursor.Rewind(to)
	c.w.must(err)
	c.reader = c.cursor.NewReader()
	c.rewoundTo = c.reader.Offset()
	c.confirmedBy = c.confirmedBy[:min(len(c.confirmedBy), int(c.rewoundTo))]
	return readings
}

func (c *childNode) RolledBack(r Rollback) { c.rollbacks = append(c.rollbacks, r) }
