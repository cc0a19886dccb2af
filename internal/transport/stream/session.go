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
	// replyRoom bounds the replies that wait for a peer, here and again in the kernel.
	replyRoom = 8 << 10
	// readyEvery is how often a connection that is held up asks again.
	readyEvery = 10 * time.Millisecond
)

// The refusals that end an established stream.
const (
	BadStream  transport.Refusal = "bad_stream"
	CutMessage transport.Refusal = "bad_length"
	PlainIPFIX transport.Refusal = "plain_ipfix"
)

var (
	errNotReading = errors.New("the peer does not read its replies")
	errNotTLS     = errors.New("the connection is not TLS; give the sender a tls:// URL and a certificate, or point it at a tcp:// listener")
)

// epoch makes monotonic times fit an atomic number.
var epoch = time.Now()

// streamSession is one connection of a listener.
type streamSession struct {
	listener *Listener
	socket   *net.TCPConn
	addr     netip.AddrPort
	// conn is the socket, or TLS over it.
	conn net.Conn
	// These change only in serve, under the listener's mu.
	peer    credentials.Peer
	shaking bool

	heard  atomic.Int64 // Since epoch.
	closed atomic.Bool

	// A writer runs only while there are replies, as meters never get any.
	mu      sync.Mutex
	replies []byte
	writing bool
	writer  sync.WaitGroup
}

func newStreamSession(l *Listener, socket *net.TCPConn) *streamSession {
	_ = socket.SetWriteBuffer(replyRoom) // It only saves memory.
	s := &streamSession{listener: l, socket: socket, conn: socket, addr: transport.PeerAddr(socket)}
	s.heard.Store(int64(time.Since(epoch)))
	return s
}

func (s *streamSession) serve(ctx context.Context) {
	l := s.listener
	if s.shaking {
		if why, err := s.shake(ctx); err != nil {
			// A connection that never said a word is a health check.
			if ctx.Err() == nil && !errors.Is(err, io.EOF) {
				l.refuse(s.addr, why, err)
			}
			s.awaitEnd()
			return
		}
	}
	err := s.read()
	why := BadStream
	switch {
	case errors.Is(err, errPlainIPFIX):
		why = PlainIPFIX
	case errors.Is(err, errCutMessage):
		why = CutMessage
	case !errors.Is(err, errNotTinyIPFIX) && !errors.Is(err, errNotCompact) && !errors.Is(err, errUnwantedTLS):
		why = ""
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
	l.calling.Lock()
	defer l.calling.Unlock()
	l.handler.Closed(s)
}

func (s *streamSession) shake(ctx context.Context) (transport.Refusal, error) {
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
			if peer, err = server.VerifyClient(chain); errors.Is(err, credentials.ErrUnlistedName) {
				why = transport.UnlistedName
			} else if err != nil {
				why = transport.BadCertificate
			}
			return err
		},
	})
	err := conn.HandshakeContext(ctx)
	if header, ok := errors.AsType[tls.RecordHeaderError](err); ok && header.RecordHeader[0] != tlsHandshake {
		return transport.ClearText, errNotTLS
	} else if errors.Is(err, context.DeadlineExceeded) {
		return why, fmt.Errorf("the peer did not finish its TLS handshake in %s", transport.DialTimeout)
	} else if err != nil {
		return why, err
	}
	s.conn = conn
	return transport.HandshakeFailed, l.establish(s, peer, server)
}

// awaitEnd closes a connection once the peer has had time to read why. Closing
// over unread bytes would reset it, and that could overtake the alert.
func (s *streamSession) awaitEnd() {
	_ = s.socket.SetReadDeadline(time.Now().Add(drainTime))
	_ = s.socket.CloseWrite()
	_, _ = io.Copy(io.Discard, io.LimitReader(s.socket, 1<<20))
	s.abort()
}

// read hands over messages until the connection ends.
func (s *streamSession) read() error {
	l := s.listener
	frames := newFrameReader(s.conn, l.options.Framing)
	for !s.closed.Load() {
		now := time.Now()
		if s.heard.Store(int64(now.Sub(epoch))); l.options.Idle > 0 {
			_ = s.socket.SetReadDeadline(now.Add(l.options.Idle)) // If it is closed, the read says so.
		}
		message, err := frames.next()
		if err != nil {
			return err
		}
		for !s.offer(message) {
			time.Sleep(readyEvery)
		}
	}
	return net.ErrClosed
}

// offer reports whether the handler has had the message.
func (s *streamSession) offer(message []byte) bool {
	l := s.listener
	l.calling.Lock()
	defer l.calling.Unlock()
	if l.options.Ready != nil && !s.closed.Load() && !l.options.Ready(message) {
		return false
	}
	l.handler.Message(s, message)
	return true
}

func (s *streamSession) Identity() string     { return s.peer.Name }
func (s *streamSession) Addr() netip.AddrPort { return s.addr }
func (s *streamSession) Overhead() int        { return 0 }

// Write drops the message if too many wait.
func (s *streamSession) Write(message []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed.Load():
		return net.ErrClosed
	case len(s.replies)+len(message) > replyRoom:
		return errNotReading
	}
	if s.replies = append(s.replies, message...); !s.writing {
		s.writing = true
		s.writer.Go(s.writeReplies)
	}
	return nil
}

func (s *streamSession) writeReplies() {
	for {
		s.mu.Lock()
		replies := s.replies
		s.replies, s.writing = nil, len(replies) > 0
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

func (s *streamSession) abort() {
	s.closed.Store(true)
	_ = abort(s.socket) // It fails only the second time.
}

func (s *streamSession) Close() error {
	s.abort()
	return nil
}
