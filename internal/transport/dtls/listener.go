package dtls

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/dtls/v3/pkg/protocol/alert"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls/record"
)

// alertsPerSecond limits the alerts that are sent to unverified addresses.
const alertsPerSecond = 100

const (
	unknownPSKIdentity alert.Description = 115 // RFC 4279
	// noSessionAlert is sent unencrypted when a listener has no keys for a record. It is
	// used for nothing else.
	noSessionAlert = alert.UnexpectedMessage
)

// ListenOptions are a listener's credentials and limits.
type ListenOptions struct {
	Server        *credentials.Server
	Allow         transport.AllowList
	ReceiveBuffer int
	// ConnectionID gives an ID to the clients that ask for one.
	ConnectionID bool
	// MaxSessions is 256 if zero, and MaxHandshakes 32.
	MaxSessions, MaxHandshakes int
	// Idle ends a session that has been silent for so long. Zero is never.
	Idle time.Duration
}

// Listener serves many DTLS peers on one socket. Each handshake has its own
// goroutines and queue. An established session has neither: the socket's reader
// decrypts its records and calls the Handler.
type Listener struct {
	socket  *transport.Socket
	options ListenOptions
	workers sync.WaitGroup
	wake    chan struct{} // Signals that ended has entries.

	// calling is held around calls to the handler. It is taken before mu.
	calling sync.Mutex
	handler transport.Handler

	// These belong to the socket's reader.
	alerts      int
	alertsSince time.Time

	mu         sync.Mutex
	server     *credentials.Server
	sessions   map[*dtlsSession]struct{}
	byAddr     map[netip.AddrPort]*dtlsSession
	byCID      map[[record.CIDLength]byte]*dtlsSession
	answered   map[netip.AddrPort]*dtlsSession // Those that their peers have closed; see keepAnswerLocked.
	ended      []*dtlsSession                  // Those that the handler has yet to hear of.
	handshakes map[netip.AddrPort]*dtlsHandshake
	perHost    map[netip.Addr]int // Counts handshakes.
	running    int                // Counts their goroutines, which outlast eviction briefly.
}

// Listen opens the socket.
func Listen(u transport.URL, o ListenOptions) (*Listener, error) {
	if o.Server == nil {
		return nil, errors.New("a DTLS listener needs psk_file, or cert_file, key_file and ca_file")
	}
	socket, err := transport.ListenUDP(u, cmp.Or(o.ReceiveBuffer, 256<<10))
	if err != nil {
		return nil, err
	}
	o.MaxSessions, o.MaxHandshakes = cmp.Or(o.MaxSessions, transport.DefaultSessions), cmp.Or(o.MaxHandshakes, transport.DefaultHandshakes)
	return &Listener{
		socket: socket, options: o, server: o.Server, wake: make(chan struct{}, 1),
		sessions:   map[*dtlsSession]struct{}{},
		byAddr:     map[netip.AddrPort]*dtlsSession{},
		byCID:      map[[record.CIDLength]byte]*dtlsSession{},
		answered:   map[netip.AddrPort]*dtlsSession{},
		handshakes: map[netip.AddrPort]*dtlsHandshake{},
		perHost:    map[netip.Addr]int{},
	}, nil
}

// Addr returns the address that the listener is bound to.
func (l *Listener) Addr() netip.AddrPort { return l.socket.Addr() }

// Drops returns how many datagrams the kernel has dropped for lack of room.
func (l *Listener) Drops() uint32 { return l.socket.Drops() }

// Close closes the socket. Serve must have returned.
func (l *Listener) Close() error { return l.socket.Close() }

// Sessions returns the number of established sessions.
func (l *Listener) Sessions() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.sessions)
}

// SetServer changes the credentials, and ends the sessions that they would not
// admit.
func (l *Listener) SetServer(server *credentials.Server) {
	l.mu.Lock()
	same := server.Fingerprint() == l.server.Fingerprint()
	l.server = server
	l.mu.Unlock()
	if !same {
		l.closeSessions(func(s *dtlsSession) bool { return !server.Admits(s.peer) })
	}
}

// closeSessions holds no lock while it asks, as checking a certificate is slow.
func (l *Listener) closeSessions(which func(*dtlsSession) bool) {
	l.mu.Lock()
	all := slices.Collect(maps.Keys(l.sessions))
	l.mu.Unlock()
	for _, s := range all {
		if which(s) {
			s.end(dismiss)
		}
	}
}

