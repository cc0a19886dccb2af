package buffer

import (
	"errors"
	"fmt"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

var (
	// ErrBusy means that too much is waiting for a commit, because storage is
	// slow or failing.
	ErrBusy = errors.New("too many readings are waiting for a commit")
	// ErrLayouts means that the undelivered readings have as many different
	// layouts as the ring can keep.
	ErrLayouts = errors.New("too many different layouts in the buffer")
)

// Audience is a set of cursors; see Cursor.Audience.
type Audience uint64

// Route says which cursors get a reading. It is fixed when the reading is stored, so that
// offsets do not change when a filter does. The zero value means all cursors.
type Route struct {
	// Skip holds the cursors that do not get the reading.
	Skip Audience
	// Housekeeping marks a record that is not a measurement. It is delivered like a
	// reading, but not counted in the backlog or the other statistics.
	Housekeeping bool
}

// Batch is what the next commit will write atomically. It may be used only inside the
// function that Stage or Commit calls.
type Batch struct {
	ring *Ring

	// head includes the staged readings. They are in the sealed (finished) blocks and in
	// the open block, which still takes more.
	head        head
	sealed      []block
	sealedSize  Size
	open        blockWriter
	openWritten int // How many readings of open are committed.

	changes map[changeKey]change
	// generation counts the snapshots taken for commits.
	generation uint64

	pending policy.Pending
	// arrived is when the oldest reading since the last snapshot was staged.
	arrived time.Time
	urgent  bool
}

type block struct {
	first position
	data  []byte
}

// Stage calls f with the pending batch. Only one call runs at a time, and never while a
// commit takes the batch, so the changes of one call are committed together. Stage does
// not wait for a commit to reach the disk.
func (r *Ring) Stage(f func(*Batch)) {
	r.stageMu.Lock()
	defer r.stageMu.Unlock()
	f(&r.batch)
}

// Append copies a reading into the batch. It fails with ErrBusy or ErrLayouts.
func (b *Batch) Append(r reading.Reading, route Route) error {
	if len(r.Value) != r.Layout.Size() {
		return fmt.Errorf("a value of %d bytes does not fit a layout of %d", len(r.Value), r.Layout.Size())
	}
	if b.Room() <= 0 {
		return ErrBusy
	}
	layout := b.ring.layouts.intern(r.Layout, b)
	if layout == nil {
		return ErrLayouts
	}
	g := group{layout: layout.number, route: route, time: r.Time}
	added := b.open.data != nil && b.open.add(g, r.Meter, r.Value)
	if !added {
		b.seal()
		b.open.start(b.ring.run, b.head.next, &b.head.skipped)
		b.open.add(g, r.Meter, r.Value)
	}
	b.head.add(route)
	layout.until = b.head.next
	if b.arrived.IsZero() {
		b.arrived = time.Now()
		b.touch()
	}
	return nil
}

// Takes reports whether Append would accept a reading of the layout, and registers the
// layout if so. It is daemon plumbing, for deciding whether to accept a child's reading.
func (b *Batch) Takes(l *reading.Layout) bool {
	return b.Room() > 0 && b.ring.layouts.intern(l, b) != nil
}

// Spares reports whether the ring already has the layout, or can add it and still have
// half of its room for layouts free. It is daemon plumbing, for reserving the other half
// for trusted senders.
func (b *Batch) Spares(l *reading.Layout) bool {
	t := b.ring.layouts
	cost := (&layoutEntry{layout: l}).cost()
	spare := func() bool { return len(t.byEncoding) < maxLayouts/2 && t.used+cost <= t.limit/2 }
	if t.byEncoding[l.Encoding()] != nil || spare() {
		return true
	}
	t.prune(b)
	return spare()
}

// Room returns about how many more bytes of readings Append takes before the
// next commit.
func (b *Batch) Room() Size { return b.ring.maxBatch - b.sealedSize }

// seal ends the open block.
func (b *Batch) seal() {
	if b.open.count > b.openWritten {
		b.sealed = append(b.sealed, block{b.open.first, b.open.data})
		b.sealedSize += Size(len(b.open.data))
	}
	b.open, b.openWritten = blockWriter{}, 0
	if !b.pending.Full && b.sealedSize >= b.ring.fullBatch {
		b.pending.Full = true
		idle.Wake(b.ring.changed)
	}
}

// Touch makes a commit pending even if nothing is staged. It is daemon plumbing, for state
// that is staged only in the function passed to Commit.
func (b *Batch) Touch() { b.touch() }

func (b *Batch) touch() {
	if b.pending.Data.IsZero() {
		b.pending.Data = time.Now()
		idle.Wake(b.ring.changed)
	}
}

// Hurry asks for the next commit to come early, by setting Hurry in Ring.Pending.
func (b *Batch) Hurry() {
	b.pending.Hurry = true
	idle.Wake(b.ring.changed)
}

// Urgent does what Hurry does, and also gives the batch's readings a zero Entry.Arrived,
// so that a consumer sends them at once instead of waiting to fill a packet.
func (b *Batch) Urgent() {
	b.urgent = true
	b.Hurry()
}
