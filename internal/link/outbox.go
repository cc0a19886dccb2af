package link

import (
	"errors"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
)

// maxTraces bounds the traces that wait to be sent.
const maxTraces = 64

// Store is the child's side of the buffer.
type Store interface {
	// Next and Offset work as those of a buffer.Reader that starts at the cursor. The
	// entries have their final times.
	Next() (buffer.Entry, bool)
	Offset() buffer.Offset
	// Confirm, Note, Find and Rewind work as those of a buffer.Cursor. After Rewind, Next
	// starts at the cursor again.
	Confirm(before buffer.Offset, note []byte)
	Note() []byte
	Find(from buffer.Offset) (buffer.Entry, bool)
	Rewind(to buffer.Offset) (readings uint64)
	// Durable returns where the cursor would be after a crash. Hurry asks for an early
	// commit, so that Durable catches up.
	Durable() buffer.Offset
	CommitEarly()
	// TooLarge reports a reading that no message can hold.
	TooLarge(buffer.Entry)
	// RolledBack reports a parent that has lost readings which it had stored.
	RolledBack(Rollback)
}

// progress says how far the cursor may move once a message is stored.
type progress struct {
	// before is the offset to confirm, and last the position after the message's last
	// reading.
	before buffer.Offset
	last   position
}

// outgoing is a numbered message that the parent has not taken.
type outgoing struct {
	body      []byte
	page      uint8
	continued bool
	records   int
	progress  progress

	// order numbers the message's last transmission among all those of the session. It is 0
	// before the first.
	order      uint64
	sentAt     time.Time
	held, lost bool
	// resends counts the retransmissions made while this message was the first in the queue.
	resends int
}

// outbox turns the store's readings into numbered messages.
type outbox struct {
	store    Store
	instance buffer.Run
	size     int
	maxDelay time.Duration
	packer   *aggregate.Packer

	queue  []outgoing
	spare  [][]byte
	traces []Trace

	// startOffset is the cursor when the session started, and stored is what the parent had
	// stored then.
	startOffset buffer.Offset
	stored      position

	peeked    buffer.Entry
	hasPeeked bool
	// expected is the position that the parent will give the next record. It is valid once
	// hasPosition is set.
	expected    position
	hasPosition bool
	// packed is the offset before which every reading is in the packer or in the queue.
	packed buffer.Offset
	// flushAt is when the partly filled packet must be sent.
	flushAt time.Time
	// runs holds the start of the current run, and of each run that is past the durable
	// cursor.
	runs         []position
	awaitsCommit bool
}

func (o *outbox) init(store Store, instance buffer.Run, size int, maxDelay time.Duration) {
	*o = outbox{store: store, instance: instance, size: size, maxDelay: maxDelay}
	options := aggregate.PackerOptions{Size: size, Reserve: headerSize, Ordered: true}
	o.packer = aggregate.NewPacker(options, func(p aggregate.Packet) {
		o.push(p.Bytes[headerSize:], uint8(p.Session), p.Records)
	})
}

// push queues sets, and splits them over several messages if one cannot hold them. Only
// a message with records moves the cursor.
func (o *outbox) push(sets []byte, page uint8, records int) {
	for piece := range slices.Chunk(sets, o.size-headerSize) {
		var body []byte
		if n := len(o.spare); n > 0 {
			body, o.spare = o.spare[n-1], o.spare[:n-1]
		}
		o.queue = append(o.queue, outgoing{body: append(body[:0], piece...), page: page, continued: true})
	}
	last := &o.queue[len(o.queue)-1]
	last.continued, last.records = false, records
	if records > 0 {
		last.progress = progress{o.packed, o.expected}
	}
}

// pop removes the first n messages.
func (o *outbox) pop(n int) {
	for _, m := range o.queue[:n] {
		o.spare = append(o.spare, m.body)
	}
	o.queue = slices.Delete(o.queue, 0, n)
}

// peek finds the next reading that the parent is not known to have.
func (o *outbox) peek() bool {
	for !o.hasPeeked {
		e, ok := o.store.Next()
		switch {
		case !ok:
			return false
		case e.Run == o.stored.Run && e.Offset < o.stored.Offset:
			o.packed = e.Offset + 1
		default:
			o.peeked, o.hasPeeked = e, true
		}
	}
	return true
}

// begin starts at the cursor, and skips the readings that the parent already has.
func (o *outbox) begin(stored position) progress {
	o.startOffset = o.store.Offset()
	o.packed = o.store.Offset()
	o.stored = stored
	o.peek()
	if o.packed == o.startOffset {
		return progress{before: o.packed}
	}
	return progress{o.packed, position{stored.Run, o.packed}}
}

// fill queues at least one more message if there is anything to send now.
func (o *outbox) fill(now time.Time, readings bool) {
	for before := len(o.queue); len(o.queue) == before; {
		switch {
		case len(o.traces) > 0:
			o.push(appendSet(nil, setTrace, o.traces[0]), 0, 0)
			o.traces = slices.Delete(o.traces, 0, 1)
		case !readings:
			return
		case !o.peek():
			o.packed = o.store.Offset()
			if o.packer.Full() || !now.Before(o.flushAt) {
				o.packer.Flush()
			}
			return
		case !o.add(o.peeked):
			return
		}
	}
}

// add packs the peeked reading, or reports false if it has to wait.
func (o *outbox) add(e buffer.Entry) bool {
	at := position{e.Run, e.Offset}
	jumps := !o.hasPosition || at != o.expected
	if jumps {
		o.packer.Flush()
		if !o.enterRun(at) {
			return false
		}
	}
	held := o.packer.Len()
	err := o.packer.Add(e.Reading)
	if errors.Is(err, aggregate.ErrTemplateIDs) {
		// Messages are taken in order, so an ID can safely get a new meaning.
		o.packer.Flush()
		o.packer.Forget()
		return true
	}
	o.hasPeeked = false
	o.packed = e.Offset + 1
	if err != nil {
		o.store.TooLarge(e)
		return true
	}
	if jumps { // The reading is alone in the packer, so the position goes ahead of it.
		o.push(appendSet(nil, setPosition, at), 0, 0)
	}
	o.expected, o.hasPosition = position{e.Run, e.Offset + 1}, true
	if due := e.Arrived.Add(o.maxDelay); o.packer.Len() != held+1 || held == 0 || due.Before(o.flushAt) {
		o.flushAt = due
	}
	return true
}

// enterRun reports whether a reading of this run may be sent now. A parent remembers
// only rememberedRuns runs, and must not forget one that a crash would make the child
// send again. So the child may have to wait for its own commit.
func (o *outbox) enterRun(at position) bool {
	if n := len(o.runs); n > 0 && o.runs[n-1].Run == at.Run {
		return true
	}
	durable := o.store.Durable()
	o.runs = slices.DeleteFunc(o.runs, func(start position) bool { return start.Offset < durable })
	// If an earlier session's progress is not durable yet, it is unknown how many runs that
	// session started. Two runs are safe even then: the one that the parent already has, and
	// the instance's, which no other follows.
	unknown := durable < o.startOffset && at.Run != o.stored.Run && at.Run != o.instance
	o.awaitsCommit = unknown || len(o.runs) >= maxRunsAhead
	if o.awaitsCommit {
		o.store.CommitEarly()
		return false
	}
	o.runs = append(o.runs, at)
	return true
}
