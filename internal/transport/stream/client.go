package stream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

const (
	// A connection fails if the peer acknowledges nothing for giveUpAfter. An idle one sends
	// TCP keepalives after keepAliveAfter.
	giveUpAfter       = 90 * time.Second
	keepAliveAfter    = time.Minute
	keepAliveInterval = 10 * time.Second

	// writeGrace is how long a connection still accepts writes after its context has ended.
	writeGrace = time.Second
	// closeGrace limits the wait to send TLS's close_notify to a peer that does not read.
	closeGrace = 50 * time.Millisecond
)

// Conn is a transport.Conn over TCP, TLS or SCTP.
type Conn interface {
	transport.Conn
	transport.GracefulCloser
	// Written returns how many bytes have been given to the kernel, including TLS's own.
	// Received returns how many of them the peer's kernel is known to have acknowledged.
	// Only the goroutine that writes may call them.
	Written() uint64
	Received() uint64
}

// Options configures a client.
type Options struct {
	// Client holds the credentials for TLS.
	Client *credentials.Client
	// OneWay is for a peer that sends no replies. Read discards whatever arrives, and the
	// kernel may coalesce small writes. A graceful shutdown works only with OneWay.
	OneWay bool
}

var errPeerClosed = fmt.Errorf("the peer closed the connection: %w", io.EOF)

// Dial connects over TCP, TLS or SCTP. Once the context has ended, writes succeed for
// writeGrace more, and then fail.
func Dial(ctx context.Context, scheme transport.Scheme, addr netip.AddrPort, o Options) (Conn, error) {
	dialing, cancel := context.WithTimeout(ctx, transport.DialTimeout)
	defer cancel()
	dial := dialTCP
	if scheme == transport.SCTP {
		dial = dialSCTP
	}
	socket, err := dial(dialing, addr, o.OneWay)
	if err != nil {
		return nil, err
	}
	c := &clientConn{socket: &countingConn{TCPConn: socket}, scheme: scheme, oneWay: o.OneWay, answered: make(chan struct{})}
	c.conn = c.socket
	if scheme == transport.TLS {
		encrypted := tls.Client(c.socket, tlsClientConfig(o.Client))
		if err := encrypted.HandshakeContext(dialing); err != nil {
			_ = socket.Close() // The handshake's error is the one that matters.
			return nil, fmt.Errorf("TLS handshake: %w", explainHandshake(err))
		}
		c.conn = encrypted
	}
	c.frames = newFrameReader(c.conn, ByLength)
	c.stopAfterFunc = context.AfterFunc(ctx, func() { _ = socket.SetWriteDeadline(time.Now().Add(writeGrace)) })
	return c, nil
}

func dialTCP(ctx context.Context, addr netip.AddrPort, coalesce bool) (*net.TCPConn, error) {
	dialer := net.Dialer{Control: setUserTimeout, KeepAliveConfig: keepAlive(keepAliveAfter)}
	conn, err := dialer.DialTCP(ctx, "tcp", netip.AddrPort{}, addr)
	if err == nil {
		_ = conn.SetNoDelay(!coalesce) // It only changes the number of segments.
	}
	return conn, err
}

func keepAlive(after time.Duration) net.KeepAliveConfig {
	return net.KeepAliveConfig{Enable: true, Idle: after, Interval: keepAliveInterval, Count: 3}
}

// clientConn implements Conn.
type clientConn struct {
	socket *countingConn
	// conn is the socket, or TLS over it.
	conn          net.Conn
	scheme        transport.Scheme
	oneWay        bool
	frames        frameReader
	received      uint64
	stopAfterFunc func() bool
	// closing is set by a graceful shutdown. Read closes answered when the peer has closed
	// its side too.
	closing  atomic.Bool
	answered chan struct{}
}

func (*clientConn) Overhead() int     { return 0 }
func (c *clientConn) Written() uint64 { return c.socket.written.Load() }

func (c *clientConn) Received() uint64 {
	written := c.Written()
	if waiting, ok := unacknowledged(c.socket.TCPConn, c.scheme); ok {
		c.received = max(c.received, written-min(waiting, written))
	}
	return c.received
}

// Write sends a message. Over SCTP it becomes one SCTP message, as RFC 7011 asks.
func (c *clientConn) Write(message []byte) error {
	_, err := c.conn.Write(message)
	return c.explain(err)
}

func (c *clientConn) Read(buf []byte) (int, error) {
	for c.oneWay {
		_, err := c.frames.in.Discard(c.frames.in.Size())
		if errors.Is(err, io.EOF) && c.closing.Swap(false) && c.closedInOrder() {
			close(c.answered)
			return 0, transport.ErrShutdownAnswered
		}
		if err != nil {
			return 0, c.explain(err)
		}
	}
	message, err := c.frames.next()
	return copy(buf, message), c.explain(err)
}

// closedInOrder reports whether the socket ends without a reset. A TLS peer may
// send close_notify although it has not read everything, and its kernel then resets.
func (c *clientConn) closedInOrder() bool {
	_, err := c.socket.Read(make([]byte, 1))
	return errors.Is(err, io.EOF)
}

// Shutdown shuts down the sending side, and treats an orderly close by the peer as the
// answer. Over TCP that shows that the peer has read all that its kernel acknowledged.
func (c *clientConn) Shutdown(ctx context.Context) (answered bool) {
	c.closing.Store(true)
	if encrypted, ok := c.conn.(*tls.Conn); ok && encrypted.CloseWrite() != nil {
		return false
	}
	if c.socket.CloseWrite() != nil {
		return false
	}
	select {
	case <-c.answered:
		return true
	case <-ctx.Done():
		return false
	}
}

func (c *clientConn) explain(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok && c.scheme == transport.SCTP {
		op.Net = string(transport.SCTP) // Package net thinks that the socket is TCP.
	}
	switch {
	case errors.Is(err, syscall.ETIMEDOUT):
		return fmt.Errorf("%w; the peer has vanished or does not read: check the path, and that the receiver runs", err)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errPeerClosed
	case errors.Is(err, errNotTinyIPFIX), errors.Is(err, errPlainIPFIX), errors.Is(err, errUnwantedTLS):
		return errors.New("the peer's answer is not TinyIPFIX; check that the url names a concentrator's listener, and its scheme")
	}
	return explainTLSAlert(err)
}

// Close resets the connection if the peer has not acknowledged everything. That data
// will be sent again on the next connection, so the kernel must stop trying to deliver
// it.
func (c *clientConn) Close() error {
	c.stopAfterFunc()
	if c.Received() < c.Written() {
		return abort(c.socket.TCPConn)
	}
	return closePromptly(c.conn, c.socket.TCPConn)
}
