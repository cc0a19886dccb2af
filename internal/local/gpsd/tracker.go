package gpsd

import (
	"cmp"
	"context"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

const (
	// maxFixAge is how long a fix counts as current if no newer one arrives.
	maxFixAge = 15 * time.Second
	// minGap is the least time between locations that are sent because of movement.
	minGap     = time.Second
	minBackoff = 250 * time.Millisecond
	maxBackoff = 30 * time.Second
)

// Config says where a node or a meter is, and when to send that.
type Config struct {
	// Place is the configured location. With gpsd, its positions are used while there is no
	// fix.
	Place location.Place
	// GPSD is a host and port, or empty.
	GPSD  string
	Every time.Duration
	// Distance is how many metres a fix must be from the last one sent to be sent at once.
	Distance float64
	// Track is how many of the fixes last sent make up the place. 0 counts as 1.
	Track int
}

// Equal reports whether two configs are the same.
func (c Config) Equal(d Config) bool {
	return c.Place.Equal(d.Place) && c.GPSD == d.GPSD && c.Every == d.Every && c.Distance == d.Distance && c.Track == d.Track
}

// Status describes a tracker. It omits the position, because an upstream's privacy
// setting does not apply to status pages.
type Status struct {
	// Source is "gpsd", "config" or "none": where a location would come from now.
	Source string `json:"source"`
	// GPSD is "connecting", "down", "no_fix" or "fix", if gpsd is used.
	GPSD  string `json:"gpsd,omitempty"`
	Sent  uint64 `json:"sent"`
	Moves uint64 `json:"moves"`
	// Error says why gpsd is down.
	Error string `json:"error,omitempty"`
}

// Tracker decides when a location is sent.
type Tracker struct {
	cfg  Config
	log  zerolog.Logger
	dial func(ctx context.Context, network, address string) (net.Conn, error)
	// newFix wakes Run when there is a new fix.
	newFix chan struct{}

	mu     sync.Mutex
	status Status
	fix    location.Position
	device string
	// fixedAt is when the fix arrived, or zero if it has been lost since.
	fixedAt time.Time
}

// NewTracker returns a tracker.
func NewTracker(cfg Config, log zerolog.Logger) *Tracker {
	dialer := &net.Dialer{Timeout: greetingTimeout}
	t := &Tracker{cfg: cfg, log: log, dial: dialer.DialContext, newFix: make(chan struct{}, 1)}
	if cfg.GPSD != "" {
		t.log = log.With().Str("gpsd", cfg.GPSD).Logger()
		t.status.GPSD = "connecting"
	}
	return t
}

// Run calls emit with the place until the context ends: at the start, at each interval,
// when an overdue fix arrives, and when the fix has moved by more than Distance. It
// does not call emit while no place is known.
func (t *Tracker) Run(ctx context.Context, emit func(p location.Place, moved bool)) {
	var wg sync.WaitGroup
	defer wg.Wait()
	if t.cfg.GPSD != "" {
		wg.Go(func() { t.stayConnected(ctx) })
	}
	every := cmp.Or(t.cfg.Every, time.Hour)
	timer := time.NewTimer(every)
	defer timer.Stop()
	var (
		track []location.Position
		// last is the positions of the last place that had any.
		last []location.Position
		// sent is when a fix was last sent, or zero if one is overdue.
		sent time.Time
	)
	for due := true; ; {
		place, moved := t.cfg.Place, false
		fix, live := t.current()
		if live {
			moved = len(last) > 0 && location.Distance(last[len(last)-1], fix) > t.cfg.Distance
			due = due || sent.IsZero() || moved && time.Since(sent) >= minGap
		}
		if due {
			sent = time.Time{}
			if live {
				track = t.extend(track, fix)
				sent = time.Now()
				place = location.Place{Method: location.GPS, Positions: track, Civic: place.Civic}
			}
			if len(place.Positions) > 0 {
				last = place.Positions
			}
			if !place.Empty() {
				t.count(moved)
				emit(place, moved)
			}
			timer.Reset(every)
		}
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
			due = true
		case <-t.newFix:
			due = false
		}
	}
}

// extend returns a new track that ends in the fix. A position that came without a
// time is good only for the moment at which it is sent.
func (t *Tracker) extend(track []location.Position, fix location.Position) []location.Position {
	track = slices.DeleteFunc(slices.Clone(track), func(p location.Position) bool { return p.Time == 0 || p.Time == fix.Time })
	track = append(track, fix)
	return track[max(len(track)-max(t.cfg.Track, 1), 0):]
}

func (t *Tracker) count(moved bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.status.Sent++
	if moved {
		t.status.Moves++
	}
}

func (t *Tracker) current() (location.Position, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.fix, t.live()
}

func (t *Tracker) live() bool { return !t.fixedAt.IsZero() && time.Since(t.fixedAt) < maxFixAge }

// stayConnected reads from gpsd, and reconnects with backoff until the context ends.
func (t *Tracker) stayConnected(ctx context.Context) {
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		began := time.Now()
		conn, err := t.dial(ctx, "tcp", t.cfg.GPSD)
		if err == nil {
			err = watch(ctx, conn, t.handle)
			if time.Since(began) > maxBackoff {
				backoff = minBackoff
			}
		}
		if ctx.Err() != nil {
			return
		}
		t.setDown(err)
		if !idle.Sleep(ctx, backoff) {
			return
		}
	}
}

func (t *Tracker) setDown(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.status.Error == "" {
		t.log.Warn().Err(err).Msg("gpsd does not answer; check that it runs and listens at this address")
	}
	t.status.GPSD, t.status.Error = "down", err.Error()
	t.fixedAt = time.Time{}
}

func (t *Tracker) handle(r report) {
	t.mu.Lock()
	defer t.mu.Unlock()
	fix, ok := r.position()
	switch {
	case r.Class != "TPV":
		t.log.Info().Msg("connected to gpsd")
		t.status.GPSD, t.status.Error = "no_fix", ""
	case t.live() && r.Device != t.device: // Use one receiver at a time, or the position would jump.
	case !ok:
		t.fixedAt = time.Time{}
	case fix.Time != 0 && fix.Time == t.fix.Time && !t.live(): // A stuck receiver repeats its last fix.
	default:
		if fix.Time == 0 || fix.Time != t.fix.Time {
			t.fixedAt = time.Now()
		}
		t.fix, t.device = fix, r.Device
		idle.Wake(t.newFix)
	}
}

// Status returns the tracker's state and counters.
func (t *Tracker) Status() Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.status
	switch {
	case t.live():
		s.Source, s.GPSD = "gpsd", "fix"
	case t.cfg.Place.Empty():
		s.Source = "none"
	default:
		s.Source = "config"
	}
	return s
}
