package buffer

import (
	"errors"
	"fmt"

	"github.com/tinyipfix/concentrator/reading"
)

// MoveBacklog copies the ring's unconfirmed readings, committed or not, into another ring,
// for the cursors of the same names. If one file is a copy of the other, it skips the
// readings that both have. It does not copy the caller's tables. It is daemon plumbing,
// for when Location returns Replaced.
//
// It calls commit to commit the other ring, as often as needed. Nothing else may use
// either ring meanwhile, and r must be closed afterwards. If the move succeeds and a mount
// has hidden r's file, that file is deleted.
func (r *Ring) MoveBacklog(to *Ring, commit func() error) (moved uint64, err error) {
	m := &move{to: to, toHead: to.head.Load(), commit: commit}
	r.cursorMu.Lock()
	h := r.head.Load()
	states := r.statesLocked()
	m.next = r.tailLocked()
	r.cursorMu.Unlock()
	if err := m.matchCursors(states); err != nil {
		return 0, err
	}

	reader := Reader{cursor: &Cursor{ring: r}, next: m.next}
	for m.err == nil && reader.load(h) {
		m.block(&reader.block)
		reader.next = reader.block.end
	}
	var staged []block
	r.Stage(func(b *Batch) { staged = b.snapshot().blocks })
	for _, b := range staged {
		reader.block.start(b.first, b.data, r.layouts)
		m.block(&reader.block)
	}
	if m.err == nil {
		m.err = commit()
	}
	if err := errors.Join(reader.err, m.err); err != nil {
		return m.count, fmt.Errorf("moving the backlog: %w", err)
	}
	r.removeHidden(r.file)
	return m.count, nil
}

// move is one call of MoveBacklog.
type move struct {
	to *Ring
	// toHead is the head of that ring before the move.
	toHead *head
	commit func() error

	// allCursors is the cursors of the new ring, and pairs lists those that the old one
	// has too.
	allCursors Audience
	pairs      []cursorPair
	// hadCursors is false if the old ring had no cursors. Its readings then go to all.
	hadCursors bool

	// next is the first position of the old ring that has not been handled yet.
	next  position
	count uint64
	err   error
}

type cursorPair struct {
	from cursorState
	to   Audience
}

func (m *move) matchCursors(states []cursorState) error {
	m.hadCursors = len(states) > 0
	for _, s := range states {
		c, err := m.to.Cursor(s.name)
		if err != nil {
			return err
		}
		m.pairs = append(m.pairs, cursorPair{s, c.Audience()})
	}
	for _, c := range m.to.Cursors() {
		m.allCursors |= c.Audience()
	}
	return nil
}

// block moves the unconfirmed readings of one block.
func (m *move) block(b *blockReader) {
	m.next = max(m.next, m.copiedUntil(b))
	for at := b.next; m.err == nil; at++ {
		rd, ok := b.read()
		if !ok {
			return
		}
		if at < m.next {
			continue
		}
		m.next = at + 1
		if route, waiting := m.route(at, b.group.route); waiting {
			m.err = m.append(rd, route)
		}
	}
}

// copiedUntil returns the end of the new ring's copy of a block, or 0 if it has none.
func (m *move) copiedUntil(b *blockReader) position {
	other := Reader{cursor: &Cursor{ring: m.to}, next: b.next}
	if !other.load(m.toHead) || other.block.next != b.next || other.block.run != b.run {
		return 0
	}
	return other.block.end
}

// route translates a reading's route, and reports whether any cursor still needs it.
func (m *move) route(at position, old Route) (route Route, waiting bool) {
	route.Housekeeping = old.Housekeeping
	if !m.hadCursors {
		return route, true
	}
	var audience Audience
	for _, p := range m.pairs {
		if at >= p.from.next && old.Skip&p.from.audience() == 0 {
			audience |= p.to
		}
	}
	route.Skip = m.allCursors &^ audience
	return route, audience != 0
}

func (m *move) append(rd reading.Reading, route Route) (err error) {
	stage := func(b *Batch) { err = b.Append(rd, route) }
	m.to.Stage(stage)
	if err != nil {
		if err := m.commit(); err != nil {
			return err
		}
		m.to.Stage(stage)
	}
	if err == nil && !route.Housekeeping {
		m.count++
	}
	return err
}
