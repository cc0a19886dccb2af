package buffer

import (
	"bytes"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/policy"
)

// snapshot is what one commit takes from the batch. The batch keeps all of it until the
// commit has succeeded, and can take new readings meanwhile.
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
		s.changes[k] = c.payload
		c.snapshotted = true
		b.changes[k] = c
	}
	b.generation++
	b.pending = policy.Pending{}
	b.arrived = time.Time{}
	b.urgent = false
	return s
}

// blocksWritten removes the snapshot's blocks from the batch.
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

// written removes everything that the snapshot held from the batch.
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
