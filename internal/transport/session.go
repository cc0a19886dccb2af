package transport

import (
	"errors"
	"net/netip"
	"time"
)

// These hold for every transport that has sessions.
const (
	// DialTimeout bounds a connection attempt, its handshake included.
	DialTimeout = 20 * time.Second
	// SessionsPerIdentity is how many sessions one proven name may have at a listener.
	// It is above one so that cloned nodes work until somebody notices them.
	SessionsPerIdentity = 4
	DefaultSessions     = 256
	DefaultHandshakes   = 32
)

// ErrNotAllowed goes with the refusal NotAllowed.
var ErrNotAllowed = errors.New("the address is not allowed; add it to the listener's allow list if it is a child of this node")

// Session is one peer of a listener that has connections.
type Session interface {
	// Identity returns the printable name that the peer proved, if any.
	Identity() string
	// Addr returns where the peer is now.
	Addr() netip.AddrPort
	// Write sends one message. It never blocks for long, never calls the Handler,
	// and is safe for concurrent use.
	Write(message []byte) error
	// Overhead returns how many bytes the transport adds to a written message.
	Overhead() int
	// Close ends the session. The Handler hears of it later, not during the call.
	Close() error
}

// Handler takes what a listener receives. A listener makes one call at a time,
// and holds no lock during it that its own methods or a Session's need.
type Handler interface {
	// Message is given bytes that are valid during the call only.
	Message(s Session, message []byte)
	// Closed is called once for each session, after its last message if it had any.
	Closed(s Session)
	// Refused tells of a handshake that failed, or of a datagram outside any. The
	// error says what to do, and is safe to print.
	Refused(from netip.AddrPort, why Refusal, err error)
}

// Refusal is why a listener turned a peer away.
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
