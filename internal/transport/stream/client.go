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
	// A connection whose peer has vanished, or takes no more bytes, fails after
	// giveUpAfter. One that is quiet is probed after keepAliveAfter.
	giveUpAfter    = 90 * time.Second
	keepAliveAfter = time.Minute
	keepAliveEvery = 10 * time.Second

	// WriteGrace is how long a stream takes writes after its context has ended.
	WriteGrace = time.Second
	// closeGrace bounds TLS's goodbye to a peer that does not read.
	closeGrace = 50 * time.Millisecond
)

// Conn is a Conn over TCP, TLS or SCTP.
type Conn interface {
	transport.Conn
	transport.GracefulCloser
	// Written returns how many bytes have gone to the kernel, TLS's own included,
	// and Received how many of them the peer's kernel has surely acknowledged.
	// Only the writer may call them.
	Written() uint64
	Received() uint64
}

// Options are a client's choices.
type Options struct {
	// Client holds the credentials for TLS.
	Client *credentials.Client
	// OneWay is for a peer that has nothing to say. Read discards whatever it
	// sends, and the kernel may join small writes. Goodbye needs it.
	OneWay bool
}

var errStreamClosed = fmt.Errorf("the peer closed the connection: %w", io.EOF)

// Dial connects over TCP, TLS or SCTP. Writes fail from WriteGrace after
// the end of the context.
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
	c := &streamConn{socket: &countingConn{TCPConn: socket}, scheme: scheme, oneWay: o.OneWay, answered: make(chan struct{})}
	if c.conn = c.socket; scheme == transport.TLS {
		encrypted := tls.Client(c.socket, tlsClientConfig(o.Client))
		if err := encrypted.HandshakeContext(dialing); err != nil {
			_ = socket.Close() // The handshake's error is the one that matters.
			return nil, fmt.Errorf("TLS handshake: %w", explainHandshake(err))
		}
		c.conn = encrypted
	}
	c.frames = newFrameReader(c.conn, ByLength)
	c.release = context.AfterFunc(ctx, func() { _ = socket.SetWriteDeadline(time.Now().Add(WriteGrace)) })
	return c, nil
}

func dialTCP(ctx context.Context, addr netip.AddrPort, join bool) (*net.TCPConn, error) {
	dialer := net.Dialer{Control: limitSilence, KeepAliveConfig: keepAlive(keepAliveAfter)}
	conn, err := dialer.DialTCP(ctx, "tcp", netip.AddrPort{}, addr)
	if err == nil {
		_ = conn.SetNoDelay(!join) // It only changes the number of segments.
	}
	return conn, err
}

func keepAlive(after time.Duration) net.KeepAliveConfig {
	return net.KeepAliveConfig{Enable: true, Idle: after, Interval: keepAliveEvery, Count: 3}
}

type streamConn struct {
	socket *countingConn
	// conn is the socket, or TLS over it.
	conn     net.Conn
	scheme   transport.Scheme
	oneWay   bool
	frames   frameReader
	received uint64
	release  func() bool
	// closing says that Goodbye was called. Read closes answered.
	closing  atomic.Bool
	answered chan struct{}
}

func (*streamConn) Overhead() int     { return 0 }
func (c *streamConn) Written() uint64 { return c.socket.written.Load() }

func (c *streamConn) Received() uint64 {
	written := c.Written()
	if waiting, ok := unacknowledged(c.socket.TCPConn, c.scheme); ok {
		c.received = max(c.received, written-min(waiting, written))
	}
	return c.received
}

// Write makes one SCTP message of each message, as RFC 7011 asks.
func (c *streamConn) Write(message []byte) error {
	_, err := c.conn.Write(message)
	return c.explain(err)
}

func (c *streamConn) Read(buf []byte) (int, error) {
	for c.oneWay {
		_, err := c.frames.in.Discard(c.frames.in.Size())
		if errors.Is(err, io.EOF) && c.closing.Swap(false) && c.closedInOrder() {
			close(c.answered)
			return 0, transport.ErrAnswered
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
func (c *streamConn) closedInOrder() bool {
	_, err := c.socket.Read(make([]byte, 1))
	return errors.Is(err, io.EOF)
}

// Goodbye takes an orderly close for the answer. Over TCP it shows that the peer
// has read all that its kernel had acknowledged.
func (c *streamConn) Goodbye(ctx context.Context) (answered bool) {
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

func (c *streamConn) explain(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok && c.scheme == transport.SCTP {
		op.Net = string(transport.SCTP) // Package net takes it for TCP.
	}
	switch {
	case errors.Is(err, syscall.ETIMEDOUT):
		return fmt.Errorf("%w; the peer has vanished or does not read: check the path, and that the receiver runs", err)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errStreamClosed
	case errors.Is(err, errNotTinyIPFIX), errors.Is(err, errPlainIPFIX), errors.Is(err, errUnwantedTLS):
		return errors.New("the peer's answer is not TinyIPFIX; check that the url names a concentrator's listener, and its scheme")
	}
	return explainTLSAlert(err)
}

// Close discards what the peer has not acknowledged. That is sent again, and must
// not also trickle in beside the next connection.
func (c *streamConn) Close() error {
	c.release()
	if c.Received() < c.Written() {
		return abort(c.socket.TCPConn)
	}
	return closePromptly(c.conn, c.socket.TCPConn)
}
