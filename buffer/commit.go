package buffer

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/tinyipfix/concentrator/policy"
)

// snapshot is what one commit takes from the batch. The batch keeps all of it
// until the commit has succeeded.
type snapshot struct {
	head       head
	blocks     []block
	sealed     int // How many of blocks are in Batch.sealed.
	open       blockWriter
	changes    map[changeKey][]byte
	generation uint64
	pending    policy.Pending
	arrived    time.Time
	urgent     bool
}

func (b *Batch) snapshot() *snapshot {
	s := &snapshot{
		head: b.head, blocks: slices.Clone(b.sealed), sealed: len(b.sealed), open: b.open,
		changes: make(map[changeKey][]byte, len(b.changes)), generation: b.generation,
		pending: b.pending, arrived: b.arrived, urgent: b.urgent,
	}
	if b.open.count > b.openWritten {
		s.blocks = append(s.blocks, block{b.open.first, bytes.Clone(b.open.data)})
	}
	for k, c := range b.changes {
		s.changes[k], c.offered = c.payload, true
		b.changes[k] = c
	}
	b.generation++
	b.pending, b.arrived, b.urgent = policy.Pending{}, time.Time{}, false
	return s
}

// written drops from the batch what the snapshot held.
func (b *Batch) written(s *snapshot) {
	for _, done := range b.sealed[:s.sealed] {
		b.sealedSize -= Size(len(done.data))
	}
	b.sealed = slices.Delete(b.sealed, 0, s.sealed)
	b.pending.Full = b.sealedSize >= b.ring.fullBatch
	if b.open.data != nil && b.open.first == s.open.first {
		b.openWritten = s.open.count
	}
	// A new map gives back the memory of a large batch.
	left := map[changeKey]change{}
	for k, c := range b.changes {
		if c.generation > s.generation {
			left[k] = c
		}
	}
	b.changes = left
}

// failed makes what the snapshot held pending again.
func (b *Batch) failed(s *snapshot) {
	if !s.pending.Data.IsZero() {
		b.pending.Data = s.pending.Data
	}
	if !s.arrived.IsZero() {
		b.arrived = s.arrived
	}
	b.urgent = b.urgent || s.urgent
}

// commitOverhead is about the most that a commit of one reading writes.
const commitOverhead = 8 * pageSize

// need estimates how much room in the file the snapshot takes while it is
// written: its own pages, and copies of those that it changes.
func (s *snapshot) need(limit Size) Size {
	var size Size
	for _, b := range s.blocks {
		size += Size(len(b.data)) * 9 / 8
	}
	for k, payload := range s.changes {
		size += 2 * Size(len(k.key)+len(payload)+layoutOverhead)
	}
	return size + min(Size(len(s.changes))*pageSize, limit/16, 256*KiB) + commitOverhead
}

// Commit writes the batch and the cursors in one synced transaction, and then
// shows the new readings to readers. If nothing has changed it writes nothing.
// If it fails, the batch stays staged.
//
// A non-nil last is called as by Stage just before the batch is taken.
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
	r.cursorMu.Lock()
	moved := !r.moved.Cursors.IsZero()
	r.cursorMu.Unlock()
	if len(s.blocks) == 0 && len(s.changes) == 0 && !moved {
		return nil
	}
	if err := r.writeWithRoom(s); err != nil {
		r.Stage(func(b *Batch) { b.failed(s) })
		return fmt.Errorf("commit: %w", err)
	}
	r.Stage(func(b *Batch) { b.written(s) })
	return nil
}

// writeWithRoom makes more room each time that the estimate proves too low,
// as it does when the free pages are scattered.
func (r *Ring) writeWithRoom(s *snapshot) error {
	for need := min(s.need(r.ceiling()), r.ceiling()); ; {
		err := r.makeRoom(need)
		if err == nil {
			err = r.write(s, need, false)
			// The commit may change so much of the tables that new ones cost less.
			if errors.Is(err, bolterrors.ErrMaxSizeReached) && need > r.ceiling()/4 {
				err = r.write(s, need, true)
			}
		}
		if !errors.Is(err, bolterrors.ErrMaxSizeReached) || need > r.ceiling() {
			return err
		}
		need = max(need, r.room()) + max(need/4, r.ceiling()/64)
	}
}

func (r *Ring) write(s *snapshot, need Size, repack bool) error {
	r.cursorMu.Lock()
	before := r.head.Load()
	next := s.head
	next.tail = r.tailLocked()
	states := make([]cursorState, len(r.cursors))
	for i, c := range r.cursors {
		states[i] = c.state.after(before, &next)
	}
	cursors, removed, moved := slices.Clone(r.cursors), r.removed, r.moved
	r.removed, r.moved = nil, policy.Pending{}
	r.cursorMu.Unlock()

	limit := r.ceiling()
	if need <= limit { // The last attempt may use the reserve.
		limit -= r.reserve()
	}
	err := r.update(limit, func(tx *bolt.Tx) error {
		// Freed pages serve the next commit, so that the file need not grow.
		if err := r.trimDelivered(tx, next.tail, 2*need-r.free()); err != nil {
			return err
		}
		for _, b := range s.blocks {
			if err := tableBlocks.put(tx, b.first.key(), b.data); err != nil {
				return err
			}
		}
		if err := s.writeChanges(tx, repack); err != nil {
			return err
		}
		return writeMeta(tx, &next, states, removed)
	})

	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	if err != nil {
		r.removed = append(removed, r.removed...)
		if !moved.Cursors.IsZero() {
			r.moved = moved
		}
		return err
	}
	for i, c := range cursors {
		c.durable = states[i].offset
	}
	r.publishLocked(before, &next, s)
	return nil
}

func (s *snapshot) writeChanges(tx *bolt.Tx, repack bool) error {
	repacked := map[Table]bool{}
	for k, payload := range s.changes {
		if repack && !repacked[k.table] {
			repacked[k.table] = true
			if err := k.table.repack(tx); err != nil {
				return err
			}
		}
		if err := k.table.put(tx, []byte(k.key), payload); err != nil {
			return err
		}
	}
	return nil
}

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
		signal(c.ready)
	}
	r.updateCongestedLocked()
}

func writeMeta(tx *bolt.Tx, h *head, states []cursorState, removed []string) error {
	err := tableMeta.put(tx, keyHead, h.encode())
	for _, name := range removed {
		err = errors.Join(err, tableMeta.put(tx, cursorKey(name), nil), writeNote(tx, name, nil))
	}
	for _, s := range states {
		err = errors.Join(err, tableMeta.put(tx, cursorKey(s.name), s.encode()), writeNote(tx, s.name, s.note))
	}
	return err
}

// update runs one transaction that may grow the file up to limit.
func (r *Ring) update(limit Size, f func(*bolt.Tx) error) error {
	r.db.MaxSize = int(limit)
	r.viewMu.Lock()
	begun := sync.OnceFunc(r.viewMu.Unlock)
	defer begun()
	err := guard(func() error {
		return r.db.Update(func(tx *bolt.Tx) error {
			begun()
			return f(tx)
		})
	})
	if err == nil {
		r.commits.Add(1)
	}
	return err
}
