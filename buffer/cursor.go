package buffer

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"math"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/reading"
)

const cursorPrefix = "cursor/"

// MaxNoteSize is the most bytes that a cursor's note may have.
const MaxNoteSize = 8 * 1024

func cursorKey(name string) []byte { return []byte(cursorPrefix + name) }

// Offset numbers the readings that are meant for one cursor, one by one. A
// reading keeps its offset for good; where readings were lost, offsets jump.
type Offset uint64

// Stream names the sequence of readings that one cursor of one file numbers.
// Stream, Run and Offset together name a reading anywhere.
type Stream uint64

type cursorState struct {
	name string
	slot uint8
	// next is at or before the first unconfirmed reading, whose offset is offset.
	next   position
	offset Offset
	// backlog counts the readings that wait, housekeeping aside.
	backlog uint64
	// holes counts the offsets ahead that are already counted as evicted.
	holes uint64
	note  []byte

	// These are not stored.
	delivered, evicted, damaged uint64
	// reported is how much of damaged an Event has told of.
	reported uint64
}

func (s cursorState) audience() Audience { return 1 << s.slot }

// after returns the state once the head has moved on.
func (s cursorState) after(before, now *head) cursorState {
	s.backlog += now.countedFor(s.slot) - before.countedFor(s.slot)
	if s.offset == now.offset(s.slot) {
		s.next = now.next
	}
	return s
}

func (s cursorState) encode() []byte {
	dst := []byte{s.slot}
	for _, n := range []uint64{uint64(s.next), uint64(s.offset), s.backlog, s.holes} {
		dst = binary.AppendUvarint(dst, n)
	}
	return dst
}

func decodeCursor(key, payload []byte) (cursorState, bool) {
	name, ok := bytes.CutPrefix(key, []byte(cursorPrefix))
	f := fields{rest: payload}
	s := cursorState{
		name: string(name), slot: uint8(f.fixed(1)),
		next: position(f.uvarint()), offset: Offset(f.uvarint()), backlog: f.uvarint(), holes: f.uvarint(),
	}
	return s, ok && !f.bad && s.slot < MaxCursors
}

// Cursor is one consumer's place in the ring. It is safe for concurrent use.
type Cursor struct {
	ring  *Ring
	name  string
	slot  uint8
	ready chan struct{}

	// These are guarded by the ring's cursorMu.
	state   cursorState
	durable Offset
	walker  Reader
}

func (r *Ring) newCursor(s cursorState) *Cursor {
	return &Cursor{ring: r, name: s.name, slot: s.slot, ready: make(chan struct{}, 1), state: s, durable: s.offset}
}

func (r *Ring) loadCursors(c boltfile.Contents) {
	r.cursors = nil
	boltfile.TableMeta.Each(c, func(key, payload []byte) {
		if s, ok := decodeCursor(key, payload); ok {
			s.note = readNote(s.name, func(table boltfile.Table, key []byte) ([]byte, bool) { return table.Get(c, key) })
			r.cursors = append(r.cursors, r.newCursor(s))
		}
	})
}

func (r *Ring) statesLocked() []cursorState {
	states := make([]cursorState, len(r.cursors))
	for i, c := range r.cursors {
		states[i] = c.state
	}
	return states
}

// Cursors returns the cursors that the ring has.
func (r *Ring) Cursors() []*Cursor {
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	return slices.Clone(r.cursors)
}

// Cursor returns the cursor of the given name. A new one starts at the oldest
// reading that another still waits for, or that was stored while there was none.
func (r *Ring) Cursor(name string) (*Cursor, error) {
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	if i := slices.IndexFunc(r.cursors, func(c *Cursor) bool { return c.name == name }); i >= 0 {
		return r.cursors[i], nil
	}
	if len(r.cursors) == MaxCursors || len(cursorKey(name)) > boltfile.MaxKeySize {
		return nil, fmt.Errorf("a buffer has at most %d cursors, with names of at most %d bytes", MaxCursors, boltfile.MaxKeySize-len(cursorPrefix))
	}
	c := r.newCursor(cursorState{name: name, slot: r.freeSlotLocked()})
	// Gaps on the way to the head are nobody's loss.
	state, err := c.surveyLocked(r.tailLocked())
	if err != nil {
		return nil, err
	}
	c.state, c.durable = state, state.offset
	r.cursors = append(r.cursors, c)
	r.movedLocked()
	return c, nil
}

// surveyLocked walks from a position to the head, and returns the state of a
// cursor that waits for all that is there.
func (c *Cursor) surveyLocked(from position) (cursorState, error) {
	s, w := cursorState{name: c.name, slot: c.slot, next: from}, &c.walker
	w.reset(c, from, 0)
	var present uint64
	for e, ok := w.Next(); ok; e, ok = w.Next() {
		if present++; present == 1 {
			s.offset = e.Offset
		}
		if !e.Housekeeping {
			s.backlog++
		}
	}
	if present == 0 {
		s.offset = w.Offset()
	}
	s.holes = uint64(w.Offset()-s.offset) - present
	return s, w.Err()
}

