package buffer

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/policy"
)

// Delivered blocks are deleted only when their pages are needed. bbolt writes
// its whole list of free pages in every commit, so emptying a large file at once
// would make each later commit wear the flash many times as much.

// ceiling is the size that the file must not pass.
func (r *Ring) ceiling() Size {
	if bits.UintSize == 32 {
		return min(r.options.MaxSize, GiB) // No more can be mapped into memory.
	}
	return r.options.MaxSize
}

// reserve is kept from ordinary commits, because deleting needs pages too.
func (r *Ring) reserve() Size { return 8*pageSize + r.options.MaxSize/256 }

// extent returns how much of the file has pages, and how much of that the next
// transaction can reuse. The commit reports a failure.
func (r *Ring) extent() (size, free Size) {
	_ = r.view(func(c boltfile.Contents) {
		size, free = 0, 0
		if t, ok := c.(*boltfile.Tree); ok {
			boltfile.Must(t.Load())
			size, free = Size(t.Pages.Offset()), Size(len(t.Free))*pageSize
			if size > r.ceiling() {
				// The list of free pages may be larger than all that will remain.
				free += free / pageSize * 8 / pageSize * pageSize
			}
		}
	})
	return size, free
}

// room returns how much an ordinary commit can write.
func (r *Ring) room() Size {
	size, free := r.extent()
	return r.ceiling() - r.reserve() - growthStep(r.options.MaxSize) - pageSize - size + free
}

// deleteLimit is how far deleting may grow the file. One that is over the limit
// already needs its first free pages from somewhere.
func (r *Ring) deleteLimit() Size {
	if size, _ := r.extent(); fileSize(r.path) > r.ceiling() {
		return size + size/256 + r.reserve() + growthStep(r.options.MaxSize)
	}
	return r.ceiling()
}

// tailLocked returns the position before which no cursor needs anything.
func (r *Ring) tailLocked() position {
	h := r.head.Load()
	if len(r.cursors) == 0 {
		return h.tail
	}
	tail := h.next
	for _, c := range r.cursors {
		tail = min(tail, c.state.next)
	}
	return max(tail, h.tail)
}

// leaderLocked returns the position of the cursor that is furthest on.
func (r *Ring) leaderLocked() position {
	lead := r.head.Load().tail
	for _, c := range r.cursors {
		lead = max(lead, c.state.next)
	}
	return lead
}

// updateCongestedLocked takes the share of the readings in the file that the
// leading cursor has yet to pass as its share of the used space.
func (r *Ring) updateCongestedLocked() {
	congested := false
	if h, room := r.head.Load(), r.room(); len(r.cursors) > 0 && room < r.ceiling()/8+commitOverhead {
		_ = r.view(func(tx boltfile.Contents) { // A failure shows in the next commit.
			if first, _ := tx.Cursor(boltfile.TableBlocks).First(); len(first) == 8 {
				held := float64(h.next - position(binary.BigEndian.Uint64(first)))
				congested = float64(h.next-r.leaderLocked()) > 0.9*held
			}
		})
	}
	r.congested.Store(congested)
}

// trimDelivered deletes about size bytes of the blocks that end at or before
// tail. The last block stays, as it may still grow.
func (r *Ring) trimDelivered(w *boltfile.Writer, tail position, size Size) error {
	if size <= 0 {
		return nil
	}
	keys, _ := deliveredKeys(w.Before, tail, size+min(r.options.MaxSize/64, 64*KiB))
	return deleteBlocks(w, keys)
}

func deliveredKeys(tx boltfile.Contents, tail position, size Size) (keys [][]byte, found Size) {
	limit := tail.key()
	c := tx.Cursor(boltfile.TableBlocks)
	for k, v := c.First(); k != nil && found < size; {
		nextKey, nextValue := c.Next()
		if nextKey == nil || bytes.Compare(nextKey, limit) > 0 {
			break
		}
		keys, found = append(keys, bytes.Clone(k)), found+Size(len(v))
		k, v = nextKey, nextValue
	}
	return keys, found
}

func deleteBlocks(w *boltfile.Writer, keys [][]byte) error {
	for _, k := range keys {
		if err := w.Put(boltfile.TableBlocks, k, nil); err != nil {
			return err
		}
	}
	return nil
}

// maxEviction bounds the memory that one eviction takes.
const maxEviction = 8 * MiB

// makeRoom deletes blocks until a commit of the given size fits, or none is
// left to delete. It frees a little more, so that it is seldom needed.
func (r *Ring) makeRoom(need Size) error {
	for short := need - r.room(); short > 0; short = need - r.room() {
		if short > r.ceiling()/2 {
			short -= short / 8 // Blocks free a little more than their size, which adds up.
		}
		if found, err := r.evict(min(short+r.options.MaxSize/128, maxEviction), false); err != nil || found == 0 {
			return err
		}
	}
	return nil
}

// evict deletes about size bytes of blocks, delivered ones first, in a
// transaction of its own, and returns how much it found. Cursors stand still
// meanwhile, so that no reading counts as both delivered and evicted.
func (r *Ring) evict(size Size, onlyDelivered bool) (found Size, err error) {
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	h := *r.head.Load()
	h.tail = r.tailLocked()
	var loss eviction
	var keys [][]byte
	err = r.view(func(tx boltfile.Contents) {
		loss = eviction{ring: r, tail: h.tail, states: r.statesLocked()}
		if keys, found = deliveredKeys(tx, h.tail, size); found == 0 && !onlyDelivered {
			keys, found = loss.choose(tx, size)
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

// eviction chooses undelivered blocks to give up, and counts their readings.
type eviction struct {
	ring        *Ring
	tail        position
	states      []cursorState
	overwritten uint64
}

func (e *eviction) choose(tx boltfile.Contents, size Size) (keys [][]byte, found Size) {
	c := tx.Cursor(boltfile.TableBlocks)
	last, _ := c.Last()
	if last == nil {
		return nil, 0
	}
	k, v := c.First()
	step, oldest := c.Next, e.ring.options.Overflow == policy.EvictOldest
	if !oldest {
		k, v = e.newest(c)
		step = c.Prev
	}
	for ; k != nil && found < size && !bytes.Equal(k, last); k, v = step() {
		keys, found = append(keys, bytes.Clone(k)), found+Size(len(v))
		if end := e.count(k, v); oldest {
			e.tail = max(e.tail, end)
		}
	}
	order.Sort(keys, bytes.Compare)
	return keys, found
}

// newest finds the newest block that only lagging cursors wait for, so that a
// dead consumer costs the live ones nothing. The widest gap between two cursors
// tells them apart. Failing that it finds the last block but one.
func (e *eviction) newest(c boltfile.Cursor) (key, value []byte) {
	places := make([]position, len(e.states))
	for i, s := range e.states {
		places[i] = s.next
	}
	slices.Sort(places)
	var live, widest position
	for i := 1; i < len(places); i++ {
		if gap := places[i] - places[i-1]; gap > widest {
			live, widest = places[i], gap
		}
	}
	for _, p := range []position{live, e.ring.leaderLocked()} {
		c.Floor(p.key())
		if key, value = c.Prev(); key != nil {
			return key, value
		}
	}
	c.Last()
	return c.Prev()
}

// count charges the readings of a block to the cursors that wait for them, and
// returns where the block ends. Cursors find a damaged block missing later.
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
