package dtls

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	pion "github.com/pion/dtls/v3"
	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/dtls/v3/pkg/protocol/alert"
	"github.com/pion/dtls/v3/pkg/protocol/handshake"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls/record"
)

const (
	handshakeTimeout = 30 * time.Second
	serverResend     = time.Second
	// When the table of handshakes is full, a new one may evict an old one, but only after a
	// grace period: cookieGrace from its start if the peer has not returned its cookie, and
	// else silenceGrace from its last datagram. Otherwise many real children that connect at
	// once would all evict each other.
	cookieGrace  = time.Second
	silenceGrace = 2 * time.Second
)

// refusalError ends a handshake. It holds the reason for the handler and the alert for
// the peer.
type refusalError struct {
	why   transport.Refusal
	alert alert.Description // Zero sends no alert.
	error
}

var (
	errBusy     = errors.New("too many handshakes at once; the peer will try again, and limits.handshakes allows more")
	errEvicted  = &refusalError{transport.HandshakeFailed, 0, errors.New("the handshake stalled and was replaced by a newer one")}
	errTimedOut = &refusalError{transport.HandshakeFailed, 0, errors.New(
		"the peer did not finish the handshake; check that replies reach it, and that the link carries large datagrams")}
)

// serverHandshake is a handshake in progress at a listener. A refused one stays in the
// table until its deadline, so that a retransmission gets the same alert and is not
// counted as another refusal.
type serverHandshake struct {
	listener *Listener
	server   *credentials.Server
	path     transport.Path
	random   [handshake.RandomLength]byte
	cid      [record.CIDLength]byte
	pipe     *pipe
	evict    context.CancelCauseFunc

	lastSeen    time.Time     // Only the socket's reader uses it.
	verified    atomic.Bool   // The peer has returned its cookie, so its address is real.
	refusedWith atomic.Uint32 // The alert.Description that it was refused with, or 0.

	// pion's goroutines write these, and run reads them afterwards.
	peer       credentials.Peer
	pionAlert  alert.Description
	lastFlight []byte
}

// handleHello starts a handshake if a ClientHello begins a new one. It reports whether
// the table now has the handshake that the hello belongs to.
func (l *Listener) handleHello(
	ctx context.Context, path transport.Path, r record.Record, random [handshake.RandomLength]byte, initial bool, now time.Time,
) bool {
	l.mu.Lock()
	s, old := l.byAddr[path.Remote], l.handshakes[path.Remote]
	known := old != nil && old.random == random
	isNew := !known && initial && (s == nil || s.random != random) && ctx.Err() == nil
	started := isNew && l.startLocked(ctx, path, random, now)
	l.mu.Unlock()
	switch {
	case isNew && !started && r.Sequence() == 0:
		l.refuse(path, transport.SessionLimit, errBusy)
	case !initial && s == nil && old == nil:
		l.sendAlert(path, noSessionAlert, len(r), now)
	}
	return known || started
}

