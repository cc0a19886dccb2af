package listen

import (
	"fmt"
	"net/netip"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/serial"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/internal/util/task"
	"github.com/tinyipfix/concentrator/policy"
)

// rememberRefused is how many refused senders are remembered, so that each is logged only once.
const rememberRefused = 256

// Env is what a listener needs from its node.
type Env struct {
	Pipeline *ingest.Pipeline
	Clock    *clock.Clock
	Drops    *drop.Counters
	Log      zerolog.Logger
	// MaxSessions and MaxHandshakes apply to each listener separately.
	MaxSessions, MaxHandshakes int
	BufferSize                 buffer.Size
}

// Listener receives on one URL. Status and URL are safe for concurrent use. Its other
// methods are for the one goroutine that starts, stops and reloads the node.
type Listener struct {
	// Messages counts the messages that were read, valid or not.
	Messages atomic.Uint64

	env      Env
	url      transport.URL
	endpoint *Endpoint
	tasks    task.Group
	// cfg is what the handler reads, so it changes only while the listener is stopped.
	// latest also has the credentials that were loaded since.
	cfg, latest Config

	// line is nil unless the listener is serial. xbeeFrames says that the last thing on
	// the line was a frame from an XBee in API mode.
	line       *serial.Line
	xbeeFrames atomic.Bool

	// Only the handler uses these.
	refused      *simplelru.LRU[netip.Addr, struct{}]
	refusalLogs  policy.Allowance
	dropsChecked time.Time

	dropsMu     sync.Mutex
	kernelDrops uint64

	// server holds the newest credentials, for a socket that is opened later.
	serverMu sync.Mutex
	server   *credentials.Server
}

// Status describes one listener.
type Status struct {
	// URL has the port that was bound.
	URL string `json:"url"`
	// Messages counts the messages that were read, valid or not.
	Messages    uint64 `json:"messages"`
	KernelDrops uint64 `json:"kernel_drops"`
	Sessions    int    `json:"sessions"`
	// SkippedBytes is set for serial lines only.
	SkippedBytes uint64 `json:"skipped_bytes,omitempty"`
	// Error says why the listener cannot receive.
	Error string `json:"error,omitempty"`
}

// Open opens the listener's socket. Nothing is read from it until Start is called.
func Open(cfg Config, env Env) (*Listener, error) {
	l := &Listener{
		env: env, url: cfg.URL, cfg: cfg, latest: cfg, server: cfg.Server,
		refusalLogs: policy.Allowance{Interval: time.Minute, Burst: 10},
	}
	l.refused, _ = simplelru.NewLRU[netip.Addr, struct{}](rememberRefused, nil) // The size is positive.
	input := Lookup(cfg.URL.Scheme)
	var err error
	if input.prepare != nil {
		err = input.prepare(l)
	}
	if err == nil {
		open := func(local transport.URL) (Socket, ServeFunc, error) { return input.open(l, local) }
		l.endpoint, err = OpenEndpoint(cfg.URL, open, env.Log.With().Stringer("listener", cfg.URL).Logger())
	}
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", cfg.URL, err)
	}
	l.url = l.endpoint.BoundURL()
	return l, nil
}

// URL returns the listener's URL, with the port that Open bound.
func (l *Listener) URL() transport.URL { return l.url }

// Config returns the listener's latest settings.
func (l *Listener) Config() Config { return l.latest }

// Start begins reading. It does nothing if the listener is running.
func (l *Listener) Start() { l.tasks.Start(l.endpoint.Run) }

// Stop stops reading. The socket stays open, so the kernel queues what arrives.
func (l *Listener) Stop() { l.tasks.Stop() }

// Close closes the socket of a listener that is stopped.
func (l *Listener) Close() error { return l.endpoint.Close() }

// Remove stops and closes a listener while the node keeps running.
func (l *Listener) Remove() {
	l.Stop()
	l.countKernelDrops()
	_ = l.Close() // Closing cannot lose anything that has to arrive.
}

// CanUpdate reports whether the listener can change to other settings and keep its
// socket, so that no message in flight is lost.
func (l *Listener) CanUpdate(next Config, env Env) bool {
	now := l.latest
	now.Server, next.Server = nil, nil
	if now.URL.Scheme == transport.UDP {
		now.Allow, now.IdentifyBy = next.Allow, next.IdentifyBy
	} else if env.MaxSessions != l.env.MaxSessions || env.MaxHandshakes != l.env.MaxHandshakes {
		return false
	}
	return reflect.DeepEqual(now, next)
}

// Update changes to settings that CanUpdate has accepted. It may stop the listener, so
// call Start afterwards.
func (l *Listener) Update(next Config) {
	if next.Server != nil {
		l.serverMu.Lock()
		l.server = next.Server
		l.serverMu.Unlock()
		l.applyCredentials()
	} else if !reflect.DeepEqual(l.latest, next) {
		l.Stop()
		l.cfg = next
	}
	l.latest = next
}

// applyCredentials gives the newest credentials to the open socket, if it takes any.
func (l *Listener) applyCredentials() {
	l.serverMu.Lock()
	defer l.serverMu.Unlock()
	if s, ok := l.endpoint.Socket().(interface{ SetServer(*credentials.Server) }); ok {
		s.SetServer(l.server)
	}
}

// countKernelDrops adds the kernel's new drops to the drop counters, and returns the total.
func (l *Listener) countKernelDrops() uint64 {
	l.dropsMu.Lock()
	defer l.dropsMu.Unlock()
	// The kernel's counter wraps at 32 bits.
	if added := int32(l.endpoint.drops() - uint32(l.kernelDrops)); added > 0 {
		l.kernelDrops += uint64(added)
		l.env.Drops.Report(drop.Kernel, int(added), func(e *zerolog.Event) { e.Stringer("listener", l.url) })
	}
	return l.kernelDrops
}

// Status returns the listener's counters and state.
func (l *Listener) Status() Status {
	s := Status{
		URL: l.endpoint.BoundURL().String(), Messages: l.Messages.Load(),
		KernelDrops: l.countKernelDrops(), Error: l.endpoint.Problem(),
	}
	if counter, ok := l.endpoint.Socket().(interface{ Sessions() int }); ok {
		s.Sessions = counter.Sessions()
	}
	if l.line != nil {
		s.SkippedBytes = l.line.Skipped()
	}
	if s.Error == "" && l.xbeeFrames.Load() {
		s.Error = xbeeAdvice
	}
	return s
}