// Serve runs until the context ends. It then hands over what has already
// arrived, closes every session and waits for its goroutines.
func (l *Listener) Serve(ctx context.Context, h transport.Handler) error {
	l.handler = h
	ctx, cancel := context.WithCancel(ctx)
	l.workers.Go(func() { l.tidy(ctx) })
	err := l.socket.Serve(ctx, func(batch []transport.Datagram) {
		now := time.Now()
		for _, d := range batch {
			l.receive(ctx, d, now)
		}
	})
	cancel()
	l.workers.Wait()
	l.closeSessions(func(*dtlsSession) bool { return true })
	l.reportEnded()
	return err
}

func (l *Listener) tidy(ctx context.Context) {
	var tick <-chan time.Time
	if l.options.Idle > 0 {
		tick = time.Tick(max(l.options.Idle/4, time.Millisecond))
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.wake:
			l.reportEnded()
		case now := <-tick:
			l.closeSessions(func(s *dtlsSession) bool { return now.Sub(s.lastHeard()) > l.options.Idle })
		}
	}
}

func (l *Listener) reportEnded() {
	l.calling.Lock()
	defer l.calling.Unlock()
	l.mu.Lock()
	ended := l.ended
	l.ended = nil
	l.mu.Unlock()
	for _, s := range ended {
		l.handler.Closed(s)
	}
}

func (l *Listener) refuse(from transport.Path, why transport.Refusal, err error) {
	l.calling.Lock()
	defer l.calling.Unlock()
	l.handler.Refused(from.Remote, why, err)
}

var (
	errClearText = errors.New("the datagram is not DTLS; give the sender a dtls:// URL and a key, or point it at a udp:// listener")
	errCutRecord = errors.New("a DTLS record is cut short; if this repeats, lower the sender's MTU to 1500 or less")
	errNoSession = errors.New("an encrypted record belongs to no session, as happens after a restart; the sender must connect again")
)

// receive sorts a datagram's records between a session and a handshake. An
// address can have both, and only a finished handshake displaces the session.
func (l *Listener) receive(ctx context.Context, d transport.Datagram, now time.Time) {
	r, rest := record.Next(d.Data)
	switch {
	case !l.options.Allow.Allows(d.Path.Remote.Addr()):
		if r == nil || r.Encrypted() || r.Sequence() == 0 { // A repeated hello is not a new attempt.
			l.refuse(d.Path, transport.NotAllowed, transport.ErrNotAllowed)
		}
		return
	case r == nil && record.LooksLikeDTLS(d.Data):
		l.refuse(d.Path, transport.HandshakeFailed, errCutRecord)
		return
	case r == nil:
		l.refuse(d.Path, transport.ClearText, errClearText)
		return
	}
	if random, opening, ok := r.ClientHello(); ok && !l.hello(ctx, d.Path, r, random, opening, now) {
		return
	}

	l.mu.Lock()
	resident, h := l.byAddr[d.Path.Remote], l.handshakes[d.Path.Remote]
	closed := l.answered[d.Path.Remote]
	l.mu.Unlock()
	var flight []byte
	var stray record.Record
	for ; r != nil; r, rest = record.Next(rest) {
		wanted := h != nil && h.wants(r)
		if !r.Encrypted() {
			if wanted {
				flight = append(flight, r...)
			} else if r.Kind() == protocol.ContentTypeApplicationData {
				l.refuse(d.Path, transport.ClearText, errClearText)
				break
			}
			continue
		}
		s, trial := resident, r
		if r.HasCID() {
			l.mu.Lock()
			s = l.byCID[r.CID()]
			l.mu.Unlock()
		}
		s = cmp.Or(s, closed)
		if wanted {
			trial = bytes.Clone(r)
		}
		switch {
		case s != nil && s.receive(trial, d.Path, now):
		case wanted:
			flight = append(flight, r...)
		default:
			stray = r
		}
	}
	if flight != nil {
		h.receive(flight, now)
	}
	if stray == nil {
		return
	}
	// An alert could end a live session, which a stale or forged record must not do.
	if resident == nil && (h == nil || h.verdict.Load() != 0) {
		l.alert(d.Path, noSessionAlert, len(stray), now)
	}
	if stray.Kind() != protocol.ContentTypeAlert { // That would answer our own close_notify.
		l.refuse(d.Path, transport.NoSession, errNoSession)
	}
}

// alert answers so many received bytes in clear, unless that would amplify them.
func (l *Listener) alert(to transport.Path, description alert.Description, received int, now time.Time) {
	if now.Sub(l.alertsSince) >= time.Second {
		l.alerts, l.alertsSince = 0, now
	}
	if received >= record.AlertSize && l.alerts < alertsPerSecond {
		l.alerts++
		_ = l.socket.WriteTo(record.NewAlert(description), to) // The peer's next datagram asks again.
	}
}
