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

// Over all sessions, these bound the messages that wait for an earlier one, and
// the templates.
const (
	maxHeldBytes = 4 << 20
	maxTemplates = 1 << 14
)

// errBusy says that the sink has pushed back in the middle of a message. Taking
// the message again later is safe, as positions tell what is new.
var errBusy = errors.New("busy")

// session is the parent's end of one session.
type session struct {
	origin Origin
	hello  hello
	name   string
	born   uint64
	stream *stream
	heard  time.Time

	// next is the first message that is not taken, and stored the first that is
	// not stored.
	next, stored uint32
	held         map[uint32]numbered
	// partial holds the pieces so far of sets that are continued.
	partial            []byte
	busy, awaitsStored bool

	shapes map[shapeID]*shape.Shape
	at     position
	placed bool
}

type shapeID struct {
	page uint8
	id   tinyipfix.SetID
}

func heldCost(m numbered) int { return len(m.body) + 64 }

func (s *session) expects(sequence uint32) bool { return uint(distance(s.next, sequence)) <= window }

// knows also holds for a repeat, which may still ask for an answer. s may be nil.
func (s *session) knows(sequence uint32) bool {
	return s != nil && (s.expects(sequence) || uint(distance(sequence, s.next)) <= maxUnstored)
}

func (p *Parent) numbered(now time.Time, from Origin, m numbered, sink Sink) error {
	s, err := p.find(now, from, m.sequence)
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
		err = p.drain(s, sink)
	}
	if err != nil {
		return p.abort(s, m.sequence, err)
	}
	if m.request != noRequest {
		p.acknowledge(s, ackEchoesMessage, uint16(m.sequence))
	}
	return nil
}

// hold keeps a message that cannot be taken yet. Without room it is as if lost.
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

// drain takes the held messages whose turn has come.
func (p *Parent) drain(s *session, sink Sink) error {
	for m, ok := s.held[s.next]; ok; m, ok = s.held[s.next] {
		if err := p.take(s, m, sink); errors.Is(err, errBusy) {
			return nil
		} else if err != nil {
			return err
		}
		delete(s.held, m.sequence)
		p.heldBytes -= heldCost(m)
	}
	return nil
}

// take applies the message whose turn it is.
func (p *Parent) take(s *session, m numbered, sink Sink) error {
	sets := m.body
	if m.continued || len(s.partial) > 0 {
		if sets = slices.Concat(s.partial, m.body); len(sets) > tinyipfix.MaxMessageSize {
			return errors.New("continued sets are longer than a message")
		}
	}
	hasData := false
	if m.continued {
		s.partial = sets
	} else {
		at, placed := s.at, s.placed
		var err error
		hasData, err = p.apply(s, m.page, sets, sink)
		if s.busy = errors.Is(err, errBusy); err != nil {
			s.at, s.placed = at, placed
			return err
		}
		s.partial = nil
	}
	settled := s.stored == s.next && !hasData
	if s.next = (s.next + 1) & sequenceMask; settled {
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
			hasData, err = true, p.records(s, s.shapes[shapeID{page, set.ID}], set, sink)
		case set.ID == tinyipfix.TemplateSetID:
			err = p.learn(s, page, set)
		case set.ID == setPosition:
			s.at, _, s.placed = parseFixed[position](set.Body)
		case set.ID == setTrace:
			if t, ok := ParseTrace(set.Body); ok {
				sink.Trace(t)
			}
		}
	}
	return hasData, err
}

func (p *Parent) learn(s *session, page uint8, set tinyipfix.Set) error {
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
			// Every child can have a few, whatever the others have.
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

// records takes those records of a data set that the stream has not had.
func (p *Parent) records(s *session, recordShape *shape.Shape, set tinyipfix.Set, sink Sink) error {
	if recordShape == nil || !s.placed {
		return fmt.Errorf("data set %d came before its template or its position", set.ID)
	}
	size, stream := recordShape.RecordSize(), s.stream
	n, err := set.Count(size)
	// A record without a meter ID goes under one for the child as a whole.
	meter, arrival := reading.MeterID(max(uint32(s.hello.Stream), 1)), sink.Now()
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
				marked, stream.used, p.changed[stream.key] = true, p.clock, struct{}{}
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
			flags, length = flags|ackCut, room
		}
	}
	if s.busy {
		flags |= ackBusy
	}
	a := ack{Next: s.next, Unstored: uint16(min(distance(s.stored, s.next), maxUnstored)), Echo: echo, Flags: flags}
	send(p, s.origin.Peer, kindAck, a, bitmap[:length])
}
