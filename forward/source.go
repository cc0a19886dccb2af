package forward

import (
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// source reads from the cursor on, and gives each reading as this upstream is to
// get it. What depends on the moment of sending is decided here: the time, the
// age, and how much of a location may leave.
type source struct {
	*buffer.Reader
	upstream *Upstream
	privacy  *location.Filter
	// counted is how many readings, housekeeping aside, were given or passed over.
	counted uint64
	// first says that the last entry had never been read before.
	first bool

	scratch []byte
	summary records.Summary
}

func (u *Upstream) newSource() *source {
	s := &source{Reader: u.cursor.NewReader(), upstream: u, scratch: make([]byte, 0, reading.MaxValueSize)}
	if u.cfg.Location != (LocationPrivacy{}) {
		s.privacy = location.NewFilter(location.Privacy(u.cfg.Location), u.env.Enterprise)
	}
	return s
}

// Next is that of buffer.Reader.
func (s *source) Next() (buffer.Entry, bool) {
	u := s.upstream
	for {
		e, ok := s.Reader.Next()
		if !ok {
			return e, false
		}
		if s.first = e.Offset >= u.fresh && !e.Housekeeping; s.first {
			u.fresh = e.Offset + 1
		}
		if !e.Housekeeping {
			s.counted++
		}
		unix := u.env.Clock.Settle(e.Time)
		if e.Housekeeping {
			e.Reading = location.SettleTime(e.Reading, unix, s.scratch)
		}
		e.Time = reading.Time{Unix: unix}
		switch {
		case u.env.Excludes != nil && u.env.Excludes(e):
			s.count(func(status *Status) { status.Withheld++ })
		case !e.Housekeeping && s.expired(unix):
			// It may have been read, and sent in vain, while it was young enough.
			u.countOnce(e, &u.expiredBefore, func(status *Status) { status.Expired++ })
		case s.privacy != nil && !s.protect(&e.Reading):
			s.count(func(status *Status) { status.Withheld++ })
		default:
			if unix == 0 && s.first {
				u.update(func(status *Status) { status.UnknownTime++ })
				u.env.Report("readings leave without a time, as the node that heard them has no clock; " +
					"give that node NTP, or an acknowledged upstream that has the time")
			}
			return e, true
		}
	}
}

// count counts the last entry, unless that was done in an earlier session.
func (s *source) count(f func(*Status)) {
	if s.first {
		s.upstream.update(f)
	}
}

func (s *source) expired(unix uint32) bool {
	limit := s.upstream.cfg.MaxAge
	if limit == 0 || unix == 0 {
		return false
	}
	now, known := s.upstream.env.Clock.Now()
	return known && now.Sub(time.Unix(int64(unix), 0)) >= limit+time.Second
}

// protect applies the location privacy, and reports whether anything is left. A
// summary of coordinates cannot be coarsened.
func (s *source) protect(r *reading.Reading) (keep bool) {
	own := s.upstream.env.Enterprise
	if records.IsSummary(own, r.Layout) && s.summary.Parse(own, *r) {
		return !slices.ContainsFunc(s.summary.Fields, func(f records.FieldSummary) bool { return f.Key.Enterprise == location.Enterprise })
	}
	*r, keep = s.privacy.Apply(*r)
	return keep
}

// countOnce counts an entry that is not sent, unless that was done in an earlier
// session. counted is past the last entry that was counted for the same reason.
func (u *Upstream) countOnce(e buffer.Entry, counted *buffer.Offset, count func(*Status)) {
	if !e.Housekeeping && e.Offset >= *counted {
		*counted = e.Offset + 1
		u.update(count)
	}
}

// tooLarge counts an entry that the format or the server cannot carry.
func (u *Upstream) tooLarge(e buffer.Entry) {
	text := "passed over a reading that is too large for this format; use 'split' or 'drop_fields', or an upstream with format json"
	if u.route.urls[0].Scheme.Broker() {
		text = "passed over a reading that is too large for the server; raise its limit on the size of a message"
	}
	u.countOnce(e, &u.tooLargeBefore, func(status *Status) {
		status.TooLarge++
		u.env.Report(text)
		if status.TooLarge == 1 {
			u.env.Log.Warn().Uint32("meter", uint32(e.Meter)).Msg(text)
		}
	})
}
