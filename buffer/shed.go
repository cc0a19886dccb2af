package buffer

import (
	"cmp"
	"fmt"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/order"
)

// stateEntry is an entry of a caller's table.
type stateEntry struct {
	changeKey
	size Size
}

// entrySize returns how much of the file an entry takes.
func entrySize(key, payload []byte) Size {
	return Size(boltfile.RecordSize(key, payload)) + boltfile.RecordHeaderSize
}

// largest returns the fewest entries that make up the given size.
func largest(entries []stateEntry, size Size) []stateEntry {
	order.Sort(entries, func(a, b stateEntry) int { return cmp.Or(cmp.Compare(b.size, a.size), cmp.Compare(a.key, b.key)) })
	n := 0
	for ; n < len(entries) && size > 0; n++ {
		size -= entries[n].size
	}
	return entries[:n]
}

// maxState is the size above which entries of the caller's tables are shed, that is, not
// stored. It is above the limit that Batch.Put asks callers to keep to.
func (r *Ring) maxState() Size { return r.sizeLimit() / 3 }

func (r *Ring) reportShed(entries int) {
	if entries > 0 {
		r.report(Event{Kind: Discarded, Message: fmt.Sprintf(
			"%d entries of state, such as templates or open windows, do not fit the buffer and are not stored; "+
				"raise its size limit", entries)})
	}
}

// shrinkState deletes the largest stored entries until the caller's tables fit maxState.
func (r *Ring) shrinkState() error {
	var entries []stateEntry
	var size Size
	err := r.view(func(c boltfile.Contents) {
		entries, size = nil, 0
		for table := boltfile.Table('a'); table.IsCallers(); table++ {
			table.Each(c, func(key, payload []byte) {
				e := stateEntry{changeKey{table, string(key)}, entrySize(key, payload)}
				entries = append(entries, e)
				size += e.size
			})
		}
	})
	entries = largest(entries, size-r.maxState())
	if err != nil || len(entries) == 0 {
		return err
	}
	err = r.update(r.deleteLimit()+size, func(w *boltfile.Writer) (err error) {
		for _, e := range entries {
			err = cmp.Or(err, w.Put(e.table, []byte(e.key), nil))
		}
		return cmp.Or(err, writeMeta(w, r.head.Load(), r.statesLocked(), nil))
	})
	if err == nil {
		r.reportShed(len(entries))
	}
	return err
}

// puts lists what the snapshot stores in the caller's tables, and its size.
func (s *snapshot) puts() (entries []stateEntry, size Size) {
	for k, payload := range s.changes {
		if k.table.IsCallers() && payload != nil {
			e := stateEntry{k, entrySize([]byte(k.key), payload)}
			entries = append(entries, e)
			size += e.size
		}
	}
	return entries, size
}

// shed leaves entries out of the snapshot. It deletes their stored values too, which would
// be out of date.
func (s *snapshot) shed(entries []stateEntry) {
	for _, e := range entries {
		s.changes[e.changeKey] = nil
	}
	s.shedCount += len(entries)
}

// shedExcess sheds the entries that even an empty ring could not take, or that would leave
// too little room for readings. It runs first, so that no readings are evicted for entries
// that cannot be stored anyway.
func (r *Ring) shedExcess(s *snapshot) error {
	entries, staged := s.puts()
	if staged == 0 {
		return nil
	}
	var stored, replaced Size
	err := r.view(func(c boltfile.Contents) {
		stored, replaced = 0, 0
		if t, ok := c.(*boltfile.Tree); ok {
			boltfile.Must(t.Load())
			for table, b := range t.Buckets {
				if table.IsCallers() {
					stored += Size(b.Size())
				}
			}
		}
		if stored+staged <= r.maxState() {
			return
		}
		for k := range s.changes {
			if old, ok := k.table.Get(c, []byte(k.key)); ok && k.table.IsCallers() {
				replaced += entrySize([]byte(k.key), old)
			}
		}
	})
	// What is replaced keeps its pages until the commit is over.
	usable := r.sizeLimit() - r.reserve() - commitOverhead - r.maxBatch
	if err == nil {
		s.shed(largest(entries, max(stored+staged-replaced-r.maxState(), stored+staged-usable)))
	}
	return err
}
