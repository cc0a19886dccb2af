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
	// Idle is how long a session may be silent before it is closed. Zero means no limit.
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

	// handlerMu is held around calls to the handler. Lock it before mu.
	handlerMu sync.Mutex
	handler   transport.Handler

	// These count the alerts of the current second. Only the socket's reader uses them.
	alerts      int
	alertsSince time.Time

	mu         sync.Mutex
	server     *credentials.Server
	sessions   map[*session]struct{}
	byAddr     map[netip.AddrPort]*session
	byCID      map[[record.CIDLength]byte]*session
	answered   map[netip.AddrPort]*session // Sessions that their peers have closed; see keepAnswerLocked.
	ended      []*session                  // Sessions for which Handler.Closed is yet to be called.
	handshakes map[netip.AddrPort]*serverHandshake
	perHost    map[netip.Addr]int // The number of handshakes from each host.
	running    int                // Handshake goroutines, which outlive an eviction briefly.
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
	o.MaxSessions = cmp.Or(o.MaxSessions, transport.DefaultSessions)
	o.MaxHandshakes = cmp.Or(o.MaxHandshakes, transport.DefaultHandshakes)
	return &Listener{
		socket: socket, options: o, server: o.Server, wake: make(chan struct{}, 1),
		sessions:   map[*session]struct{}{},
		byAddr:     map[netip.AddrPort]*session{},
		byCID:      map[[record.CIDLength]byte]*session{},
		answered:   map[netip.AddrPort]*session{},
		handshakes: map[netip.AddrPort]*serverHandshake{},
		perHost:    map[netip.Addr]int{},
	}, nil
}

// Addr returns the address that the listener is bound to.
func (l *Listener) Addr() netip.AddrPort { return l.socket.Addr() }

// Drops returns how many datagrams the kernel has dropped because the receive buffer was
// full.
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
		l.closeSessions(func(s *session) bool { return !server.Admits(s.peer) })
	}
}

// closeSessions closes the sessions that match. It holds no lock while it calls match,
// because checking a certificate is slow.
func (l *Listener) closeSessions(match func(*session) bool) {
	l.mu.Lock()
	all := slices.Collect(maps.Keys(l.sessions))
	l.mu.Unlock()
	for _, s := range all {
		if match(s) {
			s.end(closeUnasked)
		}
	}
}

// Serve runs until the context ends. It then handles what has already arrived, closes
// every session and waits for its goroutines.
func (l *Listener) Serve(ctx context.Context, h transport.Handler) error {
	l.handler = h
	ctx, cancel := context.WithCancel(ctx)
	l.workers.Go(func() { l.reap(ctx) })
	err := l.socket.Serve(ctx, func(batch []transport.Datagram) {
		now := time.Now()
		for _, d := range batch {
			l.receive(ctx, d, now)
		}
	})
	cancel()
	l.workers.Wait()
	l.closeSessions(func(*session) bool { return true })
	l.reportEnded()
	return err
}

// reap reports ended sessions to the handler, and closes idle ones.
func (l *Listener) reap(ctx context.Context) {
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
			l.closeSessions(func(s *session) bool { return now.Sub(s.lastSeenAt()) > l.options.Idle })
		}
	}
}

func (l *Listener) reportEnded() {
	l.handlerMu.Lock()
	defer l.handlerMu.Unlock()
	l.mu.Lock()
	ended := l.ended
	l.ended = nil
	l.mu.Unlock()
	for _, s := range ended {
		l.handler.Closed(s)
	}
}

func (l *Listener) refuse(from transport.Path, why transport.Refusal, err error) {
	l.handlerMu.Lock()
	defer l.handlerMu.Unlock()
	l.handler.Refused(from.Remote, why, err)
}

var (
	errClearText = errors.New("the datagram is not DTLS; " +
		"give the sender a dtls:// URL and a key, or point it at a udp:// listener")
	errTruncatedRecord = errors.New("a DTLS record is cut short; if this repeats, lower the sender's MTU to 1500 or less")
	errNoSession       = errors.New("an encrypted record belongs to no session, as happens after a restart; " +
		"the sender must connect again")
)

// receive passes each record of a datagram to a session or to a handshake. An address
// can have both, because its session is replaced only when the new handshake has
// finished.
func (l *Listener) receive(ctx context.Context, d transport.Datagram, now time.Time) {
	r, rest := record.Next(d.Data)
	switch {
	case !l.options.Allow.Allows(d.Path.Remote.Addr()):
		if r == nil || r.Encrypted() || r.Sequence() == 0 { // A repeated hello is not a new attempt.
			l.refuse(d.Path, transport.NotAllowed, transport.ErrNotAllowed)
		}
		return
	case r == nil && record.LooksLikeDTLS(d.Data):
		l.refuse(d.Path, transport.HandshakeFailed, errTruncatedRecord)
		return
	case r == nil:
		l.refuse(d.Path, transport.ClearText, errClearText)
		return
	}
	random, initial, isHello := r.ClientHello()
	if isHello && !l.handleHello(ctx, d.Path, r, random, initial, now) {
		return
	}

	l.mu.Lock()
	current, h := l.byAddr[d.Path.Remote], l.handshakes[d.Path.Remote]
	closed := l.answered[d.Path.Remote]
	l.mu.Unlock()
	var flight []byte
	var unmatched record.Record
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
		s, trial := current, r
		if r.HasCID() {
			l.mu.Lock()
			s = l.byCID[r.CID()]
			l.mu.Unlock()
		}
		s = cmp.Or(s, closed)
		if wanted {
			trial = bytes.Clone(r) // A failed decryption overwrites the record, and the handshake may need it.
		}
		if s != nil && s.receive(trial, d.Path, now) {
			continue
		}
		if wanted {
			flight = append(flight, r...)
		} else {
			unmatched = r
		}
	}
	if flight != nil {
		h.receive(flight, now)
	}
	if unmatched == nil {
		return
	}
	// An alert could end a live session, which a stale or forged record must not do.
	if current == nil && (h == nil || h.refusedWith.Load() != 0) {
		l.sendAlert(d.Path, noSessionAlert, len(unmatched), now)
	}
	if unmatched.Kind() != protocol.ContentTypeAlert { // An alert is probably the answer to the listener's own close_notify.
		l.refuse(d.Path, transport.NoSession, errNoSession)
	}
}

// sendAlert sends an unencrypted alert, within the rate limit. It sends none that is
// larger than the received bytes that it answers, so that it cannot amplify an attack.
func (l *Listener) sendAlert(to transport.Path, description alert.Description, received int, now time.Time) {
	if now.Sub(l.alertsSince) >= time.Second {
		l.alerts, l.alertsSince = 0, now
	}
	if received >= record.AlertSize && l.alerts < alertsPerSecond {
		l.alerts++
		_ = l.socket.WriteTo(record.NewAlert(description), to) // If it is lost, the peer's next datagram causes another.
	}
}
