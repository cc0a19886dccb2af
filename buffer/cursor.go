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

// Offset numbers the readings of one cursor consecutively. A reading's offset never
// changes, so lost readings leave a gap in the offsets.
type Offset uint64

// Stream identifies the sequence of readings of one cursor of one file. Stream, Run and
// Offset together identify a reading across all nodes, so that a receiver can detect
// duplicates.
type Stream uint64

type cursorState struct {
	name string
	// slot is the cursor's bit in an Audience.
	slot uint8
	// next is at or before the first unconfirmed reading, whose offset is offset.
	next   position
	offset Offset
	// backlog counts the unconfirmed readings, not including housekeeping.
	backlog uint64
	// holes counts the missing offsets ahead of the cursor whose loss is already counted.
	holes uint64
	note  []byte

	// These are not stored.
	delivered, evicted, damaged uint64
	// reported is how much of damaged has been reported in an Event.
	reported uint64
}

func (s cursorState) audience() Audience { return 1 << s.slot }

// after returns the state once a commit has moved the head from before to now.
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
	f := fieldReader{rest: payload}
	s := cursorState{
		name: string(name), slot: uint8(f.fixed(1)),
		next: position(f.uvarint()), offset: Offset(f.uvarint()), backlog: f.uvarint(), holes: f.uvarint(),
	}
	return s, ok && !f.bad && s.slot < MaxCursors
}

// Cursor is one consumer's position in the ring. It is safe for concurrent use.
type Cursor struct {
	ring  *Ring
	name  string
	slot  uint8
	ready chan struct{}

	// These are guarded by the ring's cursorMu.
	state cursorState
	// durable is the offset that the file holds.
	durable Offset
	// scratch is reused to count readings, which saves an allocation in Confirm.
	scratch Reader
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

// Cursor returns the cursor of the given name, and creates it if there is none. A new
// cursor starts at the oldest reading that another cursor has yet to confirm, or that was
// stored while the ring had no cursors.
func (r *Ring) Cursor(name string) (*Cursor, error) {
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	if i := slices.IndexFunc(r.cursors, func(c *Cursor) bool { return c.name == name }); i >= 0 {
		return r.cursors[i], nil
	}
	if len(r.cursors) == MaxCursors || len(cursorKey(name)) > boltfile.MaxKeySize {
		return nil, fmt.Errorf("a buffer has at most %d cursors, with names of at most %d bytes",
			MaxCursors, boltfile.MaxKeySize-len(cursorPrefix))
	}
	c := r.newCursor(cursorState{name: name, slot: r.freeSlotLocked()})
	// Readings that are missing already do not count as lost for a new cursor.
	state, err := c.countBacklogLocked(r.tailLocked())
	if err != nil {
		return nil, err
	}
	c.state, c.durable = state, state.offset
	r.cursors = append(r.cursors, c)
	r.markCursorsChangedLocked()
	return c, nil
}

// countBacklogLocked reads from a position to the head, and returns the state of a cursor
// whose backlog is all of those readings.
func (c *Cursor) countBacklogLocked(from position) (cursorState, error) {
	s := cursorState{name: c.name, slot: c.slot, next: from}
	w := &c.scratch
	w.reset(c, from, 0)
	var present uint64
	for e, ok := w.Next(); ok; e, ok = w.Next() {
		present++
		if present == 1 {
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

// freeSlotLocked returns the unused slot that the fewest readings have skipped, so that a
// new cursor inherits as little as possible from a removed one's filter.
func (r *Ring) freeSlotLocked() uint8 {
	skipped := r.head.Load().skipped
	for _, c := range r.cursors {
		skipped[c.slot] = math.MaxUint64
	}
	return uint8(slices.Index(skipped[:], slices.Min(skipped[:])))
}

func (r *Ring) markCursorsChangedLocked() {
	if r.cursorChanges.Cursors.IsZero() {
		r.cursorChanges.Cursors = time.Now()
		idle.Wake(r.changed)
	}
}

// Name returns the cursor's name.
func (c *Cursor) Name() string { return c.name }

// Audience returns the set that holds only this cursor.
func (c *Cursor) Audience() Audience { return 1 << c.slot }

// Stream returns the identifier of the cursor's sequence of readings.
func (c *Cursor) Stream() Stream {
	h := fnv.New64a()
	_, _ = h.Write(binary.BigEndian.AppendUint64([]byte{c.slot}, uint64(c.ring.identity))) // It never fails.
	return Stream(h.Sum64())
}

// Run returns the ring's Run. It is daemon plumbing, for code that has only the cursor.
func (c *Cursor) Run() Run { return c.ring.run }

// Ready signals, to one receiver, that a commit was made.
func (c *Cursor) Ready() <-chan struct{} { return c.ready }

// Hurry asks for the next commit to come early, so that what is confirmed
// becomes durable.
func (c *Cursor) Hurry() { c.ring.Stage((*Batch).Hurry) }

// Remove deletes the cursor and drops its backlog. The cursor must not be used again.
func (c *Cursor) Remove() {
	r := c.ring
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	h := *r.head.Load()
	h.tail = r.tailLocked()
	r.head.Store(&h)
	r.cursors = slices.DeleteFunc(r.cursors, func(other *Cursor) bool { return other == c })
	r.removed = append(r.removed, c.name)
	r.markCursorsChangedLocked()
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
		c.ring.markCursorsChangedLocked()
		if c.ring.congested.Load() {
			c.ring.updateCongestedLocked()
		}
	}
	if note != nil && !bytes.Equal(note, c.state.note) {
		c.state.note = bytes.Clone(note)
		c.ring.markCursorsChangedLocked()
	}
	return nil
}

// advanceLocked moves the cursor to the first reading at or after the offset.
// Offsets on the way that are neither present nor known to be evicted were in
// damaged blocks.
func (c *Cursor) advanceLocked(to Offset) error {
	s := &c.state
	w := &c.scratch
	w.reset(c, s.next, s.offset)
	var present, counted uint64
	e, ok := w.Next()
	for ; ok && e.Offset < to; e, ok = w.Next() {
		present++
		if !e.Housekeeping {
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
	// Delivered, Evicted and Damaged count the readings since Open that were confirmed,
	// evicted to make room, and lost in a damaged block.
	Delivered, Evicted, Damaged uint64
}

// Stats returns the cursor's offsets and counters.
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

// Rename returns the cursor under another name, with the same position, backlog and
// stream. The old Cursor must not be used again.
func (c *Cursor) Rename(name string) (*Cursor, error) {
	r := c.ring
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	i := slices.Index(r.cursors, c)
	taken := slices.ContainsFunc(r.cursors, func(other *Cursor) bool { return other.name == name })
	if i < 0 || taken || len(cursorKey(name)) > boltfile.MaxKeySize {
		return nil, fmt.Errorf("cannot rename cursor %q to %q", c.name, name)
	}
	state := c.state
	state.name = name
	renamed := r.newCursor(state)
	renamed.durable = c.durable
	r.cursors[i] = renamed
	r.removed = append(r.removed, c.name)
	r.markCursorsChangedLocked()
	return renamed, nil
}

// Skip drops the cursor's backlog without counting it as lost. It is for a new consumer
// that wants only the readings from now on.
func (c *Cursor) Skip() {
	r := c.ring
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	h := r.head.Load()
	c.state.next, c.state.offset = h.next, h.offset(c.slot)
	c.state.backlog, c.state.holes = 0, 0
	r.markCursorsChangedLocked()
}

// End returns the offset that follows the last committed reading.
func (c *Cursor) End() Offset { return c.ring.head.Load().offset(c.slot) }
