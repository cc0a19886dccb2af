package buffer

import (
	"fmt"
	"slices"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
)

// Rename returns the cursor under another name, with its place, its backlog and
// its stream. The old one must not be used again.
func (c *Cursor) Rename(name string) (*Cursor, error) {
	r := c.ring
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	i := slices.Index(r.cursors, c)
	if i < 0 || len(cursorKey(name)) > boltfile.MaxKeySize || slices.ContainsFunc(r.cursors, func(other *Cursor) bool { return other.name == name }) {
		return nil, fmt.Errorf("cannot rename cursor %q to %q", c.name, name)
	}
	state := c.state
	state.name = name
	renamed := r.newCursor(state)
	renamed.durable = c.durable
	r.cursors[i], r.removed = renamed, append(r.removed, c.name)
	r.movedLocked()
	return renamed, nil
}

// Skip gives up the cursor's backlog without counting it, for a new consumer that
// wants only what comes from now on.
func (c *Cursor) Skip() {
	r := c.ring
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	h := r.head.Load()
	c.state.next, c.state.offset, c.state.backlog, c.state.holes = h.next, h.offset(c.slot), 0, 0
	r.movedLocked()
}

// End returns the offset that follows the last committed reading.
func (c *Cursor) End() Offset { return c.ring.head.Load().offset(c.slot) }
