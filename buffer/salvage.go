package buffer

import (
	"encoding/binary"
	"maps"
	"math"
	"slices"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/order"
)

// salvageIndex is what the ring reads from while its file needs repair.
type salvageIndex struct {
	*boltfile.Index

	// cause is what was wrong with the file. It is nil if the file is only missing, or has
	// the other byte order.
	cause error
	// stale says that the head or a cursor is older than the last commit.
	stale bool

	// These are guarded by commitMu.
	lossReported bool
	// released is the position before which the blocks' disk space has been given back.
	released position
}

func blockStart(l boltfile.Record) position { return position(binary.BigEndian.Uint64([]byte(l.Key))) }
func blockEnd(l boltfile.Record) position   { return blockStart(l) + position(l.Readings) }

// salvager turns the records that boltfile has found into a consistent ring.
type salvager struct {
	*salvageIndex
	// limit is where the last commit's readings end, if that is known.
	limit position
}

// sift leaves one copy of each record, and only blocks that can be read through.
// A ring that is running passes its layouts and its last block.
func (s *salvager) sift(layouts *layoutTable, last *block) {
	for table, list := range s.Tables {
		if table != boltfile.TableBlocks && table != boltfile.TableMeta {
			s.Tables[table] = boltfile.BestCopies(list)
		}
	}
	stored := boltfile.BestCopies(slices.Concat(s.Tables[boltfile.TableLayouts], s.Tables[boltfile.TableLayoutsCopy]))
	if s.Intact[boltfile.TableLayouts] || s.Intact[boltfile.TableLayoutsCopy] {
		stored = slices.DeleteFunc(stored, func(l boltfile.Record) bool { return !l.Live })
	}
	written := map[layoutNumber]uint32{}
	s.Tables[boltfile.TableLayouts], s.Tables[boltfile.TableLayoutsCopy] = nil, nil
	for _, l := range stored {
		s.Tables[boltfile.TableLayouts] = append(s.Tables[boltfile.TableLayouts], s.NewRecord(boltfile.TableLayouts, []byte(l.Key), s.Payload(l), l.Commit))
		if len(l.Key) == 4 {
			written[layoutNumber(binary.BigEndian.Uint32([]byte(l.Key)))] = l.Commit
		}
	}
	if layouts == nil {
		layouts = newLayoutTable(0)
		layouts.load(s.Index, 0)
	}
	if last != nil {
		s.Tables[boltfile.TableBlocks] = append(s.Tables[boltfile.TableBlocks], s.NewRecord(boltfile.TableBlocks, last.first.key(), last.data, 0))
	}
	h, cursors := s.siftMeta()
	s.siftBlocks(layouts, written, &h)
	s.restoreMeta(h, cursors)
}

// siftMeta returns the newest head and cursors. Every commit writes them all.
func (s *salvager) siftMeta() (h head, cursors []cursorState) {
	list := boltfile.BestCopies(s.Tables[boltfile.TableMeta])
	order.Stable(list, boltfile.CompareCopies)
	var slots Audience
	hasHead := false
	for _, l := range list {
		if l.Key == string(keyHead) {
			if hasHead = h.decode(s.Payload(l)); !hasHead {
				h = head{}
			} else if l.Live {
				s.limit = h.next
			}
			continue
		}
		c, ok := decodeCursor([]byte(l.Key), s.Payload(l))
		if !ok || slots&c.audience() != 0 || !l.Live && l.Commit+1 < list[0].Commit {
			continue
		}
		if !l.Live {
			// The note belongs to a later place.
			s.stale = true
			s.Tables[boltfile.TableNotes] = slices.DeleteFunc(s.Tables[boltfile.TableNotes], func(n boltfile.Record) bool { return n.Key[:len(n.Key)-1] == c.name })
		}
		cursors, slots = append(cursors, c), slots|c.audience()
	}
	if s.stale = s.stale || s.limit == math.MaxUint64; !hasHead {
		h.tail = math.MaxUint64
	}
	return h, cursors
}

// siftBlocks moves the head on if it is older than the blocks.
func (s *salvager) siftBlocks(layouts *layoutTable, written map[layoutNumber]uint32, h *head) {
	list := s.Tables[boltfile.TableBlocks]
	boltfile.SortByKey(list)
	kept := list[:0]
	var b blockReader
	for _, l := range list {
		if blockEnd(l) > s.limit || blockEnd(l) <= blockStart(l) {
			continue
		}
		// Blocks overlap if they are copies, or if a commit was cut short and the
		// next run gave its positions to other readings.
		n := len(kept)
		if n > 0 && blockEnd(kept[n-1]) > blockStart(l) && boltfile.CompareCopies(kept[n-1], l) <= 0 {
			continue
		}
		// That run may have given the layouts' numbers to others too.
		sound := b.open([]byte(l.Key), s.Value(l), layouts) && b.readAll(func(position) bool {
			return l.Live || written[b.group.layout] <= l.Commit
		})
		if blockEnd(l) > h.next {
			// Offsets must not come twice, even those of readings that are lost.
			h.next, h.skipped = blockEnd(l), b.skipped
		}
		if h.tail == math.MaxUint64 {
			h.tail = blockStart(l)
		}
		if sound && n > 0 && blockEnd(kept[n-1]) > blockStart(l) {
			kept[n-1] = l
		} else if sound {
			kept = append(kept, l)
		}
	}
	s.Tables[boltfile.TableBlocks] = slices.Clone(kept)
}

// restoreMeta puts a head and cursors that agree with each other into the index.
func (s *salvager) restoreMeta(h head, cursors []cursorState) {
	if h.tail == math.MaxUint64 {
		h.tail = 0
	}
	for _, c := range cursors {
		h.next = max(h.next, c.next)
	}
	h.tail = min(h.tail, h.next)
	list := []boltfile.Record{s.NewRecord(boltfile.TableMeta, keyHead, h.encode(), 0)}
	for _, c := range cursors {
		c.offset = min(c.offset, h.offset(c.slot))
		list = append(list, s.NewRecord(boltfile.TableMeta, cursorKey(c.name), c.encode(), 0))
	}
	s.Tables[boltfile.TableMeta] = boltfile.BestCopies(list)
	maps.DeleteFunc(s.Tables, func(_ boltfile.Table, list []boltfile.Record) bool { return len(list) == 0 })
}

// salvage returns an index of what is readable in the ring's file. The caller
// holds writeMu, or is Open.
func (r *Ring) salvage(cause error) (*salvageIndex, error) {
	size, err := r.fileSize()
	if err != nil {
		return nil, err
	}
	x := &salvageIndex{Index: boltfile.NewIndex(r.file), cause: cause}
	var known boltfile.Meta
	var layouts *layoutTable
	if r.head.Load() != nil {
		known, _, _ = r.metaPages.Newest() // They were sound when they were kept.
		layouts = r.layouts
	}
	return x, boltfile.Guard(func() error {
		if err := x.Salvage(size, known, r.progress); err != nil {
			return err
		}
		s := salvager{salvageIndex: x, limit: math.MaxUint64}
		s.sift(layouts, r.lastBlock.Load())
		return nil
	})
}
