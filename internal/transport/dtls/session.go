package dtls

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/dtls/v3/pkg/protocol/alert"
	"github.com/pion/dtls/v3/pkg/protocol/handshake"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls/record"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// A session that its peer has closed is kept for answerTime, so that a lost answer to
// close_notify can be sent again. At most maxAnswers such sessions are kept.
const (
	answerTime = transport.DialTimeout
	maxAnswers = 64
)

// closeMode says how a session ends. Its value is the number of close_notify alerts to
// send.
//
// A client treats the answer to its close_notify as proof that all it sent before was
// handled. A close_notify that the listener sends first could cross with the client's
// and look like that answer, so it is sent twice in one datagram. Other DTLS
// implementations stop reading at the first.
type closeMode int

const (
	closeSilently closeMode = iota
	closeInAnswer
	closeUnasked
)

// session is an established peer of a listener.
type session struct {
	listener *Listener
	peer     credentials.Peer
	random   [handshake.RandomLength]byte
	cipher   *record.Cipher
	// lastFlight holds the Finished message until the peer shows that it has arrived. Only
	// the socket's reader uses it.
	lastFlight []byte

	// mu guards Seal and the fields below. Lock it after the listener's mu.
	mu       sync.Mutex
	path     transport.Path
	lastSeen time.Time
	closed   bool
	// answered says that the peer closed the session, and the listener answered.
	answered bool
}

// establish turns a finished handshake into a session, and tells the peer.
func (l *Listener) establish(h *serverHandshake, cipher *record.Cipher) *refusalError {
	l.mu.Lock()
	defer l.mu.Unlock()
	hasCID := len(cipher.LocalCID()) > 0
	switch {
	case l.handshakes[h.path.Remote] != h:
		return errEvicted
	case h.peer.Name == "", l.server != h.server && !l.server.Admits(h.peer):
		return &refusalError{transport.HandshakeFailed, alert.AccessDenied,
			errors.New("a reload withdrew the peer's key or name during the handshake")}
	case hasCID && l.byCID[h.cid] != nil:
		return &refusalError{transport.HandshakeFailed, alert.InternalError,
			errors.New("the Connection ID is taken; the peer will try again")}
	}
	if old := l.byAddr[h.path.Remote]; old != nil {
		old.endLocked(closeSilently)
	}
	oldest, count := l.oldestLocked(h.peer.Name)
	full := len(l.sessions) >= l.options.MaxSessions
	if full && oldest == nil {
		return &refusalError{transport.SessionLimit, alert.InternalError, fmt.Errorf(
			"there is no room for %q beside %d other sessions; raise limits.sessions", h.peer.Name, len(l.sessions))}
	}
	if full || count >= transport.SessionsPerIdentity {
		oldest.endLocked(closeUnasked)
	}
	s := &session{
		listener: l, peer: h.peer, random: h.random, cipher: cipher, lastFlight: h.lastFlight, path: h.path, lastSeen: time.Now(),
	}
	l.forgetLocked(h)
	delete(l.answered, h.path.Remote)
	l.sessions[s] = struct{}{}
	l.byAddr[h.path.Remote] = s
	if hasCID {
		l.byCID[h.cid] = s
	}
	_ = l.socket.WriteTo(h.lastFlight, h.path) // If it is lost, the peer asks again.
	return nil
}

// oldestLocked counts an identity's sessions, and finds the one that has been silent for
// longest.
func (l *Listener) oldestLocked(identity string) (oldest *session, count int) {
	for s := range l.sessions {
		if s.peer.Name != identity {
			continue
		}
		count++
		if oldest == nil || s.lastSeenAt().Before(oldest.lastSeenAt()) {
			oldest = s
		}
	}
	return oldest, count
}

// receive handles a record, and reports whether it belongs to this session.
func (s *session) receive(r record.Record, from transport.Path, now time.Time) bool {
	p, authentic := s.cipher.Open(r)
	if !authentic {
		return false
	}
	if p.Kind == protocol.ContentTypeHandshake {
		// The peer has sent Finished again, so it has not received ours. pion reuses the
		// sequence number when it retransmits, so a replay must be answered too.
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.lastFlight != nil && !s.closed {
			_ = s.listener.socket.WriteTo(s.lastFlight, s.path) // If it is lost, the peer asks again.
		}
		return true
	}
	if p.Newest {
		s.lastFlight = nil
		s.updatePath(from, now)
	}
	switch {
	case p.IsMessage():
		return s.deliver(p.Content)
	case p.IsCloseNotify():
		s.end(closeInAnswer)
	case p.IsFatal():
		s.end(closeSilently)
	}
	return true
}

