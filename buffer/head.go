package buffer

import (
	"encoding/binary"
	"time"
)

// head describes the ends of the ring. A published head is immutable.
type head struct {
	// next is the position of the next reading.
	next    position
	skipped skips
	// tail is where a new cursor starts: all before it is delivered or gone.
	tail position

	// counted and countedSkipped leave out housekeeping, and start at 0 in
	// every run. Backlogs grow by their differences.
	counted        uint64
	countedSkipped skips
}

func (h *head) add(route Route) {
	h.next++
	h.skipped.add(route.Skip)
	if !route.Housekeeping {
		h.counted++
		h.countedSkipped.add(route.Skip)
	}
}

func (h *head) offset(slot uint8) Offset { return Offset(uint64(h.next) - h.skipped[slot]) }

func (h *head) countedFor(slot uint8) uint64 { return h.counted - h.countedSkipped[slot] }

func (h *head) encode() []byte {
	dst := binary.AppendUvarint(nil, uint64(h.next))
	return h.skipped.append(binary.AppendUvarint(dst, uint64(h.tail)))
}

func (h *head) decode(payload []byte) bool {
	f := fields{rest: payload}
	h.next, h.tail = position(f.uvarint()), position(f.uvarint())
	h.skipped.parse(&f)
	return !f.bad
}

// arrival says when the readings of one commit began to arrive.
type arrival struct {
	first, end position
	at         time.Time
}

// arrivals remembers the last commits. A reader that is further behind has
// full packets to send anyway.
type arrivals struct {
	list [64]arrival
	n    uint
}

func (a *arrivals) add(v arrival) {
	a.list[a.n%uint(len(a.list))] = v
	a.n++
}

// find returns the span that holds p. One that is forgotten has the zero time.
func (a *arrivals) find(p position, h *head) arrival {
	forgotten := arrival{first: p, end: h.next}
	for i := range a.list {
		switch v := &a.list[i]; {
		case p >= v.first && p < v.end:
			return *v
		case v.first > p:
			forgotten.end = min(forgotten.end, v.first)
		}
	}
	return forgotten
}
