package listen

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/util/task"
)

const (
	firstRetry = 100 * time.Millisecond
	lastRetry  = 5 * time.Second
	// firstLookup is how long a start or a reload waits for a host name.
	firstLookup = 2 * time.Second
)

// Socket is what an Endpoint has open: a listening socket or a serial device.
type Socket interface {
	Addr() netip.AddrPort
	Close() error
}

// ServeFunc serves a socket until it fails or the context ends.
type ServeFunc func(context.Context) error

// OpenFunc opens a socket on a result of transport.ResolveLocal.
type OpenFunc func(local transport.URL) (Socket, ServeFunc, error)

// Endpoint keeps a socket open on a URL while interfaces, addresses and devices come and go.
// Every listener has one, and so has the status page.
type Endpoint struct {
	open OpenFunc
	log  zerolog.Logger

	// Only Run uses these. local is the address that the socket is bound to.
	local   transport.URL
	serve   ServeFunc
	serving task.Group
	failed  chan error

	// Only Run changes the fields that mu guards, so it reads them without the lock.
	mu sync.Mutex
	// url has the port that was first bound.
	url    transport.URL
	socket Socket // Nil while none is open.
	// err says why the endpoint cannot receive.
	err error
	// pastDrops is what the kernel dropped at earlier sockets.
	pastDrops uint32
}

// OpenEndpoint opens the first socket. It fails only if waiting would not help, as with a port
// that is in use. For a missing address or device, Run keeps trying.
func OpenEndpoint(u transport.URL, open OpenFunc, log zerolog.Logger) (*Endpoint, error) {
	e := &Endpoint{url: u, open: open, log: log}
	ctx, cancel := context.WithTimeout(context.Background(), firstLookup)
	defer cancel()
	err := e.refresh(ctx)
	if e.socket == nil && u.Network() && !transport.IsMissing(err) {
		return nil, err
	}
	e.setError(err)
	return e, nil
}

// Run serves until the context ends. It leaves the socket open, for Close or for another Run.
func (e *Endpoint) Run(ctx context.Context) {
	var watching task.Group
	defer watching.Stop()
	defer e.serving.Stop()
	changed := make(chan struct{}, 1)
	for pause := firstRetry; ; {
		e.startServing()
		if transport.IsMissing(e.err) || !e.local.Permanent() {
			watching.Start(func(ctx context.Context) { transport.WatchInterfaces(ctx, changed) })
		}
		var retry <-chan time.Time
		if e.needsRetry() {
			retry = time.After(pause)
			pause = min(2*pause, lastRetry)
		}
		since := time.Now()
		var err error
		select {
		case <-ctx.Done():
		case err = <-e.failed:
			_ = e.Close() // The first error is the one that matters.
		case <-changed:
			err = e.refresh(ctx)
		case <-retry:
			err = e.refresh(ctx)
		}
		if ctx.Err() != nil {
			return
		}
		if e.err == nil && time.Since(since) > lastRetry {
			pause = firstRetry
		}
		e.setError(err)
	}
}

// startServing does nothing if no socket is open, or if it is being served.
func (e *Endpoint) startServing() {
	if e.socket == nil {
		return
	}
	serve, failed, network := e.serve, e.failed, e.url.Network()
	e.serving.Start(func(ctx context.Context) {
		err := serve(ctx)
		if ctx.Err() != nil {
			return
		}
		if network {
			err = fmt.Errorf("the socket failed: %w; the node opens a new one", err)
		}
		select {
		case failed <- err:
		default: // An earlier Run has left its failure there.
		}
	})
}

// needsRetry reports whether the problem must be polled, because no interface event will show
// that it is over.
func (e *Endpoint) needsRetry() bool {
	return e.err != nil && (!transport.IsMissing(e.err) || e.url.HasName())
}

// refresh opens the socket that the URL calls for now, and says why it cannot
// receive, if it cannot. A socket whose address is missing stays open, with its
// sessions, because it works again when the address returns.
func (e *Endpoint) refresh(ctx context.Context) error {
	// A name may have several addresses, so one that works is kept.
	if e.socket != nil && e.url.HasName() && e.check() == nil {
		return nil
	}
	local, err := transport.ResolveLocal(ctx, e.url)
	if err != nil {
		return err
	}
	if e.socket != nil && local.Host == e.local.Host {
		return e.check()
	}
	_ = e.Close() // Closing cannot lose anything that has to arrive.
	s, serve, err := e.open(local)
	if err != nil {
		return transport.ExplainListen(local, err)
	}
	e.local, e.serve = local, serve
	e.failed = make(chan error, 1)
	e.mu.Lock()
	e.socket = s
	e.url.Port = s.Addr().Port()
	e.mu.Unlock()
	return e.check()
}

// check says why the open socket cannot receive, if it cannot. For a multicast
// group it first renews the memberships.
func (e *Endpoint) check() error {
	if udp, ok := e.socket.(*transport.Socket); ok {
		err := udp.Join()
		if err != nil {
			return err
		}
	}
	return transport.CheckLocal(e.local)
}

// setError records the endpoint's state, and logs it if it has changed.
func (e *Endpoint) setError(err error) {
	before := e.Problem()
	e.mu.Lock()
	e.err = err
	e.mu.Unlock()
	switch {
	case e.Problem() == before:
	case err != nil:
		e.log.Warn().Err(err).Msg("cannot listen; the node goes on, and listens as soon as it can")
	default:
		e.log.Info().Msg("listening")
	}
}

// Close closes the socket, if one is open. Other callers than Run must wait until Run has
// returned.
func (e *Endpoint) Close() error {
	e.serving.Stop()
	drops := e.drops()
	e.mu.Lock()
	s := e.socket
	e.socket = nil
	e.pastDrops = drops
	e.mu.Unlock()
	e.failed = nil
	if s == nil {
		return nil
	}
	return s.Close()
}

// Socket returns the open socket, or nil.
func (e *Endpoint) Socket() Socket {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.socket
}

// BoundURL returns the URL with the port that was bound.
func (e *Endpoint) BoundURL() transport.URL {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.url
}

// Problem says why the endpoint cannot receive. It is empty if it can.
func (e *Endpoint) Problem() string {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.err == nil {
		return ""
	}
	return e.err.Error()
}

// drops returns how many datagrams the kernel has dropped. The count wraps.
func (e *Endpoint) drops() uint32 {
	e.mu.Lock()
	defer e.mu.Unlock()
	if counter, ok := e.socket.(interface{ Drops() uint32 }); ok {
		return e.pastDrops + counter.Drops()
	}
	return e.pastDrops
}
