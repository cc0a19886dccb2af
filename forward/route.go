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

// route decides which address to try next: each of each URL in turn, and from
// the start again after one has worked.
type route struct {
	urls     []transport.URL
	resolver Resolver
	failback time.Duration
	// reconnect is the least time between two connections to one address, and
	// reconnectAt when each address that was tried within it may be tried again.
	reconnect   time.Duration
	reconnectAt map[netip.AddrPort]time.Time
	// rests, if not nil, waits for the end of the hours in which to send.
	rests func(context.Context) bool

	// known holds each URL's last good answer, for when lookups fail.
	known   [][]netip.Addr
	nextURL int
	queue   []target
	// again says that the last target worked, so the round starts anew.
	again bool
}

func newRoute(cfg Config, resolver Resolver) (*route, error) {
	r := &route{resolver: resolver, failback: cfg.Failback, known: make([][]netip.Addr, len(cfg.URLs))}
	for _, text := range cfg.URLs {
		u, err := transport.ParseURL(text, transport.SendSchemes()...)
		if err != nil {
			return nil, err
		}
		if r.urls = append(r.urls, u); u.Scheme != r.urls[0].Scheme {
			return nil, errors.New("all URLs must have one scheme")
		}
	}
	if len(r.urls) == 0 {
		return nil, errors.New("it has no URL")
	}
	if cfg.Format == IPFIX && r.urls[0].Scheme.Reliable() {
		r.reconnect, r.reconnectAt = cfg.IPFIX.ReconnectInterval, map[netip.AddrPort]time.Time{}
	}
	return r, nil
}

// connecting notes an attempt to connect to a target.
func (r *route) connecting(to target) {
	if r.reconnect == 0 {
		return
	}
	now := time.Now()
	maps.DeleteFunc(r.reconnectAt, func(_ netip.AddrPort, at time.Time) bool { return at.Before(now) })
	r.reconnectAt[to.addr] = now.Add(r.reconnect)
}

// reconnectWait returns how long the target must still be left alone.
func (r *route) reconnectWait(to target) time.Duration {
	return max(time.Until(r.reconnectAt[to.addr]), 0)
}

// nextReconnect returns the shortest reconnectWait that is not over.
func (r *route) nextReconnect() (shortest time.Duration) {
	for _, at := range r.reconnectAt {
		if wait := time.Until(at); wait > 0 && (shortest == 0 || wait < shortest) {
			shortest = wait
		}
	}
	return shortest
}

func (r *route) rewind() { r.nextURL, r.queue, r.again = 0, nil, false }

func (r *route) worked() { r.again = true }

// exhausted reports whether every address has failed since the round began.
func (r *route) exhausted() bool { return !r.again && len(r.queue) == 0 && r.nextURL == len(r.urls) }

func (r *route) next(ctx context.Context) (target, error) {
	if r.again || r.exhausted() {
		r.rewind()
	}
	if len(r.queue) == 0 {
		i := r.nextURL
		r.nextURL++
		u := r.urls[i]
		if !u.Network() {
			return target{url: u}, nil
		}
		if addrs, err := r.lookup(ctx, u.Host); err == nil {
			r.known[i] = addrs
		} else if r.known[i] == nil {
			return target{}, fmt.Errorf("%w; check the name and this node's DNS, or give an address", err)
		}
		for _, addr := range r.known[i][:min(len(r.known[i]), maxAddresses)] {
			r.queue = append(r.queue, target{u, netip.AddrPortFrom(addr, u.Port), i})
		}
	}
	to := r.queue[0]
	r.queue = r.queue[1:]
	return to.withZoneIndex()
}

func (r *route) lookup(ctx context.Context, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr.Unmap()}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	found, err := r.resolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	var addrs []netip.Addr
	for _, addr := range found {
		// Filtering resolvers answer 0.0.0.0, which would reach this machine.
		if addr = addr.Unmap(); !addr.IsUnspecified() {
			addrs = append(addrs, addr)
		}
	}
	if len(addrs) == 0 {
		return nil, fmt.Errorf("%s has no address", host)
	}
	return addrs, nil
}

// watch returns a channel that is closed when a session should leave its target:
// the name has moved, or it is time to fail back or to rest. stop ends the watch, and must
// be called before next.
func (r *route) watch(ctx context.Context, to target) (leave <-chan struct{}, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	moved := make(chan struct{})
	var wg sync.WaitGroup
	move := sync.OnceFunc(func() { close(moved) })
	wg.Go(func() {
		if r.awaitMove(ctx, to) {
			move()
		}
	})
	wg.Go(func() {
		if to.awaitInterfaceChange(ctx) {
			move()
		}
	})
	wg.Go(func() {
		if r.rests != nil && r.rests(ctx) {
			move()
		}
	})
	return moved, func() {
		cancel()
		wg.Wait()
	}
}

func (r *route) awaitMove(ctx context.Context, to target) bool {
	var failback, lookups <-chan time.Time
	if to.index > 0 && r.failback > 0 {
		failback = time.After(r.failback)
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
			if addrs, err := r.lookup(ctx, to.url.Host); err == nil {
				if r.known[to.index] = addrs; !slices.Contains(addrs, to.addr.Addr()) {
					return true
				}
			}
		}
	}
}
