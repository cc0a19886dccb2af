package forward

import (
	"cmp"
	"fmt"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/link"
)

// linkStore gives a link.Child access to the buffer. The child's calls cannot return
// errors, so the store keeps the first one for Err, as a bufio.Scanner does.
type linkStore struct {
	backlog  *backlog
	failover *failover
	status   *statusTracker
	cursor   *buffer.Cursor
	reader   *backlogReader
	// confirmed is where the cursor is. It saves calls that would change nothing.
	confirmed buffer.Offset
	err       error
}

func newLinkStore(b *backlog, f *failover, status *statusTracker) *linkStore {
	reader := b.newReader()
	return &linkStore{backlog: b, failover: f, status: status, cursor: b.cursor, reader: reader, confirmed: reader.Offset()}
}

// Err returns the first error in reading the buffer or moving the cursor.
func (s *linkStore) Err() error { return cmp.Or(s.err, s.reader.Err()) }

func (s *linkStore) Next() (buffer.Entry, bool) { return s.reader.Next() }
func (s *linkStore) Offset() buffer.Offset      { return s.reader.Offset() }
func (s *linkStore) Durable() buffer.Offset     { return s.cursor.Stats().Durable }
func (s *linkStore) CommitEarly()               { s.cursor.Hurry() }
func (s *linkStore) Note() []byte               { return s.cursor.Note() }
func (s *linkStore) TooLarge(e buffer.Entry)    { s.status.tooLarge(e, tooLargeForFormat) }

func (s *linkStore) Confirm(before buffer.Offset, note []byte) {
	moves := before > s.confirmed
	// After an error the note may say that a rewind was made, when it was not.
	if s.err != nil || !moves && note == nil {
		return
	}
	s.err = s.status.confirm(before, note, 0)
	if moves {
		s.confirmed = before
		s.failover.resetBackoff()
	}
}

func (s *linkStore) Find(from buffer.Offset) (buffer.Entry, bool) {
	e, found, err := s.cursor.Find(from)
	s.err = cmp.Or(s.err, err)
	return e, found
}

func (s *linkStore) Rewind(to buffer.Offset) uint64 {
	readings, err := s.cursor.Rewind(to)
	s.err = cmp.Or(s.err, err)
	s.reader = s.backlog.newReader()
	s.confirmed = s.reader.Offset()
	return readings
}

func (s *linkStore) RolledBack(r link.Rollback) {
	if s.err != nil {
		return // The next session finds it again.
	}
	s.status.log.Warn().Uint64("readings", r.Resent).Uint64("no_longer_here", r.Gone).
		Msg("the parent lacks readings that it had confirmed; sending them again, as far as they are still in the buffer")
	if r.Gone > 0 {
		s.status.report(fmt.Sprintf("the parent lacks up to %d readings that it had confirmed and that this node no longer holds, "+
			"as after a restore from a backup; they are lost unless it had passed them on, so check its output for a gap", r.Gone))
	}
}
