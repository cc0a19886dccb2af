package buffer

import (
	"bytes"
	"slices"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/policy"
)

// maxEviction bounds the memory that one eviction takes.
const maxEviction = 8 * MiB

// makeRoom deletes blocks until a commit of the given size fits, or none is
// left to delete. It frees a little more, so that it is seldom needed.
func (r *Ring) makeRoom(need Size) error {
	for short := need - r.room(); short > 0; short = need - r.room() {
		if short > r.sizeLimit()/2 {
			short -= short / 8 // Blocks free a little more than their size, which adds up.
		}
		found, err := r.evict(min(short+r.options.MaxSize/128, maxEviction), false)
		if err != nil || found == 0 {
			return err
		}
	}
	return nil
}

// evict deletes about size bytes of blocks, delivered ones first, in a transaction of its
// own, and returns how many bytes it deleted. It holds cursorMu throughout, so that no
// reading counts as both delivered and evicted.
func (r *Ring) evict(size Size, onlyDelivered bool) (found Size, err error) {
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	h := *r.head.Load()
	h.tail = r.tailLocked()
	var loss eviction
	var keys [][]byte
	err = r.view(func(contents boltfile.Contents) {
		loss = eviction{ring: r, tail: h.tail, states: r.statesLocked()}
		keys, found = deliveredKeys(contents, h.tail, size)
		if found == 0 && !onlyDelivered {
			keys, found = loss.choose(contents, size)
		}
	})
	if err != nil || found == 0 {
		return 0, err
	}
	h.tail = loss.tail
	err = r.update(r.deleteLimit(), func(w *boltfile.Writer) error {
		if err := deleteBlocks(w, keys); err != nil {
			return err
		}
		return writeMeta(w, &h, loss.states, r.removed)
	})
	if err != nil {
		return 0, err
	}
	r.head.Store(&h)
	r.overwritten += loss.overwritten
	for i, c := range r.cursors {
		c.state = loss.states[i]
		c.durable = c.state.offset
		if err := c.advanceLocked(c.state.offset); err != nil {
			return 0, err
		}
	}
	return found, nil
}

// eviction chooses undelivered blocks to evict, and counts their readings.
type eviction struct {
	ring        *Ring
	tail        position
	states      []cursorState
	overwritten uint64
}

func (e *eviction) choose(contents boltfile.Contents, size Size) (keys [][]byte, found Size) {
	c := contents.Cursor(boltfile.TableBlocks)
	last, _ := c.Last()
	if last == nil {
		return nil, 0
	}
	k, v := c.First()
	step := c.Next
	oldest := e.ring.options.Overflow == policy.EvictOldest
	if !oldest {
		k, v = e.newest(c)
		step = c.Prev
	}
	for ; k != nil && found < size && !bytes.Equal(k, last); k, v = step() {
		keys = append(keys, bytes.Clone(k))
		found += Size(len(v))
		end := e.count(k, v)
		if oldest {
			e.tail = max(e.tail, end)
		}
	}
	order.Sort(keys, bytes.Compare)
	return keys, found
}

// newest finds the newest block that only lagging cursors still need, so that a stalled
// consumer does not make the others lose readings. The lagging cursors are those behind
// the widest gap between two cursors. If there is no such block, it returns the second to
// last.
func (e *eviction) newest(c boltfile.Cursor) (key, value []byte) {
	positions := make([]position, len(e.states))
	for i, s := range e.states {
		positions[i] = s.next
	}
	slices.Sort(positions)
	var live, widest position
	for i := 1; i < len(positions); i++ {
		if gap := positions[i] - positions[i-1]; gap > widest {
			live, widest = positions[i], gap
		}
	}
	for _, p := range []position{live, e.ring.leaderLocked()} {
		c.Floor(p.key())
		key, value = c.Prev()
		if key != nil {
			return key, value
		}
	}
	c.Last()
	return c.Prev()
}

// count counts a block's readings as evicted for each cursor that has yet to confirm them,
// and returns where the block ends. The readings of a damaged block are counted later,
// when a cursor finds them missing.
func (e *eviction) count(key, stored []byte) position {
	var b blockReader
	b.open(key, stored, e.ring.layouts)
	for at := b.next; ; at++ {
		if _, ok := b.read(); !ok {
			return b.end
		}
		route := b.group.route
		if len(e.states) == 0 && at >= e.tail && !route.Housekeeping {
			e.overwritten++
		}
		for i := range e.states {
			if s := &e.states[i]; at >= s.next && route.Skip&s.audience() == 0 {
				s.holes++
				if !route.Housekeeping {
					s.backlog -= min(s.backlog, 1)
					s.evicted++
				}
			}
		}
	}
}
