package transport

import (
	"errors"
	"net/netip"
	"time"
)

// These limits apply to every transport that has sessions.
const (
	// DialTimeout bounds a connection attempt, its handshake included.
	DialTimeout = 20 * time.Second
	// SessionsPerIdentity is how many sessions one authenticated name may have at a
	// listener. It is above one so that cloned nodes work until somebody notices them.
	SessionsPerIdentity = 4
	// DefaultSessions is a listener's default limit on sessions.
	DefaultSessions = 256
	// DefaultHandshakes is a listener's default limit on concurrent handshakes.
	DefaultHandshakes = 32
)

// ErrNotAllowed is the error that is reported with the refusal NotAllowed.
var ErrNotAllowed = errors.New("the address is not allowed; add it to the listener's allow list if it is a child of this node")

// Session is one peer of a listener that has connections.
type Session interface {
	// Identity returns the peer's authenticated name, which is printable, or "".
	Identity() string
	// Addr returns the peer's current address.
	Addr() netip.AddrPort
	// Write sends one message. It never blocks for long, never calls the Handler,
	// and is safe for concurrent use.
	Write(message []byte) error
	// Overhead returns how many bytes the transport adds to a written message.
	Overhead() int
	// Close ends the session. Handler.Closed is called later, not during this call.
	Close() error
}

// Handler is given what a listener receives. A listener makes one call at a time. The
// handler may call the methods of the listener and of any Session without a deadlock.
type Handler interface {
	// Message is given bytes that are valid during the call only.
	Message(s Session, message []byte)
	// Closed is called once for each session, after its last message if it had any.
	Closed(s Session)
	// Refused reports a peer or a datagram that was rejected. The error says what to do, and
	// is safe to print.
	Refused(from netip.AddrPort, why Refusal, err error)
}

// Refusal is the reason why a listener rejected a peer or a datagram.
type Refusal string

// The refusals.
const (
	NotAllowed      Refusal = "not_allowed"
	ClearText       Refusal = "clear_text"
	UnknownIdentity Refusal = "unknown_identity"
	WrongKey        Refusal = "wrong_key"
	BadCertificate  Refusal = "bad_certificate"
	UnlistedName    Refusal = "unlisted_name"
	HandshakeFailed Refusal = "handshake_failed"
	SessionLimit    Refusal = "session_limit"
	NoSession       Refusal = "no_session"
)
