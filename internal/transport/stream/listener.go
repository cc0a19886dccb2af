package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

const (
	// drainTime is how long a stopping listener reads what has already arrived.
	drainTime = 500 * time.Millisecond
	// acceptPause follows a failure to accept, such as a lack of descriptors.
	acceptPause = 100 * time.Millisecond
)

// peerKeepAlive closes the connection of a peer that has vanished. Its times are long,
// because meters sleep.
var peerKeepAlive = net.KeepAliveConfig{Enable: true, Idle: 10 * time.Minute, Interval: time.Minute, Count: 10}

// ListenOptions are a listener's credentials and limits.
type ListenOptions struct {
	// Server holds the credentials for TLS.
	Server  *credentials.Server
	Allow   transport.AllowList
	Framing Framing
	// MaxSessions is 256 if zero, and MaxHandshakes 32. One address gets half of
	// each. A connection counts as a session during its handshake too.
	MaxSessions, MaxHandshakes int
	// Idle is how long a connection may go without a whole message before it is closed. Zero
	// means no limit.
	Idle time.Duration
	// Ready, if set, is called before each message. While it returns false, that connection
	// is not read, which puts backpressure on its sender.
	Ready func(message []byte) bool
}

// Listener serves TCP, TLS or SCTP, with a goroutine for each connection.
type Listener struct {
	socket  *net.TCPListener
	options ListenOptions
	workers sync.WaitGroup

	// handlerMu is held around calls to the handler.
	handlerMu sync.Mutex
	handler   transport.Handler

	mu       sync.Mutex
	server   *credentials.Server
	sessions map[*session]struct{}
	all      connCount
	perHost  map[netip.Addr]connCount
}

// connCount counts connections, and those of them that are in their handshake.
type connCount struct{ sessions, handshakes int }

// Listen opens the socket.
func Listen(u transport.URL, o ListenOptions) (*Listener, error) {
	if (u.Scheme == transport.TLS) != (o.Server != nil) {
		return nil, errors.New("a TLS listener, and no other stream, needs cert_file, key_file and ca_file")
	}
	socket, err := bind(u)
	if err != nil {
		return nil, err
	}
	o.MaxSessions = cmp.Or(o.MaxSessions, transport.DefaultSessions)
	o.MaxHandshakes = cmp.Or(o.MaxHandshakes, transport.DefaultHandshakes)
	return &Listener{
		socket: socket, options: o, server: o.Server, sessions: map[*session]struct{}{}, perHost: map[netip.Addr]connCount{},
	}, nil
}

func bind(u transport.URL) (*net.TCPListener, error) {
	network := "tcp"
	if addr, err := netip.ParseAddr(u.Host); err == nil && addr.Is4() {
		network = "tcp4"
	}
	addr, err := net.ResolveTCPAddr(network, net.JoinHostPort(u.Host, strconv.Itoa(int(u.Port))))
	if err != nil {
		return nil, err
	}
	if u.Scheme == transport.SCTP {
		return listenSCTP(transport.TCPAddrPort(addr))
	}
	config := net.ListenConfig{KeepAliveConfig: peerKeepAlive}
	config.SetMultipathTCP(false)
	listener, err := config.Listen(context.Background(), network, addr.String())
	tcp, _ := listener.(*net.TCPListener)
	return tcp, err
}

// Addr returns the address that the listener is bound to.
func (l *Listener) Addr() netip.AddrPort { return transport.TCPAddrPort(l.socket.Addr()) }

// Close closes the socket. Serve must have returned.
func (l *Listener) Close() error { return l.socket.Close() }

// Sessions returns the number of connections that are past their handshake.
func (l *Listener) Sessions() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.all.sessions - l.all.handshakes
}

// SetServer changes the credentials of a TLS listener, and ends the sessions that
// they would not admit.
func (l *Listener) SetServer(server *credentials.Server) {
	l.mu.Lock()
	if l.server == nil || server == nil {
		l.mu.Unlock()
		return
	}
	same := server.Fingerprint() == l.server.Fingerprint()
	l.server = server
	established := slices.DeleteFunc(slices.Collect(maps.Keys(l.sessions)), func(s *session) bool { return s.handshaking })
	l.mu.Unlock()
	for _, s := range established {
		if !same && !server.Admits(s.peer) {
			s.abort()
		}
	}
}

