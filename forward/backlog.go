package forward

import (
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// backlog is an upstream's view of the buffer: the readings after its cursor, and the
// rules for which of them it gets. Only the goroutine of Run reads from it.
type backlog struct {
	cursor *buffer.Cursor
	// committed signals that the ring has made a commit.
	committed chan struct{}
	status    *statusTracker

	clock            Clock
	excludes         func(buffer.Entry) bool
	enterprise       reading.Enterprise
	location         LocationPrivacy
	maxAge, maxDelay time.Duration

	// unread is the offset of the first reading that no session has read.
	unread buffer.Offset
	// expiredBefore is just past the last reading that was counted as expired.
	expiredBefore buffer.Offset
}

func newBacklog(cursor *buffer.Cursor, cfg Config, env Env, status *statusTracker) *backlog {
	return &backlog{
		cursor: cursor, committed: make(chan struct{}, 1), status: status,
		clock: env.Clock, excludes: env.Excludes, enterprise: env.Enterprise,
		location: cfg.Location, maxAge: cfg.MaxAge, maxDelay: cfg.MaxDelay,
	}
}

// dueAt returns when a packet that holds the entry must be sent.
func (b *backlog) dueAt(e buffer.Entry) time.Time { return e.Arrived.Add(b.maxDelay) }

// backlogReader reads from the cursor on, and returns each reading as this upstream is
// to get it. It decides what depends on the moment of sending: the reading's time,
// whether it is too old, and how much of a location may leave.
type backlogReader struct {
	*buffer.Reader
	backlog *backlog
	privacy *location.Filter
	// counted is how many readings were returned or skipped, not counting housekeeping.
	counted uint64
	// first says that the last entry had never been read before.
	first bool

	scratch []byte
	summary records.Summary
}

func (b *backlog) newReader() *backlogReader {
	s := &backlogReader{Reader: b.cursor.NewReader(), backlog: b, scratch: make([]byte, 0, reading.MaxValueSize)}
	if b.location != (LocationPrivacy{}) {
		s.privacy = location.NewFilter(location.Privacy(b.location), b.enterprise)
	}
	return s
}

// Next returns the next reading that the upstream is to get, as buffer.Reader.Next does.
func (s *backlogReader) Next() (buffer.Entry, bool) {
	b := s.backlog
	for {
		e, ok := s.Reader.Next()
		if !ok {
			return e, false
		}
		s.first = e.Offset >= b.unread && !e.Housekeeping
		if s.first {
			b.unread = e.Offset + 1
		}
		if !e.Housekeeping {
			s.counted++
		}
		unix := b.clock.Settle(e.Time)
		if e.Housekeeping {
			e.Reading = location.CorrectTime(e.Reading, unix, s.scratch)
		}
		e.Time = reading.Time{Unix: unix}
		switch {
		case b.excludes != nil && b.excludes(e):
			s.count(func(status *Status) { status.Withheld++ })
		case !e.Housekeeping && s.expired(unix):
			// s.count would miss a reading that an earlier session read before it expired.
			b.status.countOnce(e, &b.expiredBefore, func(status *Status) { status.Expired++ })
		case s.privacy != nil && !s.applyPrivacy(&e.Reading):
			s.count(func(status *Status) { status.Withheld++ })
		default:
			if unix == 0 && s.first {
				b.status.update(func(status *Status) { status.UnknownTime++ })
				b.status.report("readings leave without a time, as the node that heard them has no clock; " +
					"give that node NTP, or an acknowledged upstream that has the time")
			}
			return e, true
		}
	}
}

// count counts the last entry, unless that was done in an earlier session.
func (s *backlogReader) count(f func(*Status)) {
	if s.first {
		s.backlog.status.update(f)
	}
}

func (s *backlogReader) expired(unix uint32) bool {
	limit := s.backlog.maxAge
	if limit == 0 || unix == 0 {
		return false
	}
	now, known := s.backlog.clock.Now()
	return known && now.Sub(time.Unix(int64(unix), 0)) >= limit+time.Second
}

// applyPrivacy coarsens or removes a location, and reports whether anything is left.
// A summary of coordinates cannot be coarsened, so it is withheld.
func (s *backlogReader) applyPrivacy(r *reading.Reading) (keep bool) {
	own := s.backlog.enterprise
	if records.IsSummary(own, r.Layout) && s.summary.Parse(own, *r) {
		isLocation := func(f records.FieldSummary) bool { return f.Key.Enterprise == location.Enterprise }
		return !slices.ContainsFunc(s.summary.Fields, isLocation)
	}
	*r, keep = s.privacy.Apply(*r)
	return keep
}
