package forward

import (
	"context"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// DefaultStallTimeout is the StallTimeout that zero stands for.
const DefaultStallTimeout = 2 * time.Minute

// maxRestartPause bounds the time between two new sessions of a stalled upstream.
const maxRestartPause = time.Hour

// stallDetector decides when a backlog has not moved for too long.
type stallDetector struct {
	// limit is the longest that a healthy upstream takes to pass a reading.
	limit time.Duration

	// since is when the count in passed was first seen while there was a backlog. It is
	// zero while nothing is expected to move.
	since  time.Time
	passed uint64
	// pause doubles with each new session that does not help.
	pause time.Duration
}

// stallLimit adds to the StallTimeout every wait that the settings ask for.
func (c Config) stallLimit() time.Duration {
	limit := c.StallTimeout + c.MaxDelay + c.Settle + 2*c.Probe.Every + c.IPFIX.ReconnectInterval
	if c.Rate > 0 {
		const packets = 8
		limit += time.Duration(packets*c.PacketSize) * time.Second / time.Duration(c.Rate)
	}
	return limit
}

// parentDelay is how long a parent may take to confirm: one commit interval, and
// another until the child asks again if the acknowledgement is lost.
func (t *statusTracker) parentDelay() time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	return 2 * t.parentCommit
}

// passed counts the readings that no longer wait, evicted ones aside.
func (s Status) passed() uint64 { return s.Delivered + s.TooLarge + s.Expired + s.Withheld }

// observe reports whether the session should be ended. An upstream that is down or
// busy is a problem already, and one that a new session does not fix.
func (d *stallDetector) observe(now time.Time, s Status) bool {
	switch {
	case s.Backlog == 0 || s.State == Down || s.Busy:
		d.since = time.Time{}
	case d.since.IsZero() || s.passed() > d.passed:
		d.since = now
		d.pause = d.limit
	case now.Sub(d.since) >= max(d.pause, d.limit):
		d.since = now
		d.pause = max(min(2*d.pause, maxRestartPause), d.limit)
		return true
	}
	d.passed = s.passed()
	return false
}

// watchProgress tells the sessions of each commit, and ends one that has stalled.
// Its timer runs only while there are unconfirmed readings.
func (u *Upstream) watchProgress(ctx context.Context) {
	var detector stallDetector
	interval := u.cfg.StallTimeout / 4
	next := time.After(interval)
	for {
		select {
		case <-ctx.Done():
			return
		case <-u.cursor.Ready():
			idle.Wake(u.backlog.committed)
			if next == nil {
				next = time.After(interval)
			}
		case <-next:
			status := u.status.counts()
			detector.limit = u.cfg.stallLimit() + u.status.parentDelay()
			if detector.observe(time.Now(), status) {
				u.stall(status)
			}
			next = nil
			if status.Backlog > 0 || u.cursor.Stats().Backlog > 0 {
				next = time.After(interval)
			}
		}
	}
}

// stall ends the session, and marks the upstream as stalled until a reading is passed.
// A session on a file or pipe goes on, as a new one could only repeat lines.
func (u *Upstream) stall(s Status) {
	restart := u.failover.urls[0].Network()
	if !s.Stalled {
		u.env.Log.Warn().Uint64("backlog", s.Backlog).Bool("new_session", restart).Msg("readings are due and do not move")
	}
	u.status.update(func(current *Status) {
		current.Stalled = true
		u.status.stalledAt = s.passed()
	})
	u.mu.Lock()
	defer u.mu.Unlock()
	if restart && u.endSession != nil {
		u.endSession()
	}
}

// runSession runs one session, which stall can end.
func (u *Upstream) runSession(ctx context.Context, to target) error {
	session, end := context.WithCancel(ctx)
	defer end()
	u.mu.Lock()
	u.endSession = end
	u.mu.Unlock()
	err := u.deliverer.session(session, to)
	if session.Err() != nil {
		// A stall is no failure, so it must not lead to the fallback. A parent that only
		// delays its acknowledgement would otherwise get the same readings as the fallback.
		return errMove
	}
	return err
}
