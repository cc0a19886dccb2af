package buffer

import (
	"time"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/reading"
)

// Entry is a stored reading. Its Value is valid until the reader's next call.
type Entry struct {
	reading.Reading
	Offset Offset
	// Run identifies the call of Open under which the reading was stored.
	Run Run
	// Arrived is when the first reading of the same commit was staged, by the monotonic
	// clock. It is zero for a reading that is old or urgent.
	Arrived time.Time
	// Housekeeping is copied from the reading's Route.
	Housekeeping bool
}

// Reader walks the committed readings that are meant for one cursor, in order.
// It holds one page in memory and no transaction. It is not safe for concurrent
// use.
type Reader struct {
	cursor  *Cursor
	next    position
	offset  Offset
	block   blockReader
	arrival arrival
	err     error
}

// NewReader returns a reader at the first unconfirmed reading.
func (c *Cursor) NewReader() *Reader {
	c.ring.cursorMu.Lock()
	defer c.ring.cursorMu.Unlock()
	r := new(Reader)
	r.reset(c, c.state.next, c.state.offset)
	return r
}

func (r *Reader) reset(c *Cursor, next position, offset Offset) {
	*r = Reader{cursor: c, next: next, offset: offset}
}

// Offset returns the offset to confirm once every reading so far is delivered.
func (r *Reader) Offset() Offset { return r.offset }

// Err returns the error that made Next fail, if any.
func (r *Reader) Err() error { return r.err }

// Next returns the next reading. It reports false when there is none yet, or
// on an error. Evicted and damaged blocks are skipped.
func (r *Reader) Next() (Entry, bool) {
	ring := r.cursor.ring
	slot := r.cursor.slot
	h := ring.head.Load()
	for r.next < h.next && r.err == nil {
		at := r.block.next
		if at >= h.next {
			break // The block is from a commit after the one that h describes.
		}
		offset := Offset(uint64(at) - r.block.skipped[slot])
		rd, ok := r.block.read()
		if !ok {
			r.next = max(r.next, r.block.end)
			if found := r.load(h); !found {
				break
			}
			continue
		}
		if at < r.next {
			continue
		}
		r.next = at + 1
		route := r.block.group.route
		if route.Skip&(1<<slot) != 0 {
			continue
		}
		if at >= r.arrival.end {
			ring.arrivalMu.Lock()
			r.arrival = ring.arrivals.find(at, h)
			ring.arrivalMu.Unlock()
		}
		r.offset = offset + 1
		return Entry{Reading: rd, Offset: offset, Run: r.block.run, Arrived: r.arrival.at, Housekeeping: route.Housekeeping}, true
	}
	if r.err == nil {
		r.next, r.offset = h.next, h.offset(slot)
	}
	return Entry{}, false
}

// load opens the first undamaged block that ends after r.next.
func (r *Reader) load(h *head) (found bool) {
	if r.next >= h.next {
		return false
	}
	ring := r.cursor.ring
	r.err = ring.view(func(contents boltfile.Contents) {
		c := contents.Cursor(boltfile.TableBlocks)
		for k, v := c.Floor(r.next.key()); k != nil; k, v = c.Next() {
			found = r.block.open(k, v, ring.layouts) && r.block.end > r.next
			if found {
				return
			}
		}
	})
	found = found && r.err == nil
	if !found {
		r.block = blockReader{}
	}
	return found
}
