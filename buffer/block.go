package buffer

import (
	"encoding/binary"
	"math/bits"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/reading"
)

// A block holds consecutive readings of one run. Its key is the position of the
// first, and its payload is
//
//	run(4) count(2) skips group...
//
// A group is up to eight readings that share all but meter and value:
//
//	tag(1) [layout number] [context] [time delta] (meter(4) value)...
//
// docs/internals/buffer.md has the details.
const (
	// blockSize makes two blocks fill a page. bbolt leaves at least two values
	// in a leaf and three in the last, so smaller blocks would leave pages part
	// empty, and larger ones would make every commit write more.
	blockSize = (pageSize-boltfile.PageHeaderSize)/2 - boltfile.ElementSize - 8 - boltfile.RecordHeaderSize

	meterSize = 4

	tagLayout    = 0x80
	tagContext   = 0x40
	tagTimeShift = 3
	timeFollows  = 7
	maxGroup     = 8

	contextHousekeeping = 0x01
	contextSkip         = 0x02
	contextClock        = 0x04
	contextNewClock     = 0x08
)

// position numbers all readings that the ring has ever held, whichever cursors they are
// for.
type position uint64

func (p position) key() []byte { return binary.BigEndian.AppendUint64(nil, uint64(p)) }

// skipCounts holds, for each cursor slot, how many readings so far were not for it. A
// reading's Offset is its position minus that count.
type skipCounts [MaxCursors]uint64

func (s *skipCounts) add(skip Audience) {
	for ; skip != 0; skip &= skip - 1 {
		s[bits.TrailingZeros64(uint64(skip))]++
	}
}

func (s *skipCounts) append(dst []byte) []byte {
	at := len(dst)
	dst = append(dst, 0)
	for slot, n := range s {
		if n != 0 {
			dst[at]++
			dst = binary.AppendUvarint(append(dst, byte(slot)), n)
		}
	}
	return dst
}

func (s *skipCounts) parse(f *fieldReader) {
	*s = skipCounts{}
	for range f.fixed(1) {
		slot := f.fixed(1)
		s[slot%MaxCursors] = f.uvarint()
	}
}

// group is what consecutive readings can share.
type group struct {
	layout layoutNumber
	route  Route
	time   reading.Time
}

// blockWriter builds one block.
type blockWriter struct {
	first position
	data  []byte
	count int
	last  group
	clock reading.Clock // The last clock that was written in full.
	tagAt int           // Where in data the tag of the last group is.
}

func (w *blockWriter) start(run Run, first position, skipped *skipCounts) {
	data := binary.BigEndian.AppendUint32(make([]byte, 0, blockSize), uint32(run))
	*w = blockWriter{first: first, data: skipped.append(append(data, 0, 0))}
}

// add appends a reading, or reports false if the block is full. An empty block
// takes any reading.
func (w *blockWriter) add(g group, meter reading.MeterID, value []byte) bool {
	var scratch [48]byte
	var header []byte
	if w.count == 0 || g != w.last || w.data[w.tagAt]%maxGroup == maxGroup-1 {
		header = w.appendGroupHeader(scratch[:0], g)
	}
	if w.count > 0 && len(w.data)+len(header)+meterSize+len(value) > blockSize {
		return false
	}
	if header == nil {
		w.data[w.tagAt]++
	} else {
		w.tagAt = len(w.data)
		w.last = g
		w.data = append(w.data, header...)
		if g.time.Clock != (reading.Clock{}) {
			w.clock = g.time.Clock
		}
	}
	w.data = append(binary.BigEndian.AppendUint32(w.data, uint32(meter)), value...)
	w.count++
	binary.BigEndian.PutUint16(w.data[boltfile.BlockCountOffset:], uint16(w.count))
	return true
}

