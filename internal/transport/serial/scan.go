package serial

import (
	"slices"

	"github.com/tinyipfix/concentrator/internal/transport/stream"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Confidence says how likely it is that some bytes are a message from the line's meter.
type Confidence uint8

const (
	// Invalid means that the bytes cannot be such a message.
	Invalid Confidence = iota
	// Plausible means that nothing is wrong with the bytes, but little could be checked, as
	// with data that has no set headers.
	Plausible
	// Valid means that the bytes have a valid structure, which noise hardly ever has.
	Valid
)

const (
	// maxPrefixes is how many prefixes of recent messages a scanner remembers.
	maxPrefixes = 16
	// lookAhead is how many merely possible messages the scanner reads past to find a
	// certain boundary.
	lookAhead = 3
)

// prefix holds the leading bytes that messages of one kind share: the flags, the Length
// and the first set header.
type prefix [4]byte

// prefixOf reports false if b is too short to tell.
func prefixOf(b []byte) (p prefix, ok bool) {
	if len(b) < stream.LengthBytes {
		return p, false
	}
	copy(p[:], b[:stream.LengthBytes])
	h := stream.HeaderOf(b[0])
	if len(b) < h.Size()+tinyipfix.SetHeaderSize {
		return p, false
	}
	if h.Lookup != tinyipfix.LookupData { // With LookupData, values may follow the header directly.
		copy(p[stream.LengthBytes:], b[h.Size():])
	}
	return p, true
}

// scanner finds messages on a line that loses, adds and changes bytes.
//
// A message that has lost or gained bytes still looks whole, but it ends in the wrong
// place. So a message is accepted only once it is followed by silence or by the start of
// another message.
type scanner struct {
	classify func(message []byte) Confidence
	deliver  func(message []byte)
	// skip is called for each skipped byte. first is true if the byte before was not
	// skipped.
	skip func(b byte, first bool)

	// pending holds the bytes that are not decided yet. Apart from the last bytes fed, that
	// is less than lookAhead+2 messages.
	pending []byte
	// outOfSync says that the last byte was skipped, so pending may start within a message.
	outOfSync bool
	prefixes  []prefix
}

type decision uint8

const (
	undecided decision = iota
	accepted
	rejected
)

// feed scans more bytes from the line.
func (s *scanner) feed(b []byte) {
	s.pending = append(s.pending, b...)
	s.scan(false)
}

// flush is called when the line has gone silent. No message spans a silence, so all
// pending bytes are decided.
func (s *scanner) flush() {
	s.scan(true)
	s.outOfSync = false
}

func (s *scanner) scan(silent bool) {
	rest := s.pending
	for len(rest) > 0 {
		length, v := s.checkMessage(rest, silent)
		if v == undecided && !silent {
			break
		}
		if v == accepted {
			s.remember(rest)
			s.deliver(rest[:length])
			rest, s.outOfSync = rest[length:], false
		} else {
			s.skip(rest[0], !s.outOfSync)
			rest, s.outOfSync = rest[1:], true
		}
	}
	s.pending = append(s.pending[:0], rest...)
}

// checkMessage decides whether b starts with a message, and returns its length.
func (s *scanner) checkMessage(b []byte, silent bool) (int, decision) {
	length, likeness, whole := s.measure(b)
	if !whole {
		return 0, undecided
	}
	if likeness == Invalid || likeness == Plausible && s.outOfSync && !s.hasKnownPrefix(b) || s.endsWithMessage(b[:length]) {
		return 0, rejected
	}
	return length, s.checkEnd(b, length, silent, lookAhead)
}

// checkEnd decides from the bytes that follow whether a message ends at length. If they
// are only a possible message, it checks the end of that one, up to depth times.
func (s *scanner) checkEnd(b []byte, length int, silent bool, depth int) decision {
	own, _ := prefixOf(b[:length])
	after := b[length:]
	if next, ok := prefixOf(after); ok && next == own || s.hasKnownPrefix(after) || silent && len(after) == 0 {
		return accepted
	}
	nextLength, next, whole := s.measure(after)
	switch {
	case !whole:
		return undecided
	case next == Valid:
		return accepted
	case next == Plausible && depth > 0:
		return s.checkEnd(after, nextLength, silent, depth-1)
	}
	return rejected
}

// measure returns the length and the likeness of the message that b may start with.
// whole is false if it needs more bytes.
func (s *scanner) measure(b []byte) (length int, likeness Confidence, whole bool) {
	if len(b) < stream.LengthBytes {
		return 0, Invalid, false
	}
	length, err := stream.ByLength.Measure(b)
	switch {
	case err != nil, stream.HeaderOf(b[0]).Lookup.Reserved():
		return 0, Invalid, true
	case length > len(b):
		return 0, Invalid, false
	}
	return length, s.classify(b[:length]), true
}

// endsWithMessage reports whether the tail of a message is really another whole message,
// which happens to be as long as the part that was lost.
func (s *scanner) endsWithMessage(message []byte) bool {
	for i := 1; i+stream.LengthBytes < len(message); i++ {
		if tail := message[i:]; stream.LengthOf(tail) == len(tail) && s.hasKnownPrefix(tail) {
			return true
		}
	}
	return false
}

// hasKnownPrefix reports whether b starts as a recent message did.
func (s *scanner) hasKnownPrefix(b []byte) bool {
	p, ok := prefixOf(b)
	return ok && slices.Contains(s.prefixes, p)
}

func (s *scanner) remember(b []byte) {
	if p, ok := prefixOf(b); ok && !s.hasKnownPrefix(b) {
		s.prefixes = append(s.prefixes[max(len(s.prefixes)+1-maxPrefixes, 0):], p)
	}
}
