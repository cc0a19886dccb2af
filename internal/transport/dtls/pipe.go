package dtls

import (
	"context"
	"io"
	"net"
	"strings"
	"sync"
	"time"

	pion "github.com/pion/dtls/v3"
	"github.com/pion/logging"

	"github.com/tinyipfix/concentrator/internal/transport/dtls/record"
)

const (
	// pipeQueue is enough datagrams for a flight of certificates in radio-sized fragments.
	pipeQueue = 64
	// pipeBudget limits the bytes that one handshake can make pion reassemble and keep.
	pipeBudget = 128 << 10
)

// pipe is an in-memory net.PacketConn, which pion uses as its socket during one
// handshake.
type pipe struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	in     chan []byte
	fed    int

	mu   sync.Mutex
	send func(datagram []byte) // nil once the handshake is over.
}

// newPipe returns a pipe whose handshake ends with ctx, or when it is cancelled.
func newPipe(ctx context.Context, send func([]byte)) *pipe {
	p := &pipe{in: make(chan []byte, pipeQueue), send: send}
	p.ctx, p.cancel = context.WithCancelCause(ctx)
	return p
}

// feed queues a datagram for pion without blocking. Only one goroutine may call it.
func (p *pipe) feed(datagram []byte) {
	if p.fed+len(datagram) > pipeBudget {
		return
	}
	select {
	case p.in <- datagram:
		p.fed += len(datagram)
	default: // The peer sends its flight again.
	}
}

// handshake runs conn's handshake over the pipe, closes conn, and returns the session's
// cipher. Whatever conn writes after the handshake is discarded.
func (p *pipe) handshake(conn *pion.Conn) (*record.Cipher, error) {
	defer func() { _ = conn.Close() }() // The pipe's Close cannot fail.
	err := conn.HandshakeContext(p.ctx)
	p.mu.Lock()
	p.send = nil
	p.mu.Unlock()
	if cause := context.Cause(p.ctx); cause != nil {
		return nil, cause
	}
	if err != nil {
		return nil, err
	}
	return record.NewCipher(conn)
}

func (p *pipe) ReadFrom(buf []byte) (int, net.Addr, error) {
	select {
	case datagram := <-p.in:
		if datagram != nil {
			return copy(buf, datagram), pipeAddr, nil
		}
	case <-p.ctx.Done():
	}
	return 0, nil, net.ErrClosed
}

func (p *pipe) WriteTo(datagram []byte, _ net.Addr) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.send != nil {
		p.send(datagram)
	}
	return len(datagram), nil
}

// SetReadDeadline interrupts a blocked read. pion calls it for nothing else.
func (p *pipe) SetReadDeadline(t time.Time) error {
	if !t.IsZero() {
		select {
		case p.in <- nil:
		default: // With a full queue, no read is waiting.
		}
	}
	return nil
}

func (*pipe) Close() error                     { return nil }
func (*pipe) LocalAddr() net.Addr              { return pipeAddr }
func (*pipe) SetDeadline(time.Time) error      { return nil }
func (*pipe) SetWriteDeadline(time.Time) error { return nil }

// pipeAddr stands for both ends, since the pipe's owner does the addressing.
var pipeAddr = &net.UDPAddr{}

var silentLog = logging.NewDefaultLeveledLoggerForScope("", logging.LogLevelDisabled, io.Discard)

// quietLog prints nothing. It calls undecryptable when a record fails to decrypt, which
// pion reports only in its log.
type quietLog struct {
	logging.LeveledLogger
	undecryptable func()
}

func withQuietLog(undecryptable func()) pion.Option {
	return pion.WithLoggerFactory(quietLog{silentLog, undecryptable})
}

func (l quietLog) NewLogger(string) logging.LeveledLogger { return l }

func (l quietLog) Debugf(format string, _ ...any) {
	if strings.Contains(format, "decrypt failed") {
		l.undecryptable()
	}
}
