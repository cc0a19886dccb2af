package buffer

import (
	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// Rewind moves the cursor back to the offset, or as near to it as the delivered
// readings that are still in the file allow. It returns how many readings have
// joined the backlog; they count as delivered again when they are confirmed.
// Existing readers do not move, so make a new one.
//
// It waits for a commit that is under way, and must not be called inside Stage.
func (c *Cursor) Rewind(to Offset) (readings uint64, err error) {
	r := c.ring
	unlock := r.lockAll()
	defer unlock()
	s, err := c.rewoundLocked(to)
	if err != nil || s.offset == c.state.offset {
		return 0, err
	}
	h := *r.head.Load()
	h.tail = min(r.tailLocked(), s.next)
	r.head.Store(&h)
	readings = s.backlog - c.state.backlog
	c.state = s
	c.durable = min(c.durable, s.offset)
	r.markCursorsChangedLocked()
	r.updateCongestedLocked()
	idle.Wake(c.ready)
	return readings, nil
}

// Find returns the cursor's first reading at or after the offset that is still in the
// file, whether it is delivered or not. The cursor does not move. It is daemon plumbing,
// for finding out what a parent has lost before a Rewind.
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

// lockAll keeps the delivered readings readable. Without it, a commit could delete their
// blocks, or staging could prune their layouts, going by the tail before the rewind.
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
	err = c.ring.view(func(contents boltfile.Contents) {
		s = c.state
		blocks := contents.Cursor(boltfile.TableBlocks)
		for k, v := blocks.Floor(s.next.key()); k != nil && s.offset > to; k, v = blocks.Prev() {
			if !s.rewindInto(k, v, to, c.ring.layouts) {
				break
			}
		}
	})
	return s, err
}

// rewindInto adds a block's readings from the offset on to the backlog, if the whole block
// can be read. It reports whether earlier blocks may have more to add.
func (s *cursorState) rewindInto(key, stored []byte, to Offset, layouts *layoutTable) bool {
	var b blockReader
	if !b.open(key, stored, layouts) {
		return false
	}
	back := *s
	var present uint64
	offset := Offset(uint64(b.next) - b.skipped[s.slot])
	more := offset > to
	valid := b.readAll(func(at position) bool {
		route := b.group.route
		if route.Skip&s.audience() != 0 {
			return true
		}
		if offset >= to && offset < s.offset {
			present++
			if present == 1 {
				back.next, back.offset = at, offset
			}
			if !route.Housekeeping {
				back.backlog++
			}
		}
		offset++
		return true
	})
	if !valid {
		return false
	}
	back.holes += uint64(s.offset-back.offset) - present
	*s = back
	return more
}
