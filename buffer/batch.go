package buffer

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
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

// Table names a keyed store that is committed together with the readings. A
// caller's tables are the lower-case ASCII letters.
type Table byte

// Audience is a set of cursors; see Cursor.Audience.
type Audience uint64

// Route says whom a reading is for. It is fixed when the reading is stored, so
// that offsets do not change when a filter does. The zero value is everyone.
type Route struct {
	// Skip holds the cursors that do not get the reading.
	Skip Audience
	// Housekeeping keeps a record that is not a measurement out of the counts.
	Housekeeping bool
}

// Batch is what the next commit will write, all of it or none. It may be used
// only inside the function that Stage or Commit calls.
type Batch struct {
	ring *Ring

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

type changeKey struct {
	table boltfile.Table
	key   string
}

type change struct {
	payload    []byte // Nil deletes.
	generation uint64
	// offered says that a commit has taken a change to this key, and may yet
	// write it.
	offered bool
}

// Stage calls f with the pending batch. Calls exclude each other and the moment
// at which a commit takes the batch, so the changes of one call are atomic. They
// do not wait for the disk.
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
	if b.open.data == nil || !b.open.add(g, r.Meter, r.Value) {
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

// Takes reports whether Append would take a reading of the layout.
func (b *Batch) Takes(l *reading.Layout) bool {
	return b.Room() > 0 && b.ring.layouts.intern(l, b) != nil
}

// Spares reports whether the ring has the layout, or is at most half way to
// ErrLayouts with it. A caller can so keep the other half for senders it trusts.
func (b *Batch) Spares(l *reading.Layout) bool {
	t, cost := b.ring.layouts, (&layoutEntry{layout: l}).cost()
	spare := func() bool { return len(t.byEncoding) < maxLayouts/2 && t.used+cost <= t.limit/2 }
	if t.byEncoding[l.Encoding()] != nil || spare() {
		return true
	}
	t.sweep(b)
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

// Touch asks for a commit although nothing may be staged, for a caller that
// stages its state only when Commit calls it.
func (b *Batch) Touch() { b.touch() }

func (b *Batch) touch() {
	if b.pending.Data.IsZero() {
		b.pending.Data = time.Now()
		idle.Wake(b.ring.changed)
	}
}

// Hurry asks for the next commit to come early.
func (b *Batch) Hurry() {
	b.pending.Hurry = true
	idle.Wake(b.ring.changed)
}

// Urgent is Hurry, and also makes the batch's readings overdue for sending.
func (b *Batch) Urgent() {
	b.urgent = true
	b.Hurry()
}

// Put stores a value under a key, and keeps the slice. The caller bounds what
// it keeps in its tables: keys, values and 32 bytes an entry should together
// stay within a quarter of Options.MaxSize, or a sixth if that is under 1 MiB and
// the values are large. Beyond a third, commits delete the largest of their
// entries instead, and report it. It panics on a table that is not a caller's,
// a key that is empty or over 255 bytes, or a value over 65,535 bytes.
func (b *Batch) Put(table Table, key, value []byte) {
	if len(value) > boltfile.MaxPayloadSize {
		panic("buffer: value too large")
	}
	if value == nil {
		value = []byte{}
	}
	b.put(callerTable(table, key), key, value)
}

// Delete removes a key.
func (b *Batch) Delete(table Table, key []byte) {
	k := changeKey{callerTable(table, key), string(key)}
	if c, ok := b.changes[k]; ok && !c.offered {
		// What comes and goes between two commits must not pile up as deletions.
		if _, stored := b.ring.stored(k.table, key); !stored {
			delete(b.changes, k)
			return
		}
	}
	b.put(k.table, key, nil)
}

func callerTable(table Table, key []byte) boltfile.Table {
	if !boltfile.Table(table).IsCallers() || len(key) == 0 || len(key) > boltfile.MaxKeySize {
		panic("buffer: invalid table or key")
	}
	return boltfile.Table(table)
}

func (b *Batch) put(table boltfile.Table, key, payload []byte) {
	k := changeKey{table, string(key)}
	b.changes[k] = change{payload: payload, generation: b.generation, offered: b.changes[k].offered}
	b.touch()
}

// Get returns the value under a key, committed or not, which the caller must
// not change. A damaged value is absent.
func (b *Batch) Get(table Table, key []byte) ([]byte, bool) {
	if c, ok := b.changes[changeKey{boltfile.Table(table), string(key)}]; ok {
		return c.payload, c.payload != nil
	}
	return b.ring.stored(boltfile.Table(table), key)
}

func (r *Ring) stored(table boltfile.Table, key []byte) (value []byte, ok bool) {
	err := r.view(func(tx boltfile.Contents) {
		value, ok = table.Get(tx, key)
		value = bytes.Clone(value)
	})
	return value, ok && err == nil
}

// Each visits every sound entry of a table, committed or not, in no given
// order. The slices are valid during the call only, and visit must not use the
// batch, the ring or its cursors.
func (b *Batch) Each(table Table, visit func(key, value []byte)) error {
	t := boltfile.Table(table)
	var last []byte // The view starts again if it meets damage.
	err := b.ring.view(func(tx boltfile.Contents) {
		t.Each(tx, func(key, payload []byte) {
			if _, changed := b.changes[changeKey{t, string(key)}]; !changed && bytes.Compare(key, last) > 0 {
				last = key
				visit(key, payload)
			}
		})
	})
	for k, c := range b.changes {
		if k.table == t && c.payload != nil {
			visit([]byte(k.key), c.payload)
		}
	}
	return err
}
