package forward

import (
	"errors"
	"io/fs"
	"sync"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/transport"
)

const tooLargeForFormat = "skipped a reading that is too large for this format; " +
	"use 'split' or 'drop_fields', or an upstream with format json"

// statusTracker keeps an upstream's Status, and logs its changes. It also moves the
// cursor, so that the cursor's counts and its own change under one lock.
type statusTracker struct {
	cursor     *buffer.Cursor
	log        zerolog.Logger
	report     func(problem string)
	connected  func(*buffer.Cursor)
	packetSize int
	// tooLargeBefore is just past the last reading that was counted as too large. Only
	// the goroutine of Run uses it.
	tooLargeBefore buffer.Offset

	mu      sync.Mutex
	current Status // Only the fields that the cursor does not have.
	// settled counts the unconfirmed readings that are shown as delivered.
	settled uint64
	speed   rateMeter
	// stalledAt is how many readings had been passed when the upstream last stalled.
	stalledAt uint64
	// parentCommit is the commit interval that the last parent announced.
	parentCommit time.Duration
}

func newStatusTracker(cursor *buffer.Cursor, url transport.URL, packetSize int, env Env) *statusTracker {
	return &statusTracker{
		cursor: cursor, log: env.Log, report: env.Report, connected: env.Connected, packetSize: packetSize,
		current: Status{Name: cursor.Name(), URL: url.String(), State: Connecting},
	}
}

// counts returns the part of the status that needs no reading of the buffer.
func (t *statusTracker) counts() Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.current
	stats := t.cursor.Stats()
	settled := min(t.settled, stats.Backlog)
	passed := stats.Delivered + settled
	for _, skipped := range []*uint64{&s.TooLarge, &s.Expired, &s.Withheld} {
		*skipped = min(*skipped, passed) // A skipped reading is counted before the cursor has passed it.
		passed -= *skipped
	}
	s.Backlog, s.Delivered = stats.Backlog-settled, passed
	s.Evicted, s.Damaged = stats.Evicted+stats.Damaged, stats.Damaged
	if s.Backlog == 0 || s.passed() > t.stalledAt {
		t.current.Stalled, s.Stalled = false, false
	}
	return s
}

func (t *statusTracker) update(f func(*Status)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f(&t.current)
}

// countOnce counts an entry that is not sent, unless an earlier session has counted it.
// countedBefore is just past the last entry that was counted for the same reason.
func (t *statusTracker) countOnce(e buffer.Entry, countedBefore *buffer.Offset, count func(*Status)) {
	if !e.Housekeeping && e.Offset >= *countedBefore {
		*countedBefore = e.Offset + 1
		t.update(count)
	}
}

// tooLarge counts an entry that the format or the server cannot carry, and reports the problem.
func (t *statusTracker) tooLarge(e buffer.Entry, problem string) {
	t.countOnce(e, &t.tooLargeBefore, func(s *Status) {
		s.TooLarge++
		t.report(problem)
		if s.TooLarge == 1 {
			t.log.Warn().Uint32("meter", uint32(e.Meter)).Msg(problem)
		}
	})
}

// recentSpeed returns how many readings a second were sent lately.
func (t *statusTracker) recentSpeed() float64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.speed.perSecond(time.Now())
}

// sent counts a packet of the given size that holds some readings.
func (t *statusTracker) sent(size, readings int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.current.Packets++
	t.current.Bytes += uint64(size)
	if t.packetSize > 0 && size > t.packetSize {
		t.current.Oversize++
		if t.current.Oversize == 1 {
			t.log.Warn().Int("bytes", size).
				Msg("a record or template is larger than packet_size and goes alone; raise packet_size if the link can take it")
		}
	}
	t.speed.add(time.Now(), readings)
}

// confirm moves the cursor, and records how many later readings have settled.
func (t *statusTracker) confirm(before buffer.Offset, note []byte, settled uint64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.settled = settled
	return t.cursor.Confirm(before, note)
}

func (t *statusTracker) state() State {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.current.State
}

// up records that a target works.
func (t *statusTracker) up(to target) {
	url := to.url.String()
	changed := false
	t.update(func(s *Status) {
		changed = s.State != Up || s.URL != url
		if changed {
			t.log.Info().Str("url", url).Uint64("backlog", t.cursor.Stats().Backlog).Msg("upstream is up")
		}
		s.State, s.URL, s.Error = Up, url, ""
	})
	if changed && t.connected != nil {
		t.connected(t.cursor)
	}
}

// down records a failure, and logs it unless the upstream was down already.
func (t *statusTracker) down(err error) {
	text := explain(err)
	t.update(func(s *Status) {
		if s.State != Down || errors.Is(err, errLoop) && s.Error != text {
			t.log.Warn().Str("error", text).Msg("upstream is down; readings wait in the buffer")
		}
		s.State, s.Error, s.Busy = Down, text, false
		t.settled = 0
		t.speed = rateMeter{}
	})
}

// explain adds a hint on how to fix a common error.
func explain(err error) string {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return err.Error() + "; nothing listens there: check the url, and that the receiver runs"
	case errors.Is(err, fs.ErrNotExist): // The folder is not created, as it may belong on a drive that is not mounted.
		return err.Error() + "; make the folder, or mount its drive"
	case errors.Is(err, syscall.EHOSTUNREACH), errors.Is(err, syscall.ENETUNREACH):
		return err.Error() + "; check the link and the route to that host"
	}
	return err.Error()
}

// rateMeter measures readings per second over the last 10 to 20 s.
type rateMeter struct {
	start, middle time.Time
	older, newer  int
}

const speedWindow = 10 * time.Second

func (s *rateMeter) add(now time.Time, n int) {
	switch {
	case s.start.IsZero():
		s.start, s.middle = now, now
	case now.Sub(s.middle) >= speedWindow:
		s.start, s.middle = s.middle, now
		s.older, s.newer = s.newer, 0
	}
	s.newer += n
}

func (s *rateMeter) perSecond(now time.Time) float64 {
	if s.start.IsZero() {
		return 0
	}
	return float64(s.older+s.newer) / max(now.Sub(s.start), time.Second/2).Seconds()
}
