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
	// In a full table, a handshake keeps its place for cookieGrace until it has
	// proved its address, and then while it is not silent for silenceGrace.
	// Without them, a crowd of real children would all evict each other.
	cookieGrace  = time.Second
	silenceGrace = 2 * time.Second
)

// refusalError ends a handshake. It says what to tell the handler and the peer.
type refusalError struct {
	why   transport.Refusal
	alert alert.Description // Zero tells the peer nothing.
	error
}

var (
	errBusy     = errors.New("too many handshakes at once; the peer will try again, and limits.handshakes allows more")
	errEvicted  = &refusalError{transport.HandshakeFailed, 0, errors.New("the handshake stalled and gave way to a newer one")}
	errTimedOut = &refusalError{transport.HandshakeFailed, 0, errors.New(
		"the peer did not finish the handshake; check that replies reach it, and that the link carries large datagrams")}
)

// dtlsHandshake is a peer on its way to a session. Once refused, it stays in the
// table until its deadline, to repeat the verdict without counting it again.
type dtlsHandshake struct {
	listener *Listener
	server   *credentials.Server
	path     transport.Path
	random   [handshake.RandomLength]byte
	cid      [record.CIDLength]byte
	pipe     *pipe
	evict    context.CancelCauseFunc

	heard   time.Time     // It belongs to the socket's reader.
	proven  atomic.Bool   // The peer has returned its cookie.
	verdict atomic.Uint32 // The alert.Description that it was refused with.

	// pion's goroutines write these, and run reads them afterwards.
	peer       credentials.Peer
	pionAlert  alert.Description
	lastFlight []byte
}

// hello starts a handshake if the hello opens a new one, and reports whether
// the table now has the handshake that it belongs to.
func (l *Listener) hello(ctx context.Context, path transport.Path, r record.Record, random [handshake.RandomLength]byte, opening bool, now time.Time) bool {
	l.mu.Lock()
	s, old := l.byAddr[path.Remote], l.handshakes[path.Remote]
	known := old != nil && old.random == random
	isNew := !known && opening && (s == nil || s.random != random) && ctx.Err() == nil
	started := isNew && l.startLocked(ctx, path, random, now)
	l.mu.Unlock()
	switch {
	case isNew && !started && r.Sequence() == 0:
		l.refuse(path, transport.SessionLimit, errBusy)
	case !opening && s == nil && old == nil:
		l.alert(path, noSessionAlert, len(r), now)
	}
	return known || started
}

