package buffer

import "encoding/binary"

// head describes the ends of the ring. A published head is immutable.
type head struct {
	// next is the position of the next reading.
	next    position
	skipped skipCounts
	// tail is where a new cursor starts. Everything before it is delivered or evicted.
	tail position

	// counted and countedSkipped are like next and skipped, but leave out housekeeping and
	// start at 0 in every run. A commit adds their increase to each backlog.
	counted        uint64
	countedSkipped skipCounts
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
	f := fieldReader{rest: payload}
	h.next, h.tail = position(f.uvarint()), position(f.uvarint())
	h.skipped.parse(&f)
	return !f.bad
}
