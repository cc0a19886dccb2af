package buffer

import (
	"bytes"
	"encoding/binary"
	"math/bits"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
)

// Delivered blocks are deleted only when their pages are needed. bbolt writes
// its whole list of free pages in every commit, so emptying a large file at once
// would make each later commit wear the flash many times as much.

// sizeLimit is the size that the file must not exceed.
func (r *Ring) sizeLimit() Size {
	if bits.UintSize == 32 {
		return min(r.options.MaxSize, GiB) // No more can be mapped into memory.
	}
	return r.options.MaxSize
}

// reserve is the room that ordinary commits leave free, because deleting needs new pages
// too.
func (r *Ring) reserve() Size { return 8*pageSize + r.options.MaxSize/256 }

// pageUsage returns the size of all pages in the file, and of those that the next
// transaction can reuse. It ignores errors, which the commit will report.
func (r *Ring) pageUsage() (size, free Size) {
	_ = r.view(func(c boltfile.Contents) {
		size, free = 0, 0
		if t, ok := c.(*boltfile.Tree); ok {
			boltfile.Must(t.Load())
			size = Size(t.Pages.Offset())
			free = Size(len(t.Free)) * pageSize
			if size > r.sizeLimit() {
				// The file is being shrunk. Count the freelist's own pages as free, as
				// they may take more room than everything that will remain.
				free += free / pageSize * 8 / pageSize * pageSize
			}
		}
	})
	return size, free
}

// room returns how much an ordinary commit can write.
func (r *Ring) room() Size {
	size, free := r.pageUsage()
	return r.sizeLimit() - r.reserve() - growthStep(r.options.MaxSize) - pageSize - size + free
}

// deleteLimit is the size to which a transaction that deletes may grow the file. A file
// that is already over its limit may grow a little, or it could never free a page.
func (r *Ring) deleteLimit() Size {
	if size, _ := r.pageUsage(); fileSize(r.path) > r.sizeLimit() {
		return size + size/256 + r.reserve() + growthStep(r.options.MaxSize)
	}
	return r.sizeLimit()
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

// leaderLocked returns the position of the cursor that is furthest ahead.
func (r *Ring) leaderLocked() position {
	lead := r.head.Load().tail
	for _, c := range r.cursors {
		lead = max(lead, c.state.next)
	}
	return lead
}

// updateCongestedLocked sets congested if the file is nearly full, and even the leading
// cursor has yet to confirm 90% of the readings in it.
func (r *Ring) updateCongestedLocked() {
	congested := false
	h := r.head.Load()
	room := r.room()
	if len(r.cursors) > 0 && room < r.sizeLimit()/8+commitOverhead {
		_ = r.view(func(contents boltfile.Contents) { // A failure shows in the next commit.
			if first, _ := contents.Cursor(boltfile.TableBlocks).First(); len(first) == 8 {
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

func deliveredKeys(contents boltfile.Contents, tail position, size Size) (keys [][]byte, found Size) {
	limit := tail.key()
	c := contents.Cursor(boltfile.TableBlocks)
	for k, v := c.First(); k != nil && found < size; {
		nextKey, nextValue := c.Next()
		if nextKey == nil || bytes.Compare(nextKey, limit) > 0 {
			break
		}
		keys = append(keys, bytes.Clone(k))
		found += Size(len(v))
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