// startLocked starts a handshake, and evicts another if needed. It reports false if
// there is no room.
func (l *Listener) startLocked(ctx context.Context, path transport.Path, random [handshake.RandomLength]byte, now time.Time) bool {
	if l.running > 2*l.options.MaxHandshakes {
		return false
	}
	victim := l.handshakes[path.Remote]
	if victim == nil && len(l.handshakes) >= l.options.MaxHandshakes {
		victim = l.victimLocked(l.perHost[path.Remote.Addr()], now)
		if victim == nil {
			return false
		}
	}
	if victim != nil {
		l.forgetLocked(victim)
		victim.evict(errEvicted)
	}
	h := &serverHandshake{listener: l, server: l.server, path: path, random: random, lastSeen: now}
	_, _ = rand.Read(h.cid[:]) // It cannot fail.
	lifetime, stop := context.WithTimeoutCause(ctx, handshakeTimeout, errTimedOut)
	lifetime, h.evict = context.WithCancelCause(lifetime)
	h.pipe = newPipe(lifetime, h.send)
	l.handshakes[path.Remote] = h
	l.perHost[path.Remote.Addr()]++
	l.running++
	l.workers.Go(func() {
		defer stop()
		if refusal := h.run(); refusal != nil && ctx.Err() == nil && h.refuse(refusal) {
			<-lifetime.Done()
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.forgetLocked(h)
		l.running--
	})
	return true
}

// victimLocked chooses the handshake to evict for a new one, whose host already has
// hostCount of them. A refused one goes first. Otherwise the victim must have stalled,
// or come from a host that has at least two more. Unverified addresses go before
// verified ones, and then the longest silent. It returns nil if none qualifies.
func (l *Listener) victimLocked(hostCount int, now time.Time) *serverHandshake {
	var victim *serverHandshake
	var victimVerified bool
	for _, h := range l.handshakes {
		if h.refusedWith.Load() != 0 {
			return h
		}
		verified, grace := h.verified.Load(), cookieGrace
		if verified {
			grace = silenceGrace
		}
		if now.Sub(h.lastSeen) < grace && l.perHost[h.path.Remote.Addr()] <= hostCount+1 {
			continue
		}
		if victim == nil || victimVerified && !verified || victimVerified == verified && h.lastSeen.Before(victim.lastSeen) {
			victim, victimVerified = h, verified
		}
	}
	return victim
}

func (l *Listener) forgetLocked(h *serverHandshake) {
	if from := h.path.Remote; l.handshakes[from] == h {
		delete(l.handshakes, from)
		l.perHost[from.Addr()]--
		if l.perHost[from.Addr()] == 0 {
			delete(l.perHost, from.Addr())
		}
	}
}

// wants reports whether a record could be part of the handshake.
func (h *serverHandshake) wants(r record.Record) bool {
	switch r.Kind() {
	case protocol.ContentTypeHandshake:
		return true
	case protocol.ContentTypeConnectionID:
		return r.Encrypted() && r.CID() == h.cid
	case protocol.ContentTypeChangeCipherSpec, protocol.ContentTypeAlert:
		return !r.Encrypted()
	}
	return false
}

func (h *serverHandshake) receive(flight []byte, now time.Time) {
	first, _ := record.Next(flight)
	description, aborted := first.FatalAlert()
	switch refusedWith := h.refusedWith.Load(); {
	case aborted:
		h.pipe.cancel(&refusalError{transport.HandshakeFailed, 0, fmt.Errorf("the peer gave up with alert %d (%s); "+
			"its log says why, and with certificates check its clock, ca_file and server_name", byte(description), description)})
	case refusedWith != 0:
		h.listener.sendAlert(h.path, alert.Description(refusedWith), len(flight), now)
	default:
		if h.verified.Load() {
			h.lastSeen = now
		}
		h.pipe.feed(flight)
	}
}

// send forwards what pion writes, but holds back the outcome of the handshake. An alert
// is held because run may replace it with a more specific one. Finished is held until
// the session is in the table, so that no message can arrive before the session exists.
func (h *serverHandshake) send(datagram []byte) {
	r, _ := record.Next(datagram)
	if r == nil {
		return
	}
	description, fatal := r.FatalAlert()
	switch {
	case fatal:
		h.pionAlert = description
	case r.Kind() == protocol.ContentTypeChangeCipherSpec:
		h.lastFlight = append(h.lastFlight[:0], datagram...)
	case !r.Encrypted():
		if r.Starts(handshake.TypeServerHello) {
			h.verified.Store(true)
		}
		_ = h.listener.socket.WriteTo(datagram, h.path) // A lost flight is sent again.
	}
}

// run performs the handshake, and returns nil if the peer now has a session.
func (h *serverHandshake) run() *refusalError {
	conn, err := pion.ServerWithOptions(h.pipe, pipeAddr, h.options()...)
	if err != nil {
		return &refusalError{transport.HandshakeFailed, alert.InternalError, err}
	}
	cipher, err := h.pipe.handshake(conn)
	if err == nil {
		return h.listener.establish(h, cipher)
	}
	if refusal, ok := errors.AsType[*refusalError](err); ok {
		return refusal
	}
	why, advice := transport.HandshakeFailed, "the peer must speak DTLS 1.2"
	switch h.pionAlert {
	case alert.NoCertificate, alert.BadCertificate:
		why, advice = transport.BadCertificate, "the peer needs a certificate from this listener's CA, and its key"
	case alert.InsufficientSecurity, alert.HandshakeFailure:
		advice = "both sides need a PSK, or both certificates, and a common AEAD cipher suite"
	}
	return &refusalError{why, h.pionAlert, fmt.Errorf("%.200q; %s", err.Error(), advice)}
}

// refuse tells the handler of a failed handshake, and reports whether the peer was sent
// an alert.
func (h *serverHandshake) refuse(refusal *refusalError) bool {
	l := h.listener
	l.mu.Lock()
	// Until the cookie is back, the hello may be forged. If its address has a session, an
	// alert could then end that session at the real peer.
	notifyPeer := refusal.alert != 0 && (h.verified.Load() || l.byAddr[h.path.Remote] == nil)
	l.mu.Unlock()
	if notifyPeer {
		h.refusedWith.Store(uint32(refusal.alert))
		_ = l.socket.WriteTo(record.NewAlert(refusal.alert), h.path) // If it is lost, it is sent again for the peer's next flight.
	}
	l.refuse(h.path, refusal.why, refusal.error)
	return notifyPeer
}

func (h *serverHandshake) options() []pion.ServerOption {
	certificate := h.server.Certificate()
	var pskIdentity atomic.Pointer[string] // The PSK identity, once it has been looked up.
	options := []pion.ServerOption{
		pion.WithCipherSuites(record.Suites(h.server.HasPSK(), certificate != nil)...),
		pion.WithFlightInterval(serverResend),
		pion.WithDisableRetransmitBackoff(true),
		withQuietLog(func() {
			if identity := pskIdentity.Load(); identity != nil {
				h.pipe.cancel(&refusalError{transport.WrongKey, alert.DecryptError, fmt.Errorf(
					"the peer has another key for the identity %q; put the same line in psk_file on both sides", *identity)})
			}
		}),
	}
	if h.listener.options.ConnectionID {
		options = append(options, pion.WithConnectionIDGenerator(func() []byte { return h.cid[:] }))
	}
	if h.server.HasPSK() {
		// pion asks for a key only with a PSK suite, and after it has seen any certificate. So
		// h.peer is always the identity that the Finished message authenticates.
		options = append(options, pion.WithPSK(func(identity []byte) ([]byte, error) {
			peer, key := h.server.Key(string(identity))
			if key == nil {
				return nil, &refusalError{transport.UnknownIdentity, unknownPSKIdentity, fmt.Errorf(
					"the identity %.64q is not in psk_file; add its line and reload if it is a child of this node", identity)}
			}
			h.peer = peer
			pskIdentity.Store(&peer.Name)
			return key, nil
		}))
	}
	if certificate != nil {
		options = append(options,
			pion.WithCertificates(*certificate),
			pion.WithClientAuth(pion.RequireAnyClientCert), // verify checks it.
			pion.WithVerifyPeerCertificate(h.verify))
	}
	return options
}

func (h *serverHandshake) verify(chain [][]byte, _ [][]*x509.Certificate) (err error) {
	h.peer, err = h.server.VerifyClient(chain)
	switch {
	case errors.Is(err, credentials.ErrUnlistedName):
		return &refusalError{transport.UnlistedName, alert.AccessDenied, err}
	case err != nil:
		return &refusalError{transport.BadCertificate, alert.BadCertificate, err}
	}
	return nil
}