// Serve runs until the context ends or the socket stops listening. It then handles what
// has already arrived, closes every connection and waits for its goroutines.
func (l *Listener) Serve(ctx context.Context, h transport.Handler) error {
	l.handler = h
	if err := l.socket.SetDeadline(time.Time{}); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = l.socket.SetDeadline(time.Unix(1, 0)) })()
	ctx, cancel := context.WithCancel(ctx)
	err := l.acceptAll(ctx)
	cancel()
	// After CloseRead, a read returns what the kernel holds and then io.EOF.
	l.each(func(s *session) { _ = s.socket.CloseRead() })
	defer time.AfterFunc(drainTime, func() { l.each((*session).abort) }).Stop()
	l.workers.Wait()
	return err
}

func (l *Listener) acceptAll(ctx context.Context) error {
	for ctx.Err() == nil {
		socket, err := l.socket.AcceptTCP()
		switch {
		case err == nil:
			l.accept(ctx, socket)
		case errors.Is(err, syscall.EINVAL), errors.Is(err, net.ErrClosed):
			return err
		case ctx.Err() == nil:
			l.refuse(netip.AddrPort{}, transport.SessionLimit, fmt.Errorf("%w; raise the limit on open files", err))
			time.Sleep(acceptPause)
		}
	}
	return nil
}

func (l *Listener) each(f func(*session)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for s := range l.sessions {
		f(s)
	}
}

func (l *Listener) accept(ctx context.Context, socket *net.TCPConn) {
	s := newSession(l, socket)
	why, err := transport.NotAllowed, transport.ErrNotAllowed
	if l.options.Allow.Allows(s.addr.Addr()) {
		why, err = transport.SessionLimit, l.add(s)
	}
	if err != nil {
		l.refuse(s.addr, why, err)
		s.abort()
		return
	}
	l.workers.Go(func() {
		defer l.remove(s)
		s.serve(ctx)
	})
}

// add registers a connection, or says which limit it would exceed.
func (l *Listener) add(s *session) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	host, o := l.perHost[s.addr.Addr()], l.options
	switch {
	case l.all.sessions >= o.MaxSessions:
		return fmt.Errorf("there is no room beside %d other connections; raise limits.sessions", l.all.sessions)
	case 2*host.sessions >= o.MaxSessions:
		return fmt.Errorf("this address has %d connections, which is half of the limit; raise limits.sessions", host.sessions)
	case l.all.handshakes >= o.MaxHandshakes, 2*host.handshakes >= o.MaxHandshakes:
		return fmt.Errorf("%d handshakes are under way, %d of them from this address; raise limits.handshakes",
			l.all.handshakes, host.handshakes)
	}
	l.sessions[s] = struct{}{}
	s.handshaking = l.server != nil
	l.countLocked(s, 1)
	return nil
}

func (l *Listener) remove(s *session) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.sessions, s)
	l.countLocked(s, -1)
}

func (l *Listener) countLocked(s *session, n int) {
	host := l.perHost[s.addr.Addr()]
	for _, count := range []*connCount{&l.all, &host} {
		count.sessions += n
		if s.handshaking {
			count.handshakes += n
		}
	}
	l.perHost[s.addr.Addr()] = host
	if host.sessions == 0 {
		delete(l.perHost, s.addr.Addr())
	}
}

// establish completes a handshake that began with the given credentials. If the peer's
// name has too many sessions, it closes the one that has been silent for longest.
func (l *Listener) establish(s *session, peer credentials.Peer, server *credentials.Server) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.server != server && !l.server.Admits(peer) {
		return errors.New("a reload withdrew the peer's name during the handshake")
	}
	var same []*session
	for other := range l.sessions {
		if other.peer.Name == peer.Name && !other.closed.Load() {
			same = append(same, other)
		}
	}
	if len(same) >= transport.SessionsPerIdentity {
		slices.MinFunc(same, func(a, b *session) int { return cmp.Compare(a.lastSeen.Load(), b.lastSeen.Load()) }).abort()
	}
	l.countLocked(s, -1)
	s.peer, s.handshaking = peer, false
	l.countLocked(s, 1)
	return nil
}

func (l *Listener) refuse(from netip.AddrPort, why transport.Refusal, err error) {
	l.handlerMu.Lock()
	defer l.handlerMu.Unlock()
	l.handler.Refused(from, why, err)
}
