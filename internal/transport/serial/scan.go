package serial

import (
	"slices"

	"github.com/tinyipfix/concentrator/internal/transport/stream"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Likeness is how much some bytes look like a message of the meter on a line.
type Likeness uint8

const (
	// Unlike bytes are no such message.
	Unlike Likeness = iota
	// Possible bytes have little that could be checked, as data without set headers.
	Possible
	// Sound bytes have a structure that noise hardly ever has.
	Sound
)

const (
	// rememberedOpenings is how many kinds of message a scanner knows by their start.
	rememberedOpenings = 16
	// lookAhead is how many possible messages may lie before a sure boundary.
	lookAhead = 3
)

// opening is the part of a message's start that is the same in others of its
// kind: the flags, the Length and the first set header.
type opening [4]byte

// openingOf reports false if b is too short to tell.
func openingOf(b []byte) (o opening, ok bool) {
	if len(b) < stream.LengthBytes {
		return o, false
	}
	copy(o[:], b[:stream.LengthBytes])
	h := stream.HeaderOf(b[0])
	if len(b) < h.Size()+tinyipfix.SetHeaderSize {
		return o, false
	}
	if h.Lookup != tinyipfix.LookupData { // There, values may follow the header.
		copy(o[stream.LengthBytes:], b[h.Size():])
	}
	return o, true
}

// scanner finds messages on a line that loses, adds and changes bytes.
//
// A message that has lost or gained bytes still looks whole, but then it ends in
// the wrong place. So a message is believed only once what follows it is known
// too: silence, or the start of another message.
type scanner struct {
	judge   func(message []byte) Likeness
	deliver func(message []byte)
	// skip is told of each byte passed over, and whether a run of them begins.
	skip func(b byte, first bool)

	// pending holds under lookAhead+2 messages beside the last bytes fed.
	pending []byte
	// lost says that the last byte was skipped, so pending may start anywhere.
	lost     bool
	openings []opening
}

type verdict uint8

const (
	undecided verdict = iota
	believed
	doubted
)

// feed takes bytes from the line.
func (s *scanner) feed(b []byte) {
	s.pending = append(s.pending, b...)
	s.scan(false)
}

// pause takes a silence, which no message spans.
func (s *scanner) pause() {
	s.scan(true)
	s.lost = false
}

func (s *scanner) scan(silent bool) {
	rest := s.pending
	for len(rest) > 0 {
		length, v := s.weigh(rest, silent)
		if v == undecided && !silent {
			break
		}
		if v == believed {
			s.remember(rest)
			s.deliver(rest[:length])
			rest, s.lost = rest[length:], false
		} else {
			s.skip(rest[0], !s.lost)
			rest, s.lost = rest[1:], true
		}
	}
	s.pending = append(s.pending[:0], rest...)
}

// weigh decides on the message that b may start with.
func (s *scanner) weigh(b []byte, silent bool) (int, verdict) {
	length, likeness, whole := s.look(b)
	if !whole {
		return 0, undecided
	}
	if likeness == Unlike || likeness == Possible && s.lost && !s.knows(b) || s.swallows(b[:length]) {
		return 0, doubted
	}
	return length, s.weighEnd(b, length, silent, lookAhead)
}

// weighEnd decides whether a message ends at length, by what follows. Where that
// is only a possible message, its own end must tell.
func (s *scanner) weighEnd(b []byte, length int, silent bool, further int) verdict {
	own, _ := openingOf(b[:length])
	after := b[length:]
	if next, ok := openingOf(after); ok && next == own || s.knows(after) || silent && len(after) == 0 {
		return believed
	}
	switch length, next, whole := s.look(after); {
	case !whole:
		return undecided
	case next == Sound:
		return believed
	case next == Possible && further > 0:
		return s.weighEnd(after, length, silent, further-1)
	}
	return doubted
}

// look reports false if it needs more of the message that b may start with.
func (s *scanner) look(b []byte) (length int, likeness Likeness, whole bool) {
	if len(b) < stream.LengthBytes {
		return 0, Unlike, false
	}
	length, err := stream.ByLength.Measure(b)
	switch {
	case err != nil, stream.HeaderOf(b[0]).Lookup.Reserved():
		return 0, Unlike, true
	case length > len(b):
		return 0, Unlike, false
	}
	return length, s.judge(b[:length]), true
}

// swallows reports whether the end of a message is really a whole other one,
// which happened to be as long as the part that was lost.
func (s *scanner) swallows(message []byte) bool {
	for i := 1; i+stream.LengthBytes < len(message); i++ {
		if tail := message[i:]; stream.LengthOf(tail) == len(tail) && s.knows(tail) {
			return true
		}
	}
	return false
}

// knows reports whether b starts as a recent message did.
func (s *scanner) knows(b []byte) bool {
	o, ok := openingOf(b)
	return ok && slices.Contains(s.openings, o)
}

func (s *scanner) remember(b []byte) {
	if o, ok := openingOf(b); ok && !s.knows(b) {
		s.openings = append(s.openings[max(len(s.openings)+1-rememberedOpenings, 0):], o)
	}
}
