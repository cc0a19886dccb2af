// Package forward delivers the readings in a buffer to upstreams. Each upstream
// has its own cursor, and moves it only when it has reason to believe that the
// readings have arrived; after an outage or a restart it goes on from there.
//
// Make an [Upstream] with [New] from a cursor and a [Config], and call its Run. The
// caller goes on committing the ring, which is what saves the cursor.
//
// Run retries and fails over. Each attempt is a session, which confirms readings in
// one of three ways:
//   - when a parent acknowledges them (acknowledged.go);
//   - on indirect evidence that a plain collector has them (plain.go);
//   - when a file or a broker has stored them (sink.go).
package forward

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/output"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/reading"
)

// errMove ends a healthy session so that another can begin at once.
var errMove = errors.New("moving to a new session")

// errLeave is errMove for a target that may be gone.
var errLeave = fmt.Errorf("%w at another address", errMove)

// deliverer is one way of delivering and confirming readings.
type deliverer interface {
	// session delivers to one target until that fails or the context ends.
	session(ctx context.Context, to target) error
}

// Upstream delivers one cursor's readings.
type Upstream struct {
	// These do not change after New.
	cfg       Config
	env       Env
	cursor    *buffer.Cursor
	status    *statusTracker
	deliverer deliverer
	// credentials has an entry for each URL if they are encrypted.
	credentials []*credentials.Client

	// These belong to the goroutine of Run.
	backlog  *backlog
	failover *failover
	pacer    pacer

	// mu guards endSession, which cancels the current session.
	mu         sync.Mutex
	endSession context.CancelFunc
}

// New returns an upstream for the cursor, which no one else may confirm.
func New(cursor *buffer.Cursor, cfg Config, env Env) (*Upstream, error) {
	if env.Catalogue == nil {
		env.Catalogue = reading.NewCatalogue()
	}
	env.Enterprise = cmp.Or(env.Enterprise, reading.DefaultEnterprise)
	env.Clock = cmp.Or[Clock](env.Clock, storedTimes{})
	env.Resolver = cmp.Or[Resolver](env.Resolver, net.DefaultResolver)
	if env.Stdout == nil {
		env.Stdout = os.Stdout
	}
	if env.Report == nil {
		env.Report = func(string) {}
	}
	env.Log = env.Log.With().Str("upstream", cursor.Name()).Logger()
	u := &Upstream{cfg: cfg.withDefaults(), env: env, cursor: cursor, pacer: pacer{rate: cfg.Rate}}
	if err := u.prepare(); err != nil {
		return nil, fmt.Errorf("upstream %s: %w", cursor.Name(), err)
	}
	return u, nil
}

// prepare checks the settings, and builds the upstream's parts.
func (u *Upstream) prepare() (err error) {
	u.failover, err = newFailover(u.cfg, u.env.Resolver)
	if err != nil {
		return err
	}
	u.failover.awaitEndOfHours = u.awaitEndOfHours
	url := u.failover.urls[0]
	if err := u.cfg.check(url.Scheme); err != nil {
		return err
	}
	u.credentials, err = loadCredentials(u.cfg.Security, u.failover.urls)
	if err != nil {
		return err
	}
	u.status = newStatusTracker(u.cursor, url, u.cfg.PacketSize, u.env)
	u.backlog = newBacklog(u.cursor, u.cfg, u.env, u.status)
	u.deliverer, err = u.newDeliverer(url)
	return err
}

// newDeliverer chooses the way of delivering from the URL's row in the table of outputs.
func (u *Upstream) newDeliverer(url transport.URL) (deliverer, error) {
	out := output.For(url.Scheme)
	acknowledged := out.IsCollector() && u.cfg.Delivery == Acknowledged
	switch {
	case !slices.Contains(out.Formats, string(u.cfg.Format)), acknowledged && u.cfg.Format != TinyIPFIX:
		return nil, fmt.Errorf("cannot send format %q with delivery %q to %s", u.cfg.Format, u.cfg.Delivery, url)
	case acknowledged:
		return newLinkDeliverer(u), nil
	case out.IsCollector():
		return newPlainDeliverer(u), nil
	}
	open, err := out.New(url.Scheme, u.outputSettings(), u.sinkEnv())
	if err != nil {
		return nil, err
	}
	return &sinkDeliverer{open: open, backlog: u.backlog, failover: u.failover, pacer: &u.pacer, status: u.status}, nil
}

// Run delivers until the context ends, and retries after every failure. It then
// takes up to StopTime to learn what has arrived. The rest is sent again later.
func (u *Upstream) Run(ctx context.Context) {
	// A session that is finishing still needs to be told of commits.
	watching, stopWatching := context.WithCancel(context.Background())
	var watcher sync.WaitGroup
	watcher.Go(func() { u.watchProgress(watching) })
	defer watcher.Wait()
	defer stopWatching()

	for {
		u.waitForHours(ctx)
		if ctx.Err() != nil {
			return
		}
		to, err := u.failover.next(ctx)
		if wait := u.failover.reconnectWait(to); err == nil && wait > 0 {
			// It is too soon to reconnect to this address. After a failure, try the other
			// addresses before waiting.
			if u.status.state() != Down || u.failover.exhausted() {
				idle.Sleep(ctx, u.failover.nextReconnect())
				u.failover.rewind()
			}
			continue
		}
		if err == nil {
			u.failover.connecting(to)
			err = u.runSession(ctx, to)
		}
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, errMove):
			u.failover.rewind()
		default:
			u.status.down(err)
			if u.failover.exhausted() {
				idle.Sleep(ctx, u.failover.backoff.next())
			}
		}
	}
}

// StopTime is the longest that Run goes on after its context has ended, unless
// it is stuck in a write to a file or pipe.
const StopTime = 4 * time.Second

// earliest returns the first of the times that are not zero.
func earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}

// setTimer makes the timer fire at t, or never if t is zero.
func setTimer(timer *time.Timer, t time.Time) {
	if t.IsZero() {
		timer.Stop()
	} else {
		timer.Reset(time.Until(t))
	}
}

// reached reports whether a deadline has come. The zero time never does.
func reached(deadline, now time.Time) bool { return !deadline.IsZero() && !now.Before(deadline) }

// signalled reports, without blocking, whether a channel is closed or has a value to take.
func signalled(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
