package forward

import (
	"errors"
	"io/fs"
	"math"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

// State says whether an upstream can be reached.
type State string

// The states.
const (
	Connecting State = "connecting"
	Up         State = "up"
	Down       State = "down"
)

// Status describes an upstream. Counts are since New, and leave out housekeeping
// records.
type Status struct {
	Name string `json:"name"`
	// URL is the one in use, or last used.
	URL   string `json:"url"`
	State State  `json:"state"`
	// Error says why the upstream is down.
	Error string `json:"error,omitempty"`
	// Resting says that it is down only because it is outside its hours.
	Resting bool `json:"resting"`
	// Stalled says that readings are due and have not moved for StallTimeout.
	Stalled bool `json:"stalled"`

	// Every committed reading is in one of Backlog, Delivered, Evicted, TooLarge,
	// Expired and Withheld.
	Backlog   uint64 `json:"backlog"`
	Delivered uint64 `json:"delivered"`
	// Evicted counts the readings lost from the buffer. Damaged is the part of
	// them that was not given up for room but could not be read.
	Evicted uint64 `json:"evicted"`
	Damaged uint64 `json:"damaged"`
	// TooLarge counts the readings that the format cannot carry.
	TooLarge uint64 `json:"too_large"`
	// Expired counts those older than MaxAge, and Withheld those that Env.Excludes
	// or location privacy kept from this upstream.
	Expired  uint64 `json:"expired"`
	Withheld uint64 `json:"withheld"`

	// BacklogAge is the age of the oldest reading that waits, and DrainTime how
	// long the backlog would take at the recent speed. They are 0 if unknown.
	BacklogAge float64 `json:"backlog_age_seconds"`
	DrainTime  float64 `json:"drain_seconds"`

	// Packets and Bytes count what was sent. Oversize counts the packets that
	// a lone record or template made larger than the packet size.
	Packets  uint64 `json:"packets"`
	Bytes    uint64 `json:"bytes"`
	Oversize uint64 `json:"oversize"`
	// UnknownTime counts the readings sent with time 0.
	UnknownTime uint64 `json:"unknown_time"`

	// These are of acknowledged delivery only. Busy says that the parent is
	// pushing back because it is full.
	RoundTrip float64 `json:"round_trip_seconds"`
	Resends   uint64  `json:"resends"`
	Busy      bool    `json:"busy"`
}

// counts returns the part of the status that needs no reading of the buffer.
func (u *Upstream) counts() Status {
	u.mu.Lock()
	defer u.mu.Unlock()
	s, stats := u.status, u.cursor.Stats()
	settled := min(u.settled, stats.Backlog)
	passed := stats.Delivered + settled
	for _, over := range []*uint64{&s.TooLarge, &s.Expired, &s.Withheld} {
		*over = min(*over, passed) // It is counted before the cursor has passed it.
		passed -= *over
	}
	s.Backlog, s.Delivered = stats.Backlog-settled, passed
	s.Evicted, s.Damaged = stats.Evicted+stats.Damaged, stats.Damaged
	if s.Backlog == 0 || s.passed() > u.stalledAt {
		u.status.Stalled, s.Stalled = false, false
	}
	return s
}

// Status returns the upstream's figures. It is safe to call at any time.
func (u *Upstream) Status() Status {
	s := u.counts()
	if s.Backlog == 0 {
		return s
	}
	u.mu.Lock()
	speed := u.speed.perSecond(time.Now())
	u.mu.Unlock()
	if oldest, ok := u.cursor.Oldest(); ok {
		if unix := u.env.Clock.Settle(oldest); unix != 0 {
			s.BacklogAge = float64(max(time.Now().Unix()-int64(unix), 0))
		}
	}
	if s.State == Up && speed > 0 {
		s.DrainTime = math.Ceil(float64(s.Backlog) / speed)
	}
	return s
}

func (u *Upstream) update(f func(*Status)) {
	u.mu.Lock()
	defer u.mu.Unlock()
	f(&u.status)
}

// sent counts a packet of the given size that holds some readings.
func (u *Upstream) sent(size, readings int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.status.Packets++
	u.status.Bytes += uint64(size)
	if u.cfg.PacketSize > 0 && size > u.cfg.PacketSize {
		if u.status.Oversize++; u.status.Oversize == 1 {
			u.env.Log.Warn().Int("bytes", size).Msg("a record or template is larger than packet_size and goes alone; raise packet_size if the link can take it")
		}
	}
	u.speed.add(time.Now(), readings)
}

// confirm moves the cursor, and says how many later readings show as delivered.
func (u *Upstream) confirm(before buffer.Offset, note []byte, settled uint64) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.settled = settled
	return u.cursor.Confirm(before, note)
}

func (u *Upstream) state() State {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.status.State
}

// up notes that a target works.
func (u *Upstream) up(to target) {
	url, news := to.url.String(), false
	u.update(func(s *Status) {
		if news = s.State != Up || s.URL != url; news {
			u.env.Log.Info().Str("url", url).Uint64("backlog", u.cursor.Stats().Backlog).Msg("upstream is up")
		}
		s.State, s.URL, s.Error = Up, url, ""
	})
	if news && u.env.Connected != nil {
		u.env.Connected(u.cursor)
	}
}

// proven notes that a session has delivered, so that a failure is news again.
func (u *Upstream) proven() {
	u.retry = backoff{}
	u.route.worked()
}

func (u *Upstream) down(err error) {
	text := explain(err)
	u.update(func(s *Status) {
		if s.State != Down || errors.Is(err, errLoop) && s.Error != text {
			u.env.Log.Warn().Str("error", text).Msg("upstream is down; readings wait in the buffer")
		}
		s.State, s.Error, s.Busy, u.settled, u.speed = Down, text, false, 0, speedometer{}
	})
}

func explain(err error) string {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return err.Error() + "; nothing listens there: check the url, and that the receiver runs"
	case errors.Is(err, fs.ErrNotExist): // It is not made, as it may be on a drive that is not mounted.
		return err.Error() + "; make the folder, or mount its drive"
	case errors.Is(err, syscall.EHOSTUNREACH), errors.Is(err, syscall.ENETUNREACH):
		return err.Error() + "; check the link and the route to that host"
	}
	return err.Error()
}

// speedometer measures readings per second over the last 10 to 20 s.
type speedometer struct {
	start, middle time.Time
	older, newer  int
}

const speedWindow = 10 * time.Second

func (s *speedometer) add(now time.Time, n int) {
	switch {
	case s.start.IsZero():
		s.start, s.middle = now, now
	case now.Sub(s.middle) >= speedWindow:
		s.start, s.middle, s.older, s.newer = s.middle, now, s.newer, 0
	}
	s.newer += n
}

func (s *speedometer) perSecond(now time.Time) float64 {
	if s.start.IsZero() {
		return 0
	}
	return float64(s.older+s.newer) / max(now.Sub(s.start), time.Second/2).Seconds()
}
