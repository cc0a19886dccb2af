package buffer

import "github.com/tinyipfix/concentrator/internal/idle"

// Rewind moves the cursor back to the offset, or as near to it as the delivered
// readings that are still in the file allow. It returns how many readings have
// joined the backlog; they count as delivered again when they are confirmed.
// Readers keep their place, so make a new one.
//
// It waits for a commit that is under way, and must not be called inside Stage.
func (c *Cursor) Rewind(to Offset) (readings uint64, err error) {
	r := c.ring
	// A commit deletes blocks, and staging forgets layouts, by the tail as it was.
	r.commitMu.Lock()
	defer r.commitMu.Unlock()
	r.stageMu.Lock()
	defer r.stageMu.Unlock()
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	if to >= c.state.offset {
		return 0, nil
	}
	s := c.state
	err = r.view(func(tx contents) {
		s = c.state
		blocks := tx.cursor(tableBlocks)
		for k, v := blocks.Floor(s.next.key()); k != nil && s.offset > to; k, v = blocks.Prev() {
			if !s.rewindInto(k, v, to, r.layouts) {
				break
			}
		}
	})
	if err != nil || s.offset == c.state.offset {
		return 0, err
	}
	h := *r.head.Load()
	h.tail = min(r.tailLocked(), s.next)
	r.head.Store(&h)
	readings, c.state, c.durable = s.backlog-c.state.backlog, s, min(c.durable, s.offset)
	r.movedLocked()
	r.updateCongestedLocked()
	idle.Wake(c.ready)
	return readings, nil
}

// rewindInto takes back a block's readings from the offset on, if all of the
// block can be read. It reports whether earlier blocks may have more.
func (s *cursorState) rewindInto(key, stored []byte, to Offset, layouts *layoutTable) bool {
	var b blockReader
	if !b.open(key, stored, layouts) {
		return false
	}
	back, present := *s, uint64(0)
	more := Offset(uint64(b.next)-b.skipped[s.slot]) > to
	offset := Offset(uint64(b.next) - b.skipped[s.slot])
	sound := b.readAll(func(at position) bool {
		route := b.group.route
		if route.Skip&s.audience() != 0 {
			return true
		}
		if offset >= to && offset < s.offset {
			if present++; present == 1 {
				back.next, back.offset = at, offset
			}
			if !route.Housekeeping {
				back.backlog++
			}
		}
		offset++
		return true
	})
	if !sound {
		return false
	}
	back.holes += uint64(s.offset-back.offset) - present
	*s = back
	return more
}