// freeSlotLocked prefers a slot that no reading has ever skipped.
func (r *Ring) freeSlotLocked() uint8 {
	skipped := r.head.Load().skipped
	for _, c := range r.cursors {
		skipped[c.slot] = math.MaxUint64
	}
	return uint8(slices.Index(skipped[:], slices.Min(skipped[:])))
}

func (r *Ring) movedLocked() {
	if r.moved.Cursors.IsZero() {
		r.moved.Cursors = time.Now()
		idle.Wake(r.changed)
	}
}

// Name returns the cursor's name.
func (c *Cursor) Name() string { return c.name }

// Audience returns the set that holds only this cursor.
func (c *Cursor) Audience() Audience { return 1 << c.slot }

// Stream returns the name of the cursor's sequence of readings.
func (c *Cursor) Stream() Stream {
	h := fnv.New64a()
	_, _ = h.Write(binary.BigEndian.AppendUint64([]byte{c.slot}, uint64(c.ring.identity))) // It never fails.
	return Stream(h.Sum64())
}

// Run returns the ring's Run.
func (c *Cursor) Run() Run { return c.ring.run }

// Ready signals, to one receiver, that a commit was made.
func (c *Cursor) Ready() <-chan struct{} { return c.ready }

// Hurry asks for the next commit to come early, so that what is confirmed
// becomes durable.
func (c *Cursor) Hurry() { c.ring.Stage((*Batch).Hurry) }

// Remove deletes the cursor, and gives up its backlog. It must not be used again.
func (c *Cursor) Remove() {
	r := c.ring
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	h := *r.head.Load()
	h.tail = r.tailLocked()
	r.head.Store(&h)
	r.cursors = slices.DeleteFunc(r.cursors, func(other *Cursor) bool { return other == c })
	r.removed = append(r.removed, c.name)
	r.movedLocked()
}

// Confirm says that every reading before the offset is delivered. The next
// commit makes that durable.
//
// A non-nil note of at most MaxNoteSize bytes replaces the one that is stored
// with the cursor, in the same commit.
func (c *Cursor) Confirm(before Offset, note []byte) error {
	if len(note) > MaxNoteSize {
		return fmt.Errorf("a cursor's note has at most %d bytes, not %d", MaxNoteSize, len(note))
	}
	c.ring.cursorMu.Lock()
	defer c.ring.cursorMu.Unlock()
	if before > c.state.offset {
		if err := c.advanceLocked(before); err != nil {
			return err
		}
		c.ring.movedLocked()
		if c.ring.congested.Load() {
			c.ring.updateCongestedLocked()
		}
	}
	if note != nil && !bytes.Equal(note, c.state.note) {
		c.state.note = bytes.Clone(note)
		c.ring.movedLocked()
	}
	return nil
}

// advanceLocked moves the cursor to the first reading at or after the offset.
// Offsets on the way that are neither present nor known to be evicted were in
// damaged blocks.
func (c *Cursor) advanceLocked(to Offset) error {
	s, w := &c.state, &c.walker
	w.reset(c, s.next, s.offset)
	var present, counted uint64
	e, ok := w.Next()
	for ; ok && e.Offset < to; e, ok = w.Next() {
		if present++; !e.Housekeeping {
			counted++
		}
	}
	if err := w.Err(); err != nil {
		return err
	}
	next, offset := w.next, w.offset
	if ok {
		next, offset = w.next-1, e.Offset
	}
	missing := uint64(offset-s.offset) - present
	known := min(missing, s.holes)
	s.backlog -= min(counted, s.backlog)
	damaged := min(missing-known, s.backlog)
	if !ok {
		damaged, known = s.backlog, s.holes
	}
	s.next, s.offset = next, offset
	s.holes -= known
	s.backlog -= damaged
	s.delivered += counted
	s.damaged += damaged
	return nil
}

// Note returns the note that Confirm last stored, which the caller must not
// change.
func (c *Cursor) Note() []byte {
	c.ring.cursorMu.Lock()
	defer c.ring.cursorMu.Unlock()
	return c.state.note
}

// CursorStats describes a cursor. The counts leave out housekeeping.
type CursorStats struct {
	// Confirmed is the offset of the first unconfirmed reading, and Durable is
	// what it would be after a crash.
	Confirmed, Durable Offset
	// Backlog counts the readings that are committed and not confirmed.
	Backlog uint64
	// Delivered, Evicted and Damaged count since Open the readings that were
	// confirmed, given up for room, and lost to a damaged block.
	Delivered, Evicted, Damaged uint64
}

// Stats returns the cursor's figures.
func (c *Cursor) Stats() CursorStats {
	c.ring.cursorMu.Lock()
	defer c.ring.cursorMu.Unlock()
	s := c.state
	return CursorStats{
		Confirmed: s.offset, Durable: c.durable, Backlog: s.backlog,
		Delivered: s.delivered, Evicted: s.evicted, Damaged: s.damaged,
	}
}

// Oldest returns the time of the first reading in the backlog, if there is one.
func (c *Cursor) Oldest() (reading.Time, bool) {
	r := c.NewReader()
	for e, ok := r.Next(); ok; e, ok = r.Next() {
		if !e.Housekeeping {
			return e.Time, true
		}
	}
	return reading.Time{}, false
}
