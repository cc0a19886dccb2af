package buffer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"

	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/policy"
)

// Commit writes the batch and the cursors in one synced transaction, and then makes the
// new readings visible to readers. If nothing has changed it writes nothing. If it fails,
// the batch stays staged. On a full disk it may write only the first readings of the
// batch, without the table entries, and then fail; delivering those readings makes room
// for the rest.
//
// If last is not nil, it is called like a function passed to Stage, just before the commit
// takes the batch.
func (r *Ring) Commit(last func(*Batch)) error {
	r.commitMu.Lock()
	defer r.commitMu.Unlock()
	var s *snapshot
	r.Stage(func(b *Batch) {
		if last != nil {
			last(b)
		}
		s = b.snapshot()
	})
	if err := r.commit(s); err != nil {
		r.Stage(func(b *Batch) { b.failed(s) })
		return fmt.Errorf("commit: %w", err)
	}
	r.Stage(func(b *Batch) { b.written(s) })
	r.reportShed(s.shedCount)
	return nil
}

func (r *Ring) cursorsChanged() bool {
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	return !r.cursorChanges.Cursors.IsZero()
}

var errNotWritable = errors.New("the buffer is not open for writing")

func (r *Ring) writable() bool {
	_, isClosed := r.current().(closed)
	return !isClosed && !r.readOnly
}

func (r *Ring) commit(s *snapshot) (err error) {
	if !r.writable() {
		return errNotWritable
	}
	for range 2 { // The first attempt may find damage.
		err = r.repair()
		if err != nil {
			return err
		}
		if len(s.blocks) == 0 && len(s.changes) == 0 && !r.cursorsChanged() {
			return nil
		}
		err = cmp.Or(r.syncName(), r.shedExcess(s))
		if err == nil {
			err = r.writeOrShed(s)
		}
		if !errors.Is(err, ErrDamaged) {
			break
		}
	}
	return err
}

// writeOrShed writes the snapshot. If it does not fit even after evicting, it compacts the
// file, and as a last resort sheds (leaves out) the largest table entries.
func (r *Ring) writeOrShed(s *snapshot) error {
	compacted := false
	for {
		var err error = syscall.ENOSPC
		if r.preallocate(s.need(r.sizeLimit())) {
			err = r.writeWithRoom(s)
		}
		if isFull(err) {
			if found := r.deleteDamagedFiles(); found {
				continue
			}
			return r.writeOnFullDisk(s)
		}
		if !errors.Is(err, bolterrors.ErrMaxSizeReached) {
			return err
		}
		// Half-empty pages can leave too little room even to delete. A copy has full
		// pages.
		if !compacted {
			compacted = true
			if err := r.compact(); err == nil {
				continue
			}
		}
		// Losing some entries is better than never committing again.
		entries, size := s.puts()
		if size == 0 {
			return err
		}
		s.shed(largest(entries, size/2))
	}
}

// writeWithRoom makes room for the snapshot and writes it. It retries with more room
// whenever the estimate was too low, which happens when the free pages are scattered.
func (r *Ring) writeWithRoom(s *snapshot) error {
	for need := min(s.need(r.sizeLimit()), r.sizeLimit()); ; {
		err := r.makeRoom(need)
		if err == nil {
			err = r.write(s, need, false)
			// If the commit changes much of a table, rewriting the table takes less room.
			if errors.Is(err, bolterrors.ErrMaxSizeReached) && need > r.sizeLimit()/4 {
				err = r.write(s, need, true)
			}
		}
		if !errors.Is(err, bolterrors.ErrMaxSizeReached) || need > r.sizeLimit() {
			return err
		}
		need = max(need, r.room()) + max(need/4, r.sizeLimit()/64)
	}
}

// write makes one attempt to commit the snapshot and the cursors. Need is the room that
// the commit is expected to take, and repack rewrites each changed table.
func (r *Ring) write(s *snapshot, need Size, repack bool) error {
	r.cursorMu.Lock()
	before := r.head.Load()
	next := s.head
	next.tail = r.tailLocked()
	states := make([]cursorState, len(r.cursors))
	for i, c := range r.cursors {
		states[i] = c.state.after(before, &next)
	}
	cursors := slices.Clone(r.cursors)
	removed, cursorChanges := r.removed, r.cursorChanges
	r.removed, r.cursorChanges = nil, policy.Pending{}
	r.cursorMu.Unlock()

	limit := r.sizeLimit()
	if need <= limit { // The last attempt may use the reserve.
		limit -= r.reserve()
	}
	_, free := r.pageUsage()
	err := r.update(limit, func(w *boltfile.Writer) error {
		// The next commit reuses the pages freed here, so that the file need not grow.
		if err := r.trimDelivered(w, next.tail, 2*need-free); err != nil {
			return err
		}
		for _, b := range s.blocks {
			if err := w.Put(boltfile.TableBlocks, b.first.key(), b.data); err != nil {
				return err
			}
		}
		if err := s.writeChanges(w, repack); err != nil {
			return err
		}
		return writeMeta(w, &next, states, removed)
	})
	if err == nil && len(s.blocks) > 0 {
		last := s.blocks[len(s.blocks)-1]
		r.lastBlock.Store(&last)
	}

	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	if err != nil {
		r.removed = append(removed, r.removed...)
		if !cursorChanges.Cursors.IsZero() {
			r.cursorChanges = cursorChanges
		}
		return err
	}
	for i, c := range cursors {
		c.durable = states[i].offset
	}
	r.publishLocked(before, &next, s)
	return nil
}

func (s *snapshot) writeChanges(w *boltfile.Writer, repack bool) error {
	repacked := map[boltfile.Table]bool{}
	for k, payload := range s.changes {
		if repack && !repacked[k.table] {
			repacked[k.table] = true
			if err := w.Repack(k.table); err != nil {
				return err
			}
		}
		if err := w.Put(k.table, []byte(k.key), payload); err != nil {
			return err
		}
	}
	return nil
}

// publishLocked makes a successful commit visible to cursors, and wakes their readers.
func (r *Ring) publishLocked(before, next *head, s *snapshot) {
	if next.next > before.next {
		span := arrival{first: before.next, end: next.next}
		if !s.urgent {
			span.at = s.arrived
		}
		r.arrivalMu.Lock()
		r.arrivals.add(span)
		r.arrivalMu.Unlock()
	}
	next.tail = max(next.tail, r.head.Load().tail) // Remove may have moved it meanwhile.
	r.head.Store(next)
	for _, c := range r.cursors {
		c.state = c.state.after(before, next)
		idle.Wake(c.ready)
	}
	r.updateCongestedLocked()
}

func writeMeta(w *boltfile.Writer, h *head, states []cursorState, removed []string) error {
	err := w.Put(boltfile.TableMeta, keyHead, h.encode())
	for _, name := range removed {
		err = errors.Join(err, w.Put(boltfile.TableMeta, cursorKey(name), nil), writeNote(w, name, nil))
	}
	for _, s := range states {
		err = errors.Join(err, w.Put(boltfile.TableMeta, cursorKey(s.name), s.encode()), writeNote(w, s.name, s.note))
	}
	return err
}
