package buffer

import (
	"encoding/binary"
	"maps"
	"math"
	"slices"

	"github.com/tinyipfix/concentrator/internal/util/order"
)

// salvager finds what is readable in a damaged file.
//
// A table that matches its digest is taken from the tree. The others are found
// by scanning, which also finds old copies in free pages. Of blocks and layouts
// those can do no harm, and old cursors only repeat some readings. But an entry
// that the caller has deleted must stay so, and is never taken from a page that
// may be free.
type salvager struct {
	scanner
	*index
	// free is the freelist, if hasFree.
	free    []uint32
	hasFree bool
	sound   map[Table]bool
	// limit is where the last commit's readings end, if that is known.
	limit position
}

// gather fills the index with every copy that could be wanted. The meta is that
// of the last commit, if the caller knows it.
func (s *salvager) gather(m meta) error {
	s.tables, s.sound, s.limit = map[Table][]located{}, map[Table]bool{}, math.MaxUint64
	pages, err := readMetaPages(s.scanner.file)
	if err != nil {
		return err
	}
	sure := m.order != nil
	if !sure {
		if m, sure, err = s.lastCommit(&pages); err != nil {
			return err
		}
	}
	rootless := m.order == nil || !s.gatherTree(m)

	var lastCommit, newest uint32
	if sure {
		lastCommit = uint32(m.commit)
	}
	carved := map[Table][]located{}
	err = s.carve(lastCommit, func(table Table, key, value []byte, at int64) {
		page := pageID(at / pageSize)
		live := s.hasFree && page < m.pages && !isFree(s.free, page)
		newest = max(newest, recordCommit(value))
		if live || table != tableNotes && !table.isCallers() && (table != tableBlocks || !s.hasFree) {
			carved[table] = append(carved[table], locate(table, key, value, at, live))
		}
	})
	if err != nil {
		return err
	}
	if !sure && uint64(newest) > m.commit {
		// The root that was found is an old one.
		clear(s.tables)
		clear(s.sound)
	}
	for table, list := range carved {
		// Only the freelist can show that the blocks' tree has an old leaf in it.
		if !s.sound[table] || table == tableBlocks && s.hasFree {
			s.tables[table] = append(s.tables[table], list...)
		}
	}
	ours := (len(carved) > 0 || len(s.tables) > 0) && (s.paged || pages.hasMagic())
	if !ours && s.written && (!pages.hasMagic() || !rootless) {
		return errForeign
	}
	return nil
}

// lastCommit returns the newest commit that can be found, and whether a meta page
// vouches that there is none after it.
func (s *salvager) lastCommit(pages *metaPages) (m meta, sure bool, err error) {
	m, sound, err := pages.newest()
	if err != nil || sound == len(pages) {
		return m, true, err
	}
	// bbolt would go back a commit without a word. Its pages were synced before its
	// meta page was written, so they are all there.
	found, err := s.findRoot()
	if found.commit > m.commit {
		m = found
	}
	return m, sound > 0, err
}

// gatherTree reports whether the root page is bbolt's, whoever's buckets it has.
func (s *salvager) gatherTree(m meta) (rooted bool) {
	file := s.scanner.file
	free, err := m.readFreelist(file)
	s.free, s.hasFree = free, err == nil
	_, err = m.readPage(file, m.root, maxSpan)
	rooted = err == nil
	// This tree gets no freelist, as that may be what is wrong.
	t := &tree{file: file, meta: m}
	_, rootErr := t.loadBuckets()
	for table := range t.buckets {
		var list []located
		err := t.walk(table, func(n *node, i int) {
			if table != tableBlocks || len(n.key(i)) == 8 {
				list = append(list, locate(table, n.key(i), n.value(i), n.valueAt(i), true))
			}
		})
		s.sound[table] = err == nil && (rootErr == nil || !s.hasFree)
		if list != nil && (s.sound[table] || !s.hasFree || table == tableBlocks) {
			s.tables[table] = list
		}
	}
	return rooted
}