// updatePath updates the peer's address to that of its newest record (RFC 9146, section
// 6). The address can only change with a Connection ID.
func (s *session) updatePath(from transport.Path, now time.Time) {
	l := s.listener
	l.mu.Lock()
	defer l.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if from.Remote != s.path.Remote && !s.closed {
		if l.byAddr[s.path.Remote] == s {
			delete(l.byAddr, s.path.Remote)
		}
		if l.byAddr[from.Remote] == nil {
			l.byAddr[from.Remote] = s
		}
	}
	s.path, s.lastSeen = from, now
}

// deliver passes a message to the handler. It reports false if the session has just
// ended.
func (s *session) deliver(message []byte) bool {
	s.listener.handlerMu.Lock()
	defer s.listener.handlerMu.Unlock()
	s.mu.Lock()
	open := !s.closed
	s.mu.Unlock()
	if open {
		s.listener.handler.Message(s, message)
	}
	return open
}

func (s *session) end(mode closeMode) {
	s.listener.mu.Lock()
	defer s.listener.mu.Unlock()
	s.endLocked(mode)
}

func (s *session) endLocked(mode closeMode) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		if s.answered && mode == closeInAnswer {
			s.sendCloseNotifyLocked(closeInAnswer) // The first answer was lost.
		}
		return
	}
	s.closed, s.answered = true, mode == closeInAnswer
	l := s.listener
	if s.answered {
		l.keepAnswerLocked(s)
	}
	delete(l.sessions, s)
	if l.byAddr[s.path.Remote] == s {
		delete(l.byAddr, s.path.Remote)
	}
	if len(s.cipher.LocalCID()) > 0 {
		delete(l.byCID, [record.CIDLength]byte(s.cipher.LocalCID()))
	}
	l.ended = append(l.ended, s)
	idle.Wake(l.wake)
	s.sendCloseNotifyLocked(mode)
}

// keepAnswerLocked keeps a session that its peer has just closed. Expired ones are
// removed only here, so an idle listener needs no timer.
func (l *Listener) keepAnswerLocked(s *session) {
	// updatePath writes lastSeen under the listener's lock too, so it is safe to read here.
	maps.DeleteFunc(l.answered, func(_ netip.AddrPort, old *session) bool { return time.Since(old.lastSeen) > answerTime })
	if len(l.answered) == maxAnswers {
		var oldest netip.AddrPort
		for addr, old := range l.answered {
			if !oldest.IsValid() || old.lastSeen.Before(l.answered[oldest].lastSeen) {
				oldest = addr
			}
		}
		delete(l.answered, oldest)
	}
	l.answered[s.path.Remote] = s
}

func (s *session) sendCloseNotifyLocked(mode closeMode) {
	var datagram []byte
	for range mode {
		sealed, _ := s.cipher.SealCloseNotify() // If the sequence numbers have run out, nothing is sent.
		datagram = append(datagram, sealed...)
	}
	if datagram != nil {
		// If it is lost, the peer's next record is answered with another, or with an alert.
		_ = s.listener.socket.WriteTo(datagram, s.path)
	}
}

func (s *session) lastSeenAt() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lastSeen
}

func (s *session) Identity() string { return s.peer.Name }
func (s *session) Overhead() int    { return s.cipher.Overhead() }

func (s *session) Addr() netip.AddrPort {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.path.Remote
}

// Write never blocks. The socket fails if its buffer is full, and mu is never held
// during anything that blocks.
func (s *session) Write(message []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	sealed, err := s.cipher.Seal(protocol.ContentTypeApplicationData, message)
	if err != nil {
		return err
	}
	return s.listener.socket.WriteTo(sealed, s.path)
}

func (s *session) Close() error {
	s.end(closeUnasked)
	return nil
}
