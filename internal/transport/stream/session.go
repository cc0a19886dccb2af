package stream

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

const (
	// replyBufferSize limits the bytes of replies that are queued for a peer. The kernel's
	// send buffer is set to the same size.
	replyBufferSize = 8 << 10
	// readyInterval is how often a connection under backpressure calls ListenOptions.Ready.
	readyInterval = 10 * time.Millisecond
)

// These refusals end an established connection.
const (
	refusalBadStream  transport.Refusal = "bad_stream"
	refusalTruncated  transport.Refusal = "bad_length"
	refusalPlainIPFIX transport.Refusal = "plain_ipfix"
)

var (
	errNotReading = errors.New("the peer does not read its replies")
	errNotTLS     = errors.New("the connection is not TLS; " +
		"give the sender a tls:// URL and a certificate, or point it at a tcp:// listener")
)

// epoch is the origin of monotonic times that are kept in an atomic integer.
var epoch = time.Now()

// session is one connection of a listener.
type session struct {
	listener *Listener
	socket   *net.TCPConn
	addr     netip.AddrPort
	// conn is the socket, or TLS over it.
	conn net.Conn
	// These change only in serve, under the listener's mu.
	peer        credentials.Peer
	handshaking bool

	lastSeen atomic.Int64 // Since epoch.
	closed   atomic.Bool

	// The goroutine that writes runs only while replies are queued, as meters never get any.
	mu      sync.Mutex
	replies []byte
	writing bool
	writer  sync.WaitGroup
}

func newSession(l *Listener, socket *net.TCPConn) *session {
	_ = socket.SetWriteBuffer(replyBufferSize) // It only saves memory.
	s := &session{listener: l, socket: socket, conn: socket, addr: transport.PeerAddr(socket)}
	s.lastSeen.Store(int64(time.Since(epoch)))
	return s
}

func (s *session) serve(ctx context.Context) {
	l := s.listener
	if s.handshaking {
		why, err := s.handshake(ctx)
		if err != nil {
			// A connection that closes without sending anything is a health check, not a problem.
			if ctx.Err() == nil && !errors.Is(err, io.EOF) {
				l.refuse(s.addr, why, err)
			}
			s.lingerAndClose()
			return
		}
	}
	err := s.read()
	var why transport.Refusal
	switch {
	case errors.Is(err, errPlainIPFIX):
		why = refusalPlainIPFIX
	case errors.Is(err, errTruncated):
		why = refusalTruncated
	case errors.Is(err, errNotTinyIPFIX), errors.Is(err, errNotCompressed), errors.Is(err, errUnwantedTLS):
		why = refusalBadStream
	}
	if why != "" {
		l.refuse(s.addr, why, err)
		s.abort()
	}
	s.mu.Lock()
	s.closed.Store(true)
	s.mu.Unlock()
	_ = closePromptly(s.conn, s.socket) // Nothing is left to do about it.
	s.writer.Wait()
	l.handlerMu.Lock()
	defer l.handlerMu.Unlock()
	l.handler.Closed(s)
}

// handshake runs the TLS handshake. The Refusal is meaningful only with an error.
func (s *session) handshake(ctx context.Context) (transport.Refusal, error) {
	ctx, cancel := context.WithTimeout(ctx, transport.DialTimeout)
	defer cancel()
	l := s.listener
	l.mu.Lock()
	server := l.server
	l.mu.Unlock()
	var peer credentials.Peer
	why := transport.HandshakeFailed
	conn := tls.Server(s.socket, &tls.Config{
		MinVersion:   tls.VersionTLS12,
		Certificates: []tls.Certificate{*server.Certificate()},
		// A resumed session would skip VerifyClient.
		SessionTicketsDisabled: true,
		ClientAuth:             tls.RequireAnyClientCert,
		VerifyPeerCertificate: func(chain [][]byte, _ [][]*x509.Certificate) (err error) {
			peer, err = server.VerifyClient(chain)
			if errors.Is(err, credentials.ErrUnlistedName) {
				why = transport.UnlistedName
			} else if err != nil {
				why = transport.BadCertificate
			}
			return err
		},
	})
	err := conn.HandshakeContext(ctx)
	header, badHeader := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case badHeader && header.RecordHeader[0] != tlsHandshake:
		return transport.ClearText, errNotTLS
	case errors.Is(err, context.DeadlineExceeded):
		return why, fmt.Errorf("the peer did not finish its TLS handshake in %s", transport.DialTimeout)
	case err != nil:
		return why, err
	}
	s.conn = conn
	return transport.HandshakeFailed, l.establish(s, peer, server)
}

// lingerAndClose closes a refused connection once the peer has had time to read the
// alert. Closing with unread bytes would send a reset, which could overtake the alert.
func (s *session) lingerAndClose() {
	_ = s.socket.SetReadDeadline(time.Now().Add(drainTime))
	_ = s.socket.CloseWrite()
	_, _ = io.Copy(io.Discard, io.LimitReader(s.socket, 1<<20))
	s.abort()
}

// read passes messages to the handler until the connection ends.
func (s *session) read() error {
	l := s.listener
	frames := newFrameReader(s.conn, l.options.Framing)
	for !s.closed.Load() {
		now := time.Now()
		s.lastSeen.Store(int64(now.Sub(epoch)))
		if l.options.Idle > 0 {
			_ = s.socket.SetReadDeadline(now.Add(l.options.Idle)) // If it is closed, the read says so.
		}
		message, err := frames.next()
		if err != nil {
			return err
		}
		for !s.tryDeliver(message) {
			time.Sleep(readyInterval)
		}
	}
	return net.ErrClosed
}

// tryDeliver passes a message to the handler, or reports false under backpressure.
func (s *session) tryDeliver(message []byte) bool {
	l := s.listener
	l.handlerMu.Lock()
	defer l.handlerMu.Unlock()
	if l.options.Ready != nil && !s.closed.Load() && !l.options.Ready(message) {
		return false
	}
	l.handler.Message(s, message)
	return true
}

func (s *session) Identity() string     { return s.peer.Name }
func (s *session) Addr() netip.AddrPort { return s.addr }
func (s *session) Overhead() int        { return 0 }

// Write queues a reply. It drops the message and fails if the queue is full.
func (s *session) Write(message []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed.Load():
		return net.ErrClosed
	case len(s.replies)+len(message) > replyBufferSize:
		return errNotReading
	}
	s.replies = append(s.replies, message...)
	if !s.writing {
		s.writing = true
		s.writer.Go(s.writeReplies)
	}
	return nil
}

func (s *session) writeReplies() {
	for {
		s.mu.Lock()
		replies := s.replies
		s.replies = nil
		s.writing = len(replies) > 0
		s.mu.Unlock()
		if len(replies) == 0 {
			return
		}
		_ = s.socket.SetWriteDeadline(time.Now().Add(giveUpAfter)) // If it is closed, the write says so.
		if _, err := s.conn.Write(replies); err != nil {
			s.abort()
		}
	}
}

func (s *session) abort() {
	s.closed.Store(true)
	_ = abort(s.socket) // It fails only the second time.
}

func (s *session) Close() error {
	s.abort()
	return nil
}
