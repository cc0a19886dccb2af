package buffer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/idle"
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
	// shedCount is how many of changes have become deletions for lack of room.
	shedCount int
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

func (b *Batch) blocksWritten(s *snapshot) {
	for _, done := range b.sealed[:s.sealed] {
		b.sealedSize -= Size(len(done.data))
	}
	b.sealed = slices.Delete(b.sealed, 0, s.sealed)
	b.pending.Full = b.sealedSize >= b.ring.fullBatch
	if b.open.data != nil && s.open.data != nil && b.open.first == s.open.first {
		b.openWritten = s.open.count
	}
}

// written drops from the batch what the snapshot held.
func (b *Batch) written(s *snapshot) {
	b.blocksWritten(s)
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

func (b block) need() Size { return Size(len(b.data)) * 9 / 8 }

// need estimates how much room in the file the snapshot takes while it is
// written: its own pages, and copies of those that it changes.
func (s *snapshot) need(limit Size) Size {
	var size Size
	for _, b := range s.blocks {
		size += b.need()
	}
	for k, payload := range s.changes {
		entry := Size(len(k.key) + len(payload) + layoutOverhead)
		size += entry + min(entry, pageSize) // Its last page may be half empty.
	}
	return size + min(Size(len(s.changes))*pageSize, limit/16, 256*KiB) + commitOverhead
}

// Commit writes the batch and the cursors in one synced transaction, and then
// shows the new readings to readers. If nothing has changed it writes nothing.
// If it fails, the batch stays staged. On a full disk it may fail having written
// the first readings of the batch without its entries, to let them drain.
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
	if err := r.commit(s); err != nil {
		r.Stage(func(b *Batch) { b.failed(s) })
		return fmt.Errorf("commit: %w", err)
	}
	r.Stage(func(b *Batch) { b.written(s) })
	r.reportShed(s.shedCount)
	return nil
}

func (r *Ring) cursorsMoved() bool {
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	return !r.moved.Cursors.IsZero()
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
		if err = r.mend(); err != nil {
			return err
		}
		if len(s.blocks) == 0 && len(s.changes) == 0 && !r.cursorsMoved() {
			return nil
		}
		if err = cmp.Or(r.syncName(), r.shedExcess(s)); err == nil {
			err = r.writeSomehow(s)
		}
		if !errors.Is(err, ErrDamaged) {
			break
		}
	}
	return err
}

func (r *Ring) writeSomehow(s *snapshot) error {
	compacted := false
	for {
		var err error = syscall.ENOSPC
		if r.claim(s.need(r.ceiling())) {
			err = r.writeWithRoom(s)
		}
		if isFull(err) {
			if r.discardCopies() {
				continue
			}
			return r.writeCramped(s)
		}
		if !errors.Is(err, bolterrors.ErrMaxSizeReached) {
			return err
		}
		// Half-empty pages can leave too little room even to delete. A copy has none.
		if !compacted {
			compacted = true
			if r.compact() == nil {
				continue
			}
		}
		// Better some of the state than no commit ever again.
		entries, size := s.puts()
		if size == 0 {
			return err
		}
		s.shed(largest(entries, size/2))
	}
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
	_, free := r.extent()
	err := r.update(limit, func(w *boltfile.Writer) error {
		// Freed pages serve the next commit, so that the file need not grow.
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
