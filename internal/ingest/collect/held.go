package collect

import (
	"bytes"
	"cmp"
	"container/list"
	"encoding/binary"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	heldTable buffer.Table = 'h'
	// maxHeldPerSender keeps one sender from evicting the held data of the others.
	maxHeldPerSender = 256
	// heldOverhead is about what a held message costs beside its bytes.
	heldOverhead = 96
)

// heldMessage is data that waits for its template.
type heldMessage struct {
	number uint64
	// firstNumber is the number under which the message was first held. It keeps the order of
	// arrival when the message, or a part of it, is held again.
	firstNumber uint64
	sender      Sender
	arrival     Arrival
	// observed says that the message was already checked for being a duplicate
	// and for its sequence number.
	observed bool
	data     []byte
	element  *list.Element
}

func (m *heldMessage) key() []byte { return binary.BigEndian.AppendUint64(nil, m.number) }

func (m *heldMessage) cost() buffer.Size { return buffer.Size(len(m.data) + heldOverhead) }

func byFirstNumber(a, b *heldMessage) int { return cmp.Compare(a.firstNumber, b.firstNumber) }

// heldRecord is the fixed part of a stored message. The sender and the data follow.
type heldRecord struct {
	FirstNumber  uint64
	UnixMilli    int64
	Time         reading.Time
	Observed     bool
	Stream       bool
	SenderLength uint8
	Connection   uint64
}

func (m *heldMessage) encode() []byte {
	sender := m.sender.String()
	fixed := heldRecord{
		FirstNumber: m.firstNumber, UnixMilli: m.arrival.At.UnixMilli(), Time: m.arrival.Time, Observed: m.observed,
		Stream: m.arrival.Stream, SenderLength: uint8(len(sender)), Connection: m.arrival.Connection.number(),
	}
	dst, _ := binary.Append(nil, binary.BigEndian, fixed) // The type is of fixed size.
	return append(append(dst, sender...), m.data...)
}

func decodeHeld(key, value []byte) (*heldMessage, bool) {
	var fixed heldRecord
	n, err := binary.Decode(value, binary.BigEndian, &fixed)
	end := n + int(fixed.SenderLength)
	if err != nil || len(key) != 8 || len(value) < end {
		return nil, false
	}
	sender, ok := ParseSender(string(value[n:end]))
	return &heldMessage{
		number: binary.BigEndian.Uint64(key), firstNumber: fixed.FirstNumber, sender: sender,
		observed: fixed.Observed, data: bytes.Clone(value[end:]),
		arrival: Arrival{
			At: time.UnixMilli(fixed.UnixMilli), Time: fixed.Time, Stream: fixed.Stream,
			Connection: connectionWithID(fixed.Connection),
		},
	}, ok
}

// heldStore keeps the held messages, in memory and in the buffer.
type heldStore struct {
	all         list.List // Of *heldMessage, the oldest first.
	bySender    map[Sender][]*heldMessage
	last        uint64
	used, limit buffer.Size
}

func (s *heldStore) load(b *buffer.Batch) error {
	var messages []*heldMessage
	err := b.Each(heldTable, func(key, value []byte) {
		if m, ok := decodeHeld(key, value); ok {
			messages = append(messages, m)
		}
	})
	order.Sort(messages, func(a, b *heldMessage) int { return cmp.Compare(a.number, b.number) })
	for _, m := range messages {
		s.link(m)
	}
	return err
}

func (s *heldStore) link(m *heldMessage) {
	m.element = s.all.PushBack(m)
	s.bySender[m.sender] = append(s.bySender[m.sender], m)
	s.used += m.cost()
	s.last = m.number
}

// add holds a message, and calls evicted for each message that it evicts to make room.
func (s *heldStore) add(b *buffer.Batch, m *heldMessage, evicted func(Sender)) {
	m.number = s.last + 1
	m.firstNumber = cmp.Or(m.firstNumber, m.number)
	s.link(m)
	b.Put(heldTable, m.key(), m.encode())
	if own := s.bySender[m.sender]; len(own) > maxHeldPerSender {
		s.remove(b, slices.MinFunc(own, byFirstNumber))
		evicted(m.sender)
	}
	for s.used > s.limit {
		oldest, _ := s.all.Front().Value.(*heldMessage)
		s.remove(b, oldest)
		evicted(oldest.sender)
	}
}

func (s *heldStore) remove(b *buffer.Batch, m *heldMessage) {
	s.all.Remove(m.element)
	s.used -= m.cost()
	b.Delete(heldTable, m.key())
	rest := slices.DeleteFunc(s.bySender[m.sender], func(other *heldMessage) bool { return other == m })
	if len(rest) > 0 {
		s.bySender[m.sender] = rest
	} else {
		delete(s.bySender, m.sender)
	}
}

// take removes and returns a sender's messages that are ready, in order.
func (s *heldStore) take(b *buffer.Batch, sender Sender, ready func(*heldMessage) bool) []*heldMessage {
	var taken []*heldMessage
	for _, m := range s.bySender[sender] {
		if ready(m) {
			taken = append(taken, m)
		}
	}
	for _, m := range taken {
		s.remove(b, m)
	}
	slices.SortStableFunc(taken, byFirstNumber)
	return taken
}

// move gives one sender's messages to another.
func (s *heldStore) move(b *buffer.Batch, from, to Sender) {
	for _, m := range s.bySender[from] {
		m.sender = to
		b.Put(heldTable, m.key(), m.encode())
		s.bySender[to] = append(s.bySender[to], m)
	}
	delete(s.bySender, from)
}
