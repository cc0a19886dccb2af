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

func blockStart(record boltfile.Record) position {
	return position(binary.BigEndian.Uint64([]byte(record.Key)))
}

func blockEnd(record boltfile.Record) position {
	return blockStart(record) + position(record.Readings)
}

// salvager turns the records that boltfile has found into a consistent ring.
type salvager struct {
	*salvageIndex
	// limit is where the last commit's readings end, if that is known.
	limit position
}

// reconcile keeps one copy of each record, and only the blocks that can be read to their
// end. A running ring passes its layouts and its last block, and Open passes nil.
func (s *salvager) reconcile(layouts *layoutTable, last *block) {
	for table, list := range s.Tables {
		if table != boltfile.TableBlocks && table != boltfile.TableMeta {
			s.Tables[table] = boltfile.BestCopies(list)
		}
	}
	stored := boltfile.BestCopies(slices.Concat(s.Tables[boltfile.TableLayouts], s.Tables[boltfile.TableLayoutsCopy]))
	if s.Intact[boltfile.TableLayouts] || s.Intact[boltfile.TableLayoutsCopy] {
		stored = slices.DeleteFunc(stored, func(record boltfile.Record) bool { return !record.Live })
	}
	written := map[layoutNumber]uint32{}
	s.Tables[boltfile.TableLayouts], s.Tables[boltfile.TableLayoutsCopy] = nil, nil
	for _, record := range stored {
		layout := s.NewRecord(boltfile.TableLayouts, []byte(record.Key), s.Payload(record), record.Commit)
		s.Tables[boltfile.TableLayouts] = append(s.Tables[boltfile.TableLayouts], layout)
		if len(record.Key) == 4 {
			written[layoutNumber(binary.BigEndian.Uint32([]byte(record.Key)))] = record.Commit
		}
	}
	if layouts == nil {
		layouts = newLayoutTable(0)
		layouts.load(s.Index, 0)
	}
	if last != nil {
		newest := s.NewRecord(boltfile.TableBlocks, last.first.key(), last.data, 0)
		s.Tables[boltfile.TableBlocks] = append(s.Tables[boltfile.TableBlocks], newest)
	}
	h, cursors := s.reconcileMeta()
	s.reconcileBlocks(layouts, written, &h)
	s.restoreMeta(h, cursors)
}

// reconcileMeta returns the newest head and cursors. Every commit writes all of them, so a
// cursor whose newest copy is much older than the rest has been removed.
func (s *salvager) reconcileMeta() (h head, cursors []cursorState) {
	list := boltfile.BestCopies(s.Tables[boltfile.TableMeta])
	order.Stable(list, boltfile.CompareCopies)
	var slots Audience
	hasHead := false
	for _, record := range list {
		if record.Key == string(keyHead) {
			hasHead = h.decode(s.Payload(record))
			if !hasHead {
				h = head{}
			} else if record.Live {
				s.limit = h.next
			}
			continue
		}
		c, ok := decodeCursor([]byte(record.Key), s.Payload(record))
		if !ok || slots&c.audience() != 0 || !record.Live && record.Commit+1 < list[0].Commit {
			continue
		}
		if !record.Live {
			// The cursor is stale, so drop its note, which describes a later position.
			s.stale = true
			s.Tables[boltfile.TableNotes] = slices.DeleteFunc(s.Tables[boltfile.TableNotes], func(n boltfile.Record) bool {
				return n.Key[:len(n.Key)-1] == c.name
			})
		}
		cursors = append(cursors, c)
		slots |= c.audience()
	}
	s.stale = s.stale || s.limit == math.MaxUint64
	if !hasHead {
		h.tail = math.MaxUint64
	}
	return h, cursors
}

// reconcileBlocks keeps the readable blocks that do not overlap, and advances the head if
// it is older than they are. The map has the commit that wrote each layout.
func (s *salvager) reconcileBlocks(layouts *layoutTable, written map[layoutNumber]uint32, h *head) {
	list := s.Tables[boltfile.TableBlocks]
	boltfile.SortByKey(list)
	kept := list[:0]
	var b blockReader
	for _, record := range list {
		if blockEnd(record) > s.limit || blockEnd(record) <= blockStart(record) {
			continue
		}
		// Blocks overlap if they are copies, or if a commit was interrupted and the next
		// run gave its positions to other readings.
		n := len(kept)
		if n > 0 && blockEnd(kept[n-1]) > blockStart(record) && boltfile.CompareCopies(kept[n-1], record) <= 0 {
			continue
		}
		// That run may have reused layout numbers too, so a block that may be stale is
		// valid only if its layouts are no newer than it is.
		valid := b.open([]byte(record.Key), s.Value(record), layouts) && b.readAll(func(position) bool {
			return record.Live || written[b.group.layout] <= record.Commit
		})
		if blockEnd(record) > h.next {
			// An offset must never be used twice, even that of a lost reading.
			h.next, h.skipped = blockEnd(record), b.skipped
		}
		if h.tail == math.MaxUint64 {
			h.tail = blockStart(record)
		}
		if valid && n > 0 && blockEnd(kept[n-1]) > blockStart(record) {
			kept[n-1] = record
		} else if valid {
			kept = append(kept, record)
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
		known, _, _ = r.metaPages.Newest() // They were valid when they were copied.
		layouts = r.layouts
	}
	return x, boltfile.Guard(func() error {
		if err := x.Salvage(size, known, r.progress); err != nil {
			return err
		}
		s := salvager{salvageIndex: x, limit: math.MaxUint64}
		s.reconcile(layouts, r.lastBlock.Load())
		return nil
	})
}
