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

// A closed session is kept to repeat its answer for as long as a client asks for it.
// maxAnswers bounds their number.
const (
	answerTime = transport.DialTimeout
	maxAnswers = 64
)

// farewell is the number of close_notify alerts that end a session.
//
// A peer takes the answer to its close_notify as a sign that all it sent before
// was handled. One that we send unasked could cross with the peer's and look
// the same, so it goes twice in one datagram. Other peers stop at the first.
type farewell int

const (
	silence farewell = iota
	answer
	dismiss
)

// dtlsSession is an established peer of a listener.
type dtlsSession struct {
	listener *Listener
	peer     credentials.Peer
	random   [handshake.RandomLength]byte
	cipher   *record.Cipher
	// lastFlight is kept until the peer shows that it arrived. It belongs to the
	// socket's reader.
	lastFlight []byte

	// mu guards sealing and the fields below. It is taken after the listener's.
	mu     sync.Mutex
	path   transport.Path
	heard  time.Time
	closed bool
	// answered says that it was the peer that closed it.
	answered bool
}

// establish turns a finished handshake into a session, and tells the peer.
func (l *Listener) establish(h *dtlsHandshake, cipher *record.Cipher) *refusalError {
	l.mu.Lock()
	defer l.mu.Unlock()
	hasCID := len(cipher.LocalCID()) > 0
	switch {
	case l.handshakes[h.path.Remote] != h:
		return errEvicted
	case h.peer.Name == "", l.server != h.server && !l.server.Admits(h.peer):
		return &refusalError{transport.HandshakeFailed, alert.AccessDenied, errors.New("a reload withdrew the peer's key or name during the handshake")}
	case hasCID && l.byCID[h.cid] != nil:
		return &refusalError{transport.HandshakeFailed, alert.InternalError, errors.New("the Connection ID is taken; the peer will try again")}
	}
	if old := l.byAddr[h.path.Remote]; old != nil {
		old.endLocked(silence)
	}
	oldest, count := l.oldestLocked(h.peer.Name)
	if full := len(l.sessions) >= l.options.MaxSessions; full && oldest == nil {
		return &refusalError{transport.SessionLimit, alert.InternalError, fmt.Errorf(
			"there is no room for %q beside %d other sessions; raise limits.sessions", h.peer.Name, len(l.sessions))}
	} else if full || count >= transport.SessionsPerIdentity {
		oldest.endLocked(dismiss)
	}
	s := &dtlsSession{
		listener: l, peer: h.peer, random: h.random, cipher: cipher, lastFlight: h.lastFlight, path: h.path, heard: time.Now(),
	}
	l.forgetLocked(h)
	delete(l.answered, h.path.Remote)
	l.sessions[s], l.byAddr[h.path.Remote] = struct{}{}, s
	if hasCID {
		l.byCID[h.cid] = s
	}
	_ = l.socket.WriteTo(h.lastFlight, h.path) // If it is lost, the peer asks again.
	return nil
}

// oldestLocked counts an identity's sessions, and finds the one longest silent.
func (l *Listener) oldestLocked(identity string) (oldest *dtlsSession, count int) {
	for s := range l.sessions {
		if s.peer.Name != identity {
			continue
		}
		if count++; oldest == nil || s.lastHeard().Before(oldest.lastHeard()) {
			oldest = s
		}
	}
	return oldest, count
}

// receive reports whether the record is this session's.
func (s *dtlsSession) receive(r record.Record, from transport.Path, now time.Time) bool {
	p, authentic := s.cipher.Open(r)
	if !authentic {
		return false
	}
	if p.Kind == protocol.ContentTypeHandshake {
		// Finished again. pion repeats its number, so a replay must be answered too.
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.lastFlight != nil && !s.closed {
			_ = s.listener.socket.WriteTo(s.lastFlight, s.path) // If it is lost, the peer asks again.
		}
		return true
	}
	if p.Newest {
		s.lastFlight = nil
		s.heardFrom(from, now)
	}
	switch {
	case p.IsMessage():
		return s.deliver(p.Content)
	case p.IsCloseNotify():
		s.end(answer)
	case p.IsFatal():
		s.end(silence)
	}
	return true
}

// heardFrom follows the peer to where its newest record came from (RFC 9146,
// section 6). Without a Connection ID, that is where it already is.
func (s *dtlsSession) heardFrom(from transport.Path, now time.Time) {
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
	s.path, s.heard = from, now
}

// deliver reports false if the session has just ended.
func (s *dtlsSession) deliver(message []byte) bool {
	s.listener.calling.Lock()
	defer s.listener.calling.Unlock()
	s.mu.Lock()
	open := !s.closed
	s.mu.Unlock()
	if open {
		s.listener.handler.Message(s, message)
	}
	return open
}

func (s *dtlsSession) end(f farewell) {
	s.listener.mu.Lock()
	defer s.listener.mu.Unlock()
	s.endLocked(f)
}

func (s *dtlsSession) endLocked(f farewell) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		if s.answered && f == answer {
			s.sendLocked(answer) // The first was lost.
		}
		return
	}
	s.closed, s.answered = true, f == answer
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
	s.sendLocked(f)
}

// keepAnswerLocked keeps a session that its peer has just closed. Old ones go only
// when a new one comes, so an idle listener needs no timer.
func (l *Listener) keepAnswerLocked(s *dtlsSession) {
	// heardFrom holds the listener's lock too, so heard needs no other here.
	maps.DeleteFunc(l.answered, func(_ netip.AddrPort, old *dtlsSession) bool { return time.Since(old.heard) > answerTime })
	if len(l.answered) == maxAnswers {
		var oldest netip.AddrPort
		for addr, old := range l.answered {
			if !oldest.IsValid() || old.heard.Before(l.answered[oldest].heard) {
				oldest = addr
			}
		}
		delete(l.answered, oldest)
	}
	l.answered[s.path.Remote] = s
}

func (s *dtlsSession) sendLocked(f farewell) {
	var datagram []byte
	for range f {
		sealed, _ := s.cipher.SealCloseNotify() // Out of numbers, we leave in silence.
		datagram = append(datagram, sealed...)
	}
	if datagram != nil {
		_ = s.listener.socket.WriteTo(datagram, s.path) // If it is lost, the peer's next record draws another, or an alert.
	}
}

func (s *dtlsSession) lastHeard() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.heard
}

func (s *dtlsSession) Identity() string { return s.peer.Name }
func (s *dtlsSession) Overhead() int    { return s.cipher.Overhead() }

func (s *dtlsSession) Addr() netip.AddrPort {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.path.Remote
}

// Write never waits: the socket drops what it has no room for, and whoever holds mu
// only seals and sends in the same way.
func (s *dtlsSession) Write(message []byte) error {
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

func (s *dtlsSession) Close() error {
	s.end(dismiss)
	return nil
}
