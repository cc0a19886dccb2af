package buffer

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/order"
)

// shrink trims a file that is over MaxSize where it lies, and then puts a copy in
// its place. A crash on the way leaves the rest to the next Open, which is the
// only caller.
func (r *Ring) shrink() {
	from := fileSize(r.path)
	if fileSize(r.path+copySuffixes[0])+fileSize(r.path+copySuffixes[1]) > r.options.MaxSize {
		r.discardCopies()
	}
	var err error
	for range 2 {
		if err = r.trimAndCopy(); !errors.Is(err, ErrDamaged) {
			break
		}
		if err = cmp.Or(r.distrustLocked(err), r.mend()); err != nil {
			break
		}
	}
	evicted := r.overwritten
	for _, c := range r.cursors {
		evicted = max(evicted, c.state.evicted)
	}
	outcome := fmt.Sprintf("it now has %s", fileSize(r.path))
	if err != nil {
		outcome = fmt.Sprintf("it grows no more, but shrinking it must wait for the next start (%v)", err)
	}
	r.report(Event{Kind: Shrunk, Readings: evicted, Message: fmt.Sprintf(
		"the buffer's file had %s, over its limit of %s; %d readings were evicted, and %s", from, r.ceiling(), evicted, outcome)})
}

func (r *Ring) trimAndCopy() error {
	if err := r.shrinkState(); err != nil {
		return err
	}
	if err := r.makeRoom(commitOverhead); err != nil {
		return err
	}
	// The table of layouts is smaller now too. They stay in the old file if the
	// copy fails, and so in memory.
	used := map[layoutNumber]bool{r.layouts.highest: true}
	err := r.view(func(c boltfile.Contents) {
		var b blockReader
		blocks := c.Cursor(boltfile.TableBlocks)
		for k, v := blocks.Floor(r.tailLocked().key()); k != nil; k, v = blocks.Next() {
			_ = b.open(k, v, r.layouts) && b.readAll(func(position) bool { used[b.group.layout] = true; return true })
		}
	})
	if err != nil {
		return err
	}
	all := r.layouts
	r.layouts = newLayoutTable(all.limit)
	for _, e := range all.byEncoding {
		if used[e.number] {
			r.layouts.insert(e)
		}
	}
	if _, err = r.replaceFile(false); isFull(err) && r.discardCopies() {
		_, err = r.replaceFile(false)
	}
	if err != nil {
		r.layouts = all
	}
	return err
}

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

// maxState is where the caller's tables are cut off. It is more than they may have.
func (r *Ring) maxState() Size { return r.ceiling() / 3 }

func (r *Ring) reportShed(entries int) {
	if entries > 0 {
		r.report(Event{Kind: Discarded, Message: fmt.Sprintf(
			"%d entries of state, such as templates or open windows, do not fit the buffer and are not stored; raise its size limit", entries)})
	}
}

func (r *Ring) shrinkState() error {
	var entries []stateEntry
	var size Size
	err := r.view(func(c boltfile.Contents) {
		entries, size = nil, 0
		for table := boltfile.Table('a'); table.IsCallers(); table++ {
			table.Each(c, func(key, payload []byte) {
				e := stateEntry{changeKey{table, string(key)}, entrySize(key, payload)}
				entries, size = append(entries, e), size+e.size
			})
		}
	})
	if entries = largest(entries, size-r.maxState()); err != nil || len(entries) == 0 {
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
			entries, size = append(entries, e), size+e.size
		}
	}
	return entries, size
}

// shed leaves entries out of the snapshot. Their old values go too, as those
// would be wrong.
func (s *snapshot) shed(entries []stateEntry) {
	for _, e := range entries {
		s.changes[e.changeKey] = nil
	}
	s.shedCount += len(entries)
}

// shedExcess leaves out the state that even an empty ring could not take, or that
// would crowd the readings out, before anything is evicted for it.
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
	usable := r.ceiling() - r.reserve() - commitOverhead - r.maxBatch
	if err == nil {
		s.shed(largest(entries, max(stored+staged-replaced-r.maxState(), stored+staged-usable)))
	}
	return err
}
