package link

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/shape"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// These limit, over all sessions, the bytes of held messages and the number of
// templates.
const (
	maxHeldBytes = 4 << 20
	maxTemplates = 1 << 14
)

// errBusy means that the sink applied backpressure in the middle of a message. It is
// safe to take the message again later, because positions show which records are new.
var errBusy = errors.New("busy")

// session is the parent's end of one session.
type session struct {
	origin   Origin
	hello    hello
	name     string
	created  uint64
	stream   *stream
	lastSeen time.Time

	// next is the first message that is not taken, and stored the first that is
	// not stored.
	next, stored uint32
	held         map[uint32]numbered
	// partial holds the pieces received so far of sets that span several messages.
	partial            []byte
	busy, awaitsStored bool

	shapes      map[shapeID]*shape.Shape
	at          position
	hasPosition bool
}

type shapeID struct {
	page uint8
	id   tinyipfix.SetID
}

func heldCost(m numbered) int { return len(m.body) + 64 }

func (s *session) expects(sequence uint32) bool { return uint(distance(s.next, sequence)) <= window }

// recognises reports whether a sequence number is in the window, or is that of a
// duplicate, which may still need an acknowledgement. s may be nil.
func (s *session) recognises(sequence uint32) bool {
	return s != nil && (s.expects(sequence) || uint(distance(sequence, s.next)) <= maxUnstored)
}

func (p *Parent) handleNumbered(now time.Time, from Origin, m numbered, sink Sink) error {
	s, err := p.findSession(now, from, m.sequence)
	if err != nil {
		return err
	}
	if _, have := s.held[m.sequence]; !have && s.expects(m.sequence) {
		err = errBusy
		if m.sequence == s.next {
			err = p.take(s, m, sink)
		}
		if errors.Is(err, errBusy) {
			p.hold(s, m)
			err = nil
		}
		s.awaitsStored = m.request == requestStored
	}
	if err == nil {
		err = p.takeHeld(s, sink)
	}
	if err != nil {
		return p.abort(s, m.sequence, err)
	}
	if m.request != noRequest {
		p.acknowledge(s, ackEchoesMessage, uint16(m.sequence))
	}
	return nil
}

// hold keeps a message that cannot be taken yet. At the memory limit it drops the
// message, and the child sends it again.
func (p *Parent) hold(s *session, m numbered) {
	if p.heldBytes+heldCost(m) > maxHeldBytes && m.sequence != s.next {
		return
	}
	if s.held == nil {
		s.held = map[uint32]numbered{}
	}
	m.body = bytes.Clone(m.body)
	s.held[m.sequence] = m
	p.heldBytes += heldCost(m)
}

// takeHeld takes the held messages that are now next in sequence.
func (p *Parent) takeHeld(s *session, sink Sink) error {
	for m, ok := s.held[s.next]; ok; m, ok = s.held[s.next] {
		err := p.take(s, m, sink)
		if errors.Is(err, errBusy) {
			return nil
		}
		if err != nil {
			return err
		}
		delete(s.held, m.sequence)
		p.heldBytes -= heldCost(m)
	}
	return nil
}

// take applies the message that is next in sequence.
func (p *Parent) take(s *session, m numbered, sink Sink) error {
	sets := m.body
	if m.continued || len(s.partial) > 0 {
		sets = slices.Concat(s.partial, m.body)
		if len(sets) > tinyipfix.MaxMessageSize {
			return errors.New("continued sets are longer than a message")
		}
	}
	hasData := false
	if m.continued {
		s.partial = sets
	} else {
		at, hasPosition := s.at, s.hasPosition
		var err error
		hasData, err = p.apply(s, m.page, sets, sink)
		s.busy = errors.Is(err, errBusy)
		if err != nil {
			s.at, s.hasPosition = at, hasPosition
			return err
		}
		s.partial = nil
	}
	nothingToCommit := s.stored == s.next && !hasData
	s.next = (s.next + 1) & sequenceMask
	if nothingToCommit {
		s.stored = s.next
	} else {
		p.unsaved[s] = struct{}{}
		sink.Commit(false)
	}
	return nil
}

func (p *Parent) apply(s *session, page uint8, body []byte, sink Sink) (hasData bool, err error) {
	sets, err := tinyipfix.Message{Body: body}.Sets(tinyipfix.Standard)
	for set, ok := sets.Next(); ok && err == nil; set, ok = sets.Next() {
		switch {
		case set.ID >= tinyipfix.MinTemplateID:
			hasData = true
			err = p.takeRecords(s, s.shapes[shapeID{page, set.ID}], set, sink)
		case set.ID == tinyipfix.TemplateSetID:
			err = p.addTemplates(s, page, set)
		case set.ID == setPosition:
			s.at, _, s.hasPosition = parseFixed[position](set.Body)
		case set.ID == setTrace:
			if t, ok := ParseTrace(set.Body); ok {
				sink.Trace(t)
			}
		}
	}
	return hasData, err
}

func (p *Parent) addTemplates(s *session, page uint8, set tinyipfix.Set) error {
	templates, err := set.Templates(tinyipfix.Standard)
	if err != nil {
		return err
	}
	for _, t := range templates {
		recordShape, err := shape.ForChild(t)
		if err != nil {
			return err
		}
		id := shapeID{page, t.ID}
		if s.shapes[id] == nil {
			// Each session may have 16 templates even when the total is at its limit.
			if p.templates >= maxTemplates && len(s.shapes) >= 16 {
				return fmt.Errorf("the children have more than %d templates", maxTemplates)
			}
			p.templates++
		}
		if s.shapes == nil {
			s.shapes = map[shapeID]*shape.Shape{}
		}
		s.shapes[id] = recordShape
	}
	return nil
}

// takeRecords stages the records of a data set, except for duplicates.
func (p *Parent) takeRecords(s *session, recordShape *shape.Shape, set tinyipfix.Set, sink Sink) error {
	if recordShape == nil || !s.hasPosition {
		return fmt.Errorf("data set %d came before its template or its position", set.ID)
	}
	size := recordShape.RecordSize()
	stream := s.stream
	n, err := set.Count(size)
	// A record without a meter ID gets one that stands for the child as a whole.
	meter := reading.MeterID(max(uint32(s.hello.Stream), 1))
	arrival := sink.Now()
	marked := false
	for i := range n {
		if s.at.Offset < offsetIn(stream.taken, s.at.Run) {
			if !s.busy {
				stream.duplicates++
			}
		} else {
			if !sink.Take(recordShape.Reading(set.Body[i*size:(i+1)*size], meter, arrival), s.origin) {
				return errBusy
			}
			stream.advance(s.at)
			stream.readings++
			if !marked {
				p.clock++
				marked = true
				stream.lastUsed = p.clock
				p.changed[stream.key] = struct{}{}
			}
		}
		s.at.Offset++
	}
	return err
}

func (p *Parent) acknowledge(s *session, flags uint8, echo uint16) {
	var bitmap [window/8 + 1]byte
	length, room := 0, int(max(s.hello.Room, MinSize))-ackSize
	for sequence := range s.held {
		if i := distance(s.next, sequence); i/8 < room {
			bitmap[i/8] |= 0x80 >> (i % 8)
			length = max(length, i/8+1)
		} else {
			flags, length = flags|ackTruncated, room
		}
	}
	if s.busy {
		flags |= ackBusy
	}
	a := ack{Next: s.next, Unstored: uint16(min(distance(s.stored, s.next), maxUnstored)), Echo: echo, Flags: flags}
	send(p, s.origin.Peer, kindAck, a, bitmap[:length])
}
