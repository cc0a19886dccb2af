// Package forward delivers the readings in a buffer to upstreams. Each upstream
// has its own cursor, and moves it only when it has reason to believe that the
// readings have arrived; after an outage or a restart it goes on from there.
//
// Make an [Upstream] with [New] from a cursor and a [Config], and call its Run. The
// caller goes on committing the ring, which is what saves the cursor.
package forward

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/reading"
)

// errMove ends a healthy session so that another can begin at once.
var errMove = errors.New("moving to a new session")

// errLeave is errMove for a target that may be gone.
var errLeave = fmt.Errorf("%w at another address", errMove)

// errStalled ends a session whose backlog does not move.
var errStalled = errors.New("the session has stalled")

// courier is one way of delivering.
type courier interface {
	// session delivers to one target until that fails or the context ends.
	session(ctx context.Context, to target) error
}

// Upstream delivers one cursor's readings.
type Upstream struct {
	// These do not change after New.
	cfg     Config
	env     Env
	cursor  *buffer.Cursor
	courier courier
	// committed signals to the session that the ring has made a commit.
	committed chan struct{}
	// credentials has an entry for each URL if they are encrypted.
	credentials []*credentials.Client

	// These belong to Run.
	route *route
	pacer pacer
	retry backoff
	// fresh is the offset of the first reading that has never been read.
	fresh buffer.Offset
	// expiredBefore and tooLargeBefore are past the last reading that was counted so.
	expiredBefore, tooLargeBefore buffer.Offset

	mu     sync.Mutex
	status Status // Only the fields that the cursor does not have.
	// settled counts the unconfirmed readings that show as delivered.
	settled uint64
	speed   speedometer
	// stalledAt is how many readings had been passed when it last stalled.
	stalledAt  uint64
	endSession context.CancelFunc
	// parentCommit is the commit interval that the last parent announced.
	parentCommit time.Duration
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
	cfg = cfg.withDefaults()
	u := &Upstream{cfg: cfg, env: env, cursor: cursor, committed: make(chan struct{}, 1), pacer: pacer{rate: cfg.Rate}}
	if err := u.prepareRoute(); err != nil {
		return nil, fmt.Errorf("upstream %s: %w", cursor.Name(), err)
	}
	first := u.route.urls[0]
	u.status = Status{Name: cursor.Name(), URL: first.String(), State: Connecting}
	switch {
	case first.Scheme.Broker():
		var err error
		u.courier, err = u.newBrokerCourier(first.Scheme)
		if err != nil {
			return nil, fmt.Errorf("upstream %s: %w", cursor.Name(), err)
		}
	case cfg.Format == JSON && first.Scheme == transport.Stdout:
		u.courier = &sinkCourier{u, u.openStdout}
	case cfg.Format == JSON && first.Scheme == transport.File:
		u.courier = &sinkCourier{u, u.openFile}
	case cfg.Format == IPFIX && first.Scheme == transport.File:
		u.courier = &sinkCourier{u, u.openIPFIXFile}
	case cfg.Format != JSON && first.Network() && cfg.Delivery != Acknowledged:
		u.courier = newPlainCourier(u)
	case cfg.Format == TinyIPFIX && first.Network() && cfg.Delivery == Acknowledged:
		u.courier = newLinkCourier(u)
	default:
		return nil, fmt.Errorf("upstream %s: cannot send format %q with delivery %q to %s", cursor.Name(), cfg.Format, cfg.Delivery, first)
	}
	return u, nil
}

// prepareRoute checks the settings against the URLs, and loads their credentials.
func (u *Upstream) prepareRoute() (err error) {
	u.route, err = newRoute(u.cfg, u.env.Resolver)
	if err != nil {
		return err
	}
	u.route.rests = u.awaitRest
	if err := u.cfg.check(u.route.urls[0].Scheme); err != nil {
		return err
	}
	u.credentials, err = loadCredentials(u.cfg.Security, u.route.urls)
	return err
}

// Run delivers until the context ends, and retries after every failure. It then
// takes up to StopTime to learn what has arrived. The rest is sent again later.
func (u *Upstream) Run(ctx context.Context) {
	// A session that is finishing still needs to hear of commits.
	watching, stopWatching := context.WithCancel(context.Background())
	var watcher sync.WaitGroup
	watcher.Go(func() { u.watchProgress(watching) })
	defer watcher.Wait()
	defer stopWatching()

	for u.rest(ctx); ctx.Err() == nil; u.rest(ctx) {
		to, err := u.route.next(ctx)
		if wait := u.route.reconnectWait(to); err == nil && wait > 0 {
			// After a failure, another address is better than a wait.
			if u.state() != Down || u.route.exhausted() {
				idle.Sleep(ctx, u.route.nextReconnect())
				u.route.rewind()
			}
			continue
		}
		if err == nil {
			u.route.connecting(to)
			err = u.runSession(ctx, to)
		}
		switch {
		case ctx.Err() != nil, errors.Is(err, errStalled):
		case errors.Is(err, errMove):
			u.route.rewind()
		default:
			u.down(err)
			if u.route.exhausted() {
				idle.Sleep(ctx, u.retry.next())
			}
		}
	}
}

// StopTime is the longest that Run goes on after its context has ended, unless
// it is stuck in a write to a file or pipe.
const StopTime = 4 * time.Second

// dueAt returns when a packet that holds the entry must leave.
func (u *Upstream) dueAt(e buffer.Entry) time.Time { return e.Arrived.Add(u.cfg.MaxDelay) }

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
