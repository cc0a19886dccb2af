package buffer

import (
	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// Rewind moves the cursor back to the offset, or as near to it as the delivered
// readings that are still in the file allow. It returns how many readings have
// joined the backlog; they count as delivered again when they are confirmed.
// Readers keep their place, so make a new one.
//
// It waits for a commit that is under way, and must not be called inside Stage.
func (c *Cursor) Rewind(to Offset) (readings uint64, err error) {
	r := c.ring
	defer r.lockAll()()
	s, err := c.rewoundLocked(to)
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

// Find returns the cursor's first reading at or after the offset that is still in
// the file, whether it is delivered or not. The cursor does not move.
//
// Like Rewind it waits for a commit, and must not be called inside Stage.
func (c *Cursor) Find(from Offset) (e Entry, found bool, err error) {
	if from >= c.End() {
		return Entry{}, false, nil
	}
	unlock := c.ring.lockAll()
	s, err := c.rewoundLocked(from)
	unlock()
	if err != nil {
		return Entry{}, false, err
	}
	var r Reader
	r.reset(c, s.next, s.offset)
	for {
		e, found = r.Next()
		if !found || e.Offset >= from {
			return e, found, r.Err()
		}
	}
}

// lockAll keeps the delivered readings as they are: a commit deletes blocks, and
// staging forgets layouts, by the tail as it was.
func (r *Ring) lockAll() (unlock func()) {
	r.commitMu.Lock()
	r.stageMu.Lock()
	r.cursorMu.Lock()
	return func() {
		r.cursorMu.Unlock()
		r.stageMu.Unlock()
		r.commitMu.Unlock()
	}
}

// rewoundLocked returns the state that the cursor would have after a Rewind.
func (c *Cursor) rewoundLocked(to Offset) (s cursorState, err error) {
	if to >= c.state.offset {
		return c.state, nil
	}
	err = c.ring.view(func(tx boltfile.Contents) {
		s = c.state
		blocks := tx.Cursor(boltfile.TableBlocks)
		for k, v := blocks.Floor(s.next.key()); k != nil && s.offset > to; k, v = blocks.Prev() {
			if !s.rewindInto(k, v, to, c.ring.layouts) {
				break
			}
		}
	})
	return s, err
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
