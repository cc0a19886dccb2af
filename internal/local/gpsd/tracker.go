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
	// fixLife is how long a fix stands for the present without a newer one.
	fixLife = 15 * time.Second
	// minGap bounds the traffic of a fast receiver with a short distance.
	minGap     = time.Second
	firstRetry = 250 * time.Millisecond
	lastRetry  = 30 * time.Second
)

// Config says where a node or a meter is, and when to say so.
type Config struct {
	// Place is what is configured. With gpsd, its positions stand in for a fix.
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

// Status describes a tracker. It leaves the position out, for status pages are
// not subject to an upstream's privacy.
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
	// news wakes Run when there is a new fix.
	news chan struct{}

	mu     sync.Mutex
	status Status
	fix    location.Position
	device string
	// fixed is when the fix came, or zero if it has been lost since.
	fixed time.Time
}

// NewTracker returns a tracker.
func NewTracker(cfg Config, log zerolog.Logger) *Tracker {
	dialer := &net.Dialer{Timeout: greetingTime}
	t := &Tracker{cfg: cfg, log: log, dial: dialer.DialContext, news: make(chan struct{}, 1)}
	if cfg.GPSD != "" {
		t.log, t.status.GPSD = log.With().Str("gpsd", cfg.GPSD).Logger(), "connecting"
	}
	return t
}

// Run gives emit the place now, at each interval, when gpsd gets a fix that is
// overdue, and when that has moved, until the context ends. While no place is
// known, it gives nothing.
func (t *Tracker) Run(ctx context.Context, emit func(p location.Place, moved bool)) {
	var wg sync.WaitGroup
	defer wg.Wait()
	if t.cfg.GPSD != "" {
		wg.Go(func() { t.follow(ctx) })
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
			if sent = (time.Time{}); live {
				track, sent = t.extend(track, fix), time.Now()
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
		case <-t.news:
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

func (t *Tracker) live() bool { return !t.fixed.IsZero() && time.Since(t.fixed) < fixLife }

// follow stays connected to gpsd.
func (t *Tracker) follow(ctx context.Context) {
	for retry := firstRetry; ; retry = min(2*retry, lastRetry) {
		began := time.Now()
		conn, err := t.dial(ctx, "tcp", t.cfg.GPSD)
		if err == nil {
			err = watch(ctx, conn, t.take)
			if time.Since(began) > lastRetry {
				retry = firstRetry
			}
		}
		if ctx.Err() != nil {
			return
		}
		t.lose(err)
		if !idle.Sleep(ctx, retry) {
			return
		}
	}
}

func (t *Tracker) lose(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.status.Error == "" {
		t.log.Warn().Err(err).Msg("gpsd does not answer; check that it runs and listens at this address")
	}
	t.status.GPSD, t.status.Error, t.fixed = "down", err.Error(), time.Time{}
}

func (t *Tracker) take(r report) {
	t.mu.Lock()
	defer t.mu.Unlock()
	fix, ok := r.position()
	switch {
	case r.Class != "TPV":
		t.log.Info().Msg("connected to gpsd")
		t.status.GPSD, t.status.Error = "no_fix", ""
	case t.live() && r.Device != t.device: // Two receivers would seem to jump about.
	case !ok:
		t.fixed = time.Time{}
	case fix.Time != 0 && fix.Time == t.fix.Time && !t.live(): // A stuck receiver repeats its last fix.
	default:
		if fix.Time == 0 || fix.Time != t.fix.Time {
			t.fixed = time.Now()
		}
		t.fix, t.device = fix, r.Device
		idle.Wake(t.news)
	}
}

// Status returns the tracker's figures.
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
