package forward

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/tinyipfix/concentrator/internal/output"
	"github.com/tinyipfix/concentrator/internal/transport"
)

const (
	lookupTimeout = 5 * time.Second
	// lookupInterval is how often a name is looked up again during a session.
	lookupInterval = time.Minute
	maxAddresses   = 8
)

// target is one address of one URL.
type target struct {
	url   transport.URL
	addr  netip.AddrPort
	index int // Of the URL.
}

// failover decides which address to try next, and when. It tries every address of
// every URL in turn, and starts from the first again after one has worked.
type failover struct {
	urls     []transport.URL
	resolver Resolver
	failback time.Duration
	// reconnect is the least time between two connections to one address, and
	// reconnectAt when each address that was tried within it may be tried again.
	reconnect   time.Duration
	reconnectAt map[netip.AddrPort]time.Time
	// awaitEndOfHours, if not nil, reports true when the upstream's hours end.
	awaitEndOfHours func(context.Context) bool

	// known holds each URL's last good answer, for when lookups fail.
	known   [][]netip.Addr
	nextURL int
	queue   []target
	// again says that the last target worked, so the round starts anew.
	again bool
	// backoff gives the pause after a round in which every address has failed.
	backoff backoff
}

func newFailover(cfg Config, resolver Resolver) (*failover, error) {
	f := &failover{resolver: resolver, failback: cfg.Failback, known: make([][]netip.Addr, len(cfg.URLs))}
	for _, text := range cfg.URLs {
		u, err := output.ParseURL(text)
		if err != nil {
			return nil, err
		}
		f.urls = append(f.urls, u)
		if u.Scheme != f.urls[0].Scheme {
			return nil, errors.New("all URLs must have one scheme")
		}
	}
	if len(f.urls) == 0 {
		return nil, errors.New("it has no URL")
	}
	if cfg.Format == IPFIX && f.urls[0].Scheme.Reliable() {
		f.reconnect = cfg.IPFIX.ReconnectInterval
		f.reconnectAt = map[netip.AddrPort]time.Time{}
	}
	return f, nil
}

// connecting records an attempt to connect to a target.
func (f *failover) connecting(to target) {
	if f.reconnect == 0 {
		return
	}
	now := time.Now()
	maps.DeleteFunc(f.reconnectAt, func(_ netip.AddrPort, at time.Time) bool { return at.Before(now) })
	f.reconnectAt[to.addr] = now.Add(f.reconnect)
}

// reconnectWait returns how long the target must wait before the next connection.
func (f *failover) reconnectWait(to target) time.Duration {
	return max(time.Until(f.reconnectAt[to.addr]), 0)
}

// nextReconnect returns the shortest reconnectWait that is not over.
func (f *failover) nextReconnect() (shortest time.Duration) {
	for _, at := range f.reconnectAt {
		if wait := time.Until(at); wait > 0 && (shortest == 0 || wait < shortest) {
			shortest = wait
		}
	}
	return shortest
}

// rewind starts a new round at the first URL.
func (f *failover) rewind() {
	f.nextURL = 0
	f.queue = nil
	f.again = false
}

// resetBackoff records that the current target has delivered. After its next failure,
// a new round starts at once.
func (f *failover) resetBackoff() {
	f.backoff = backoff{}
	f.again = true
}

// exhausted reports whether every address has failed since the round began.
func (f *failover) exhausted() bool { return !f.again && len(f.queue) == 0 && f.nextURL == len(f.urls) }

func (f *failover) next(ctx context.Context) (target, error) {
	if f.again || f.exhausted() {
		f.rewind()
	}
	if len(f.queue) == 0 {
		i := f.nextURL
		f.nextURL++
		u := f.urls[i]
		if !u.Network() {
			return target{url: u}, nil
		}
		if addrs, err := f.lookup(ctx, u.Host); err == nil {
			f.known[i] = addrs
		} else if f.known[i] == nil {
			return target{}, fmt.Errorf("%w; check the name and this node's DNS, or give an address", err)
		}
		for _, addr := range f.known[i][:min(len(f.known[i]), maxAddresses)] {
			f.queue = append(f.queue, target{u, netip.AddrPortFrom(addr, u.Port), i})
		}
	}
	to := f.queue[0]
	f.queue = f.queue[1:]
	return to.withZoneIndex()
}

func (f *failover) lookup(ctx context.Context, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr.Unmap()}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	found, err := f.resolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	var addrs []netip.Addr
	for _, addr := range found {
		// Filtering resolvers answer 0.0.0.0, which would reach this machine.
		addr = addr.Unmap()
		if !addr.IsUnspecified() {
			addrs = append(addrs, addr)
		}
	}
	if len(addrs) == 0 {
		return nil, fmt.Errorf("%s has no address", host)
	}
	return addrs, nil
}

// watch returns a channel that is closed when a session should leave its target:
// its name or interface has changed, it is time to fail back, or the upstream's hours have
// ended. stop ends the watch, and must be called before next.
func (f *failover) watch(ctx context.Context, to target) (leave <-chan struct{}, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	moved := make(chan struct{})
	var wg sync.WaitGroup
	move := sync.OnceFunc(func() { close(moved) })
	wg.Go(func() {
		if f.awaitMove(ctx, to) {
			move()
		}
	})
	wg.Go(func() {
		if to.awaitInterfaceChange(ctx) {
			move()
		}
	})
	wg.Go(func() {
		if f.awaitEndOfHours != nil && f.awaitEndOfHours(ctx) {
			move()
		}
	})
	return moved, func() {
		cancel()
		wg.Wait()
	}
}

func (f *failover) awaitMove(ctx context.Context, to target) bool {
	var failback, lookups <-chan time.Time
	if to.index > 0 && f.failback > 0 {
		failback = time.After(f.failback)
	}
	if _, err := netip.ParseAddr(to.url.Host); err != nil && to.url.Network() {
		lookups = time.Tick(lookupInterval)
	}
	for {
		select {
		case <-ctx.Done():
			return false
		case <-failback:
			return true
		case <-lookups:
			if addrs, err := f.lookup(ctx, to.url.Host); err == nil {
				f.known[to.index] = addrs
				if !slices.Contains(addrs, to.addr.Addr()) {
					return true
				}
			}
		}
	}
}