func (w *blockWriter) appendGroupHeader(dst []byte, g group) []byte {
	dst = append(dst, 0)
	if g.layout != w.last.layout {
		dst[0] |= tagLayout
		dst = binary.AppendUvarint(dst, uint64(g.layout))
	}
	if g.route != w.last.route || g.time.Clock != w.last.time.Clock {
		dst[0] |= tagContext
		flags := len(dst)
		dst = append(dst, 0)
		if g.route.Housekeeping {
			dst[flags] |= contextHousekeeping
		}
		if g.route.Skip != 0 {
			dst[flags] |= contextSkip
			dst = binary.AppendUvarint(dst, uint64(g.route.Skip))
		}
		if clock := g.time.Clock; clock != (reading.Clock{}) {
			dst[flags] |= contextClock
			if clock != w.clock {
				dst[flags] |= contextNewClock
				dst = binary.AppendVarint(binary.BigEndian.AppendUint32(dst, clock.Boot), clock.Epoch)
			}
		}
	}
	if delta := int64(g.time.Unix) - int64(w.last.time.Unix); delta >= 0 && delta < timeFollows {
		dst[0] |= byte(delta) << tagTimeShift
	} else {
		dst[0] |= timeFollows << tagTimeShift
		dst = binary.AppendVarint(dst, delta)
	}
	return dst
}

// blockReader walks the readings of one block. The zero value is at its end.
type blockReader struct {
	run       Run
	next, end position
	skipped   skipCounts // As of next.

	in      fieldReader
	layouts *layoutTable
	layout  *reading.Layout
	group   group
	clock   reading.Clock
	left    int // How many readings of the group are unread.
}

// open starts reading a stored block without copying it. It reports false if the block is
// damaged.
func (b *blockReader) open(key, stored []byte, layouts *layoutTable) bool {
	payload, ok := boltfile.DecodeRecord(boltfile.TableBlocks, key, stored)
	if !ok || len(key) != 8 {
		*b = blockReader{}
		return false
	}
	return b.start(position(binary.BigEndian.Uint64(key)), payload, layouts)
}

func (b *blockReader) start(first position, payload []byte, layouts *layoutTable) bool {
	*b = blockReader{layouts: layouts, in: fieldReader{rest: payload}, next: first}
	b.run = Run(b.in.fixed(4))
	b.end = b.next + position(b.in.fixed(2))
	b.skipped.parse(&b.in)
	return !b.in.bad
}

// readAll reads the rest of the block, and calls visit after each reading. It reports
// whether every reading was valid, visit always returned true, and no bytes were left.
func (b *blockReader) readAll(visit func(at position) bool) bool {
	for b.next < b.end {
		_, ok := b.read()
		if !ok || !visit(b.next-1) {
			return false
		}
	}
	return len(b.in.rest) == 0
}

// read returns the reading at b.next, whose route is then in b.group.route. It reports
// false at the end of the block, and from the first malformed reading on.
func (b *blockReader) read() (reading.Reading, bool) {
	if b.next >= b.end {
		return reading.Reading{}, false
	}
	if b.left == 0 {
		if ok := b.readGroupHeader(); !ok {
			return reading.Reading{}, false
		}
	}
	r := reading.Reading{Meter: reading.MeterID(b.in.fixed(meterSize)), Time: b.group.time, Layout: b.layout}
	r.Value = b.in.bytes(b.layout.Size())
	if b.in.bad {
		return reading.Reading{}, false
	}
	b.left--
	b.next++
	b.skipped.add(b.group.route.Skip)
	return r, true
}

func (b *blockReader) readGroupHeader() bool {
	tag := b.in.fixed(1)
	if tag&tagLayout != 0 {
		b.group.layout = layoutNumber(b.in.uvarint())
		b.layout = b.layouts.byNumber(b.group.layout)
	}
	if tag&tagContext != 0 {
		flags := b.in.fixed(1)
		b.group.route = Route{Housekeeping: flags&contextHousekeeping != 0}
		b.group.time.Clock = reading.Clock{}
		if flags&contextSkip != 0 {
			b.group.route.Skip = Audience(b.in.uvarint())
		}
		if flags&contextNewClock != 0 {
			b.clock = reading.Clock{Boot: b.in.fixed(4), Epoch: b.in.varint()}
		}
		if flags&contextClock != 0 {
			b.group.time.Clock = b.clock
		}
	}
	delta := int64(tag >> tagTimeShift & timeFollows)
	if delta == timeFollows {
		delta = b.in.varint()
	}
	b.group.time.Unix += uint32(delta)
	if b.in.bad || b.layout == nil {
		b.in.bad = true
		return false
	}
	b.left = int(tag%maxGroup) + 1
	return true
}