func (l *Listener) startLocked(ctx context.Context, path transport.Path, random [handshake.RandomLength]byte, now time.Time) bool {
	if l.running > 2*l.options.MaxHandshakes {
		return false
	}
	victim := l.handshakes[path.Remote]
	if victim == nil && len(l.handshakes) >= l.options.MaxHandshakes {
		if victim = l.victimLocked(l.perHost[path.Remote.Addr()], now); victim == nil {
			return false
		}
	}
	if victim != nil {
		l.forgetLocked(victim)
		victim.evict(errEvicted)
	}
	h := &dtlsHandshake{listener: l, server: l.server, path: path, random: random, heard: now}
	_, _ = rand.Read(h.cid[:]) // It cannot fail.
	life, stop := context.WithTimeoutCause(ctx, handshakeTimeout, errTimedOut)
	life, h.evict = context.WithCancelCause(life)
	h.pipe = newPipe(life, h.send)
	l.handshakes[path.Remote] = h
	l.perHost[path.Remote.Addr()]++
	l.running++
	l.workers.Go(func() {
		defer stop()
		if refusal := h.run(); refusal != nil && ctx.Err() == nil && h.refuse(refusal) {
			<-life.Done()
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.forgetLocked(h)
		l.running--
	})
	return true
}

// victimLocked chooses who gives way to a newcomer whose host already has so
// many handshakes: one that was refused, has stalled, or has more than its
// host's share. Those that have proved their address go last.
func (l *Listener) victimLocked(held int, now time.Time) *dtlsHandshake {
	var victim *dtlsHandshake
	var victimProven bool
	for _, h := range l.handshakes {
		if h.verdict.Load() != 0 {
			return h
		}
		proven, grace := h.proven.Load(), cookieGrace
		if proven {
			grace = silenceGrace
		}
		if now.Sub(h.heard) < grace && l.perHost[h.path.Remote.Addr()] <= held+1 {
			continue
		}
		if victim == nil || victimProven && !proven || victimProven == proven && h.heard.Before(victim.heard) {
			victim, victimProven = h, proven
		}
	}
	return victim
}

func (l *Listener) forgetLocked(h *dtlsHandshake) {
	if from := h.path.Remote; l.handshakes[from] == h {
		delete(l.handshakes, from)
		if l.perHost[from.Addr()]--; l.perHost[from.Addr()] == 0 {
			delete(l.perHost, from.Addr())
		}
	}
}

// wants reports whether a record could be part of the handshake.
func (h *dtlsHandshake) wants(r record.Record) bool {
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

func (h *dtlsHandshake) receive(flight []byte, now time.Time) {
	first, _ := record.Next(flight)
	description, aborted := first.FatalAlert()
	switch verdict := h.verdict.Load(); {
	case aborted:
		h.pipe.cancel(&refusalError{transport.HandshakeFailed, 0, fmt.Errorf("the peer gave up with alert %d (%s); "+
			"its log says why, and with certificates check its clock, ca_file and server_name", byte(description), description)})
	case verdict != 0:
		h.listener.alert(h.path, alert.Description(verdict), len(flight), now)
	default:
		if h.proven.Load() {
			h.heard = now
		}
		h.pipe.feed(flight)
	}
}

// send passes on what pion writes, except for the outcome. An alert may be
// replaced by a more telling one. Finished waits until the session is in the
// table, so that no message can come before it.
func (h *dtlsHandshake) send(datagram []byte) {
	r, _ := record.Next(datagram)
	if r == nil {
		return
	}
	switch description, fatal := r.FatalAlert(); {
	case fatal:
		h.pionAlert = description
	case r.Kind() == protocol.ContentTypeChangeCipherSpec:
		h.lastFlight = append(h.lastFlight[:0], datagram...)
	case !r.Encrypted():
		if r.Starts(handshake.TypeServerHello) {
			h.proven.Store(true)
		}
		_ = h.listener.socket.WriteTo(datagram, h.path) // A lost flight is sent again.
	}
}

// run returns nil if the peer now has a session.
func (h *dtlsHandshake) run() *refusalError {
	conn, err := pion.ServerWithOptions(h.pipe, pipeAddr, h.options()...)
	if err != nil {
		return &refusalError{transport.HandshakeFailed, alert.InternalError, err}
	}
	cipher, err := h.pipe.shake(conn)
	if err == nil {
		return h.listener.establish(h, cipher)
	}
	if refusal, ok := errors.AsType[*refusalError](err); ok {
		return refusal
	}
	why, mend := transport.HandshakeFailed, "the peer must speak DTLS 1.2"
	switch h.pionAlert {
	case alert.NoCertificate, alert.BadCertificate:
		why, mend = transport.BadCertificate, "the peer needs a certificate from this listener's CA, and its key"
	case alert.InsufficientSecurity, alert.HandshakeFailure:
		mend = "both sides need a PSK, or both certificates, and a common AEAD cipher suite"
	}
	return &refusalError{why, h.pionAlert, fmt.Errorf("%.200q; %s", err.Error(), mend)}
}

// refuse reports whether the peer was given a verdict.
func (h *dtlsHandshake) refuse(refusal *refusalError) bool {
	l := h.listener
	l.mu.Lock()
	// Until the cookie is back, the hello may be forged, and a session's peer may
	// take an alert for its own.
	tell := refusal.alert != 0 && (h.proven.Load() || l.byAddr[h.path.Remote] == nil)
	l.mu.Unlock()
	if tell {
		h.verdict.Store(uint32(refusal.alert))
		_ = l.socket.WriteTo(record.NewAlert(refusal.alert), h.path) // The peer's next flight asks again.
	}
	l.refuse(h.path, refusal.why, refusal.error)
	return tell
}

func (h *dtlsHandshake) options() []pion.ServerOption {
	certificate := h.server.Certificate()
	var keyed atomic.Pointer[string] // The PSK identity, once it has been looked up.
	options := []pion.ServerOption{
		pion.WithCipherSuites(record.Suites(h.server.HasPSK(), certificate != nil)...),
		pion.WithFlightInterval(serverResend),
		pion.WithDisableRetransmitBackoff(true),
		withQuietLog(func() {
			if identity := keyed.Load(); identity != nil {
				h.pipe.cancel(&refusalError{transport.WrongKey, alert.DecryptError, fmt.Errorf(
					"the peer has another key for the identity %q; put the same line in psk_file on both sides", *identity)})
			}
		}),
	}
	if h.listener.options.ConnectionID {
		options = append(options, pion.WithConnectionIDGenerator(func() []byte { return h.cid[:] }))
	}
	if h.server.HasPSK() {
		// pion asks for a key only with a PSK suite, and after any certificate, so
		// peer is always the one that Finished proves.
		options = append(options, pion.WithPSK(func(identity []byte) ([]byte, error) {
			peer, key := h.server.Key(string(identity))
			if key == nil {
				return nil, &refusalError{transport.UnknownIdentity, unknownPSKIdentity, fmt.Errorf(
					"the identity %.64q is not in psk_file; add its line and reload if it is a child of this node", identity)}
			}
			h.peer = peer
			keyed.Store(&peer.Name)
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

func (h *dtlsHandshake) verify(chain [][]byte, _ [][]*x509.Certificate) (err error) {
	switch h.peer, err = h.server.VerifyClient(chain); {
	case errors.Is(err, credentials.ErrUnlistedName):
		return &refusalError{transport.UnlistedName, alert.AccessDenied, err}
	case err != nil:
		return &refusalError{transport.BadCertificate, alert.BadCertificate, err}
	}
	return nil
}