// sift leaves one copy of each record, and only blocks that can be read through.
// A ring that is running passes its layouts and its last block.
func (s *salvager) sift(layouts *layoutTable, last *block) {
	for table, list := range s.tables {
		if table != tableBlocks && table != tableMeta {
			s.tables[table] = best(list)
		}
	}
	stored := best(slices.Concat(s.tables[tableLayouts], s.tables[tableLayoutsCopy]))
	if s.sound[tableLayouts] || s.sound[tableLayoutsCopy] {
		stored = slices.DeleteFunc(stored, func(l located) bool { return !l.live })
	}
	written := map[layoutNumber]uint32{}
	s.tables[tableLayouts], s.tables[tableLayoutsCopy] = nil, nil
	for _, l := range stored {
		s.tables[tableLayouts] = append(s.tables[tableLayouts], s.hold(tableLayouts, []byte(l.key), s.payload(l), l.commit))
		if len(l.key) == 4 {
			written[layoutNumber(binary.BigEndian.Uint32([]byte(l.key)))] = l.commit
		}
	}
	if layouts == nil {
		layouts = newLayoutTable(0)
		layouts.load(s.index, 0)
	}
	if last != nil {
		s.tables[tableBlocks] = append(s.tables[tableBlocks], s.hold(tableBlocks, last.first.key(), last.data, 0))
	}
	h, cursors := s.siftMeta()
	s.siftBlocks(layouts, written, &h)
	s.restoreMeta(h, cursors)
}

// siftMeta returns the newest head and cursors. Every commit writes them all.
func (s *salvager) siftMeta() (h head, cursors []cursorState) {
	list := best(s.tables[tableMeta])
	order.Stable(list, outranks)
	var slots Audience
	hasHead := false
	for _, l := range list {
		if l.key == string(keyHead) {
			if hasHead = h.decode(s.payload(l)); !hasHead {
				h = head{}
			} else if l.live {
				s.limit = h.next
			}
			continue
		}
		c, ok := decodeCursor([]byte(l.key), s.payload(l))
		if !ok || slots&c.audience() != 0 || !l.live && l.commit+1 < list[0].commit {
			continue
		}
		if !l.live {
			// The note belongs to a later place.
			s.behind = true
			s.tables[tableNotes] = slices.DeleteFunc(s.tables[tableNotes], func(n located) bool { return n.key[:len(n.key)-1] == c.name })
		}
		cursors, slots = append(cursors, c), slots|c.audience()
	}
	if s.behind = s.behind || s.limit == math.MaxUint64; !hasHead {
		h.tail = math.MaxUint64
	}
	return h, cursors
}

// siftBlocks moves the head on if it is older than the blocks.
func (s *salvager) siftBlocks(layouts *layoutTable, written map[layoutNumber]uint32, h *head) {
	list := s.tables[tableBlocks]
	sortByKey(list)
	kept := list[:0]
	var b blockReader
	for _, l := range list {
		if l.end() > s.limit || l.end() <= l.first() {
			continue
		}
		// Blocks overlap if they are copies, or if a commit was cut short and the
		// next run gave its positions to other readings.
		n := len(kept)
		if n > 0 && kept[n-1].end() > l.first() && outranks(kept[n-1], l) <= 0 {
			continue
		}
		// That run may have given the layouts' numbers to others too.
		sound := b.open([]byte(l.key), s.value(l), layouts) && b.readAll(func(position) bool {
			return l.live || written[b.group.layout] <= l.commit
		})
		if l.end() > h.next {
			// Offsets must not come twice, even those of readings that are lost.
			h.next, h.skipped = l.end(), b.skipped
		}
		if h.tail == math.MaxUint64 {
			h.tail = l.first()
		}
		if sound && n > 0 && kept[n-1].end() > l.first() {
			kept[n-1] = l
		} else if sound {
			kept = append(kept, l)
		}
	}
	s.tables[tableBlocks] = slices.Clone(kept)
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
	list := []located{s.hold(tableMeta, keyHead, h.encode(), 0)}
	for _, c := range cursors {
		c.offset = min(c.offset, h.offset(c.slot))
		list = append(list, s.hold(tableMeta, cursorKey(c.name), c.encode(), 0))
	}
	s.tables[tableMeta] = best(list)
	maps.DeleteFunc(s.tables, func(_ Table, list []located) bool { return len(list) == 0 })
}

// salvage returns an index of what is readable in the ring's file. The caller
// holds writeMu, or is Open.
func (r *Ring) salvage(cause error) (*index, error) {
	size, err := r.fileSize()
	if err != nil {
		return nil, err
	}
	s := salvager{scanner: scanner{file: r.file, size: size, progress: r.progress}, index: &index{file: r.file, cause: cause}}
	var known meta
	var layouts *layoutTable
	if r.head.Load() != nil {
		known, _, _ = r.metaPages.newest() // They were sound when they were kept.
		layouts = r.layouts
	}
	return s.index, guard(func() error {
		if err := s.gather(known); err != nil {
			return err
		}
		s.sift(layouts, r.lastBlock.Load())
		return nil
	})
}
