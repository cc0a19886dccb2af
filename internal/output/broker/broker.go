// Package broker is the output for MQTT and NATS JetStream. It publishes each reading
// as a JSON message, and confirms it when the server has.
//
// sink.go has the sink, and config.go reads the config keys. Conn publishes batches over
// one connection, with mqtt.go and nats.go for the protocols. The lite build leaves those two out.
package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
)

// Protocol is what a server speaks.
type Protocol string

// The protocols.
const (
	MQTT Protocol = "MQTT"
	NATS Protocol = "NATS"
)

// protocolOf returns a scheme's protocol, and whether it runs over TLS.
func protocolOf(s transport.Scheme) (p Protocol, encrypted bool) {
	if s == SchemeMQTT || s == SchemeMQTTS {
		return MQTT, s == SchemeMQTTS
	}
	return NATS, s == SchemeNATSS
}

const (
	connectTimeout = 10 * time.Second
	// pingInterval is how often an idle connection is tested.
	pingInterval = 30 * time.Second
	// maxWindow is the most messages that wait for an answer.
	maxWindow = 256
)

// Outcome is what became of a message.
type Outcome byte

// The outcomes.
const (
	Unconfirmed Outcome = iota
	Confirmed
	// TooLarge is for a message that the server will never take.
	TooLarge
)

// Message is one thing to publish.
type Message struct {
	Topic   string
	Payload []byte
	// Series is shared by the messages that must keep their order.
	Series uint32
	// ID lets JetStream drop a repeat. Retain is for MQTT.
	ID     string
	Retain bool

	Outcome Outcome
	// IDReplaced says that the message was sent under another ID, so a stream may hold it twice.
	IDReplaced bool
}

func (m *Message) size() int { return len(m.Topic) + len(m.Payload) }

var errTooLarge = errors.New("too large for the server")

// driver speaks one protocol on an open connection. It passes answers to Conn.answer.
type driver interface {
	// send may hold the message back until flush. It can return errTooLarge.
	send(tag uint16, m *Message) error
	flush() error
	// timeoutError explains why the server may have left a message unanswered.
	timeoutError(topic string) error
	disconnect()
}

// answer is the server's reply to the message with this tag.
type answer struct {
	tag uint16
	err error
}

// Conn is a connection. Only Abort, Broken and Err may be called concurrently.
type Conn struct {
	socket net.Conn
	// ctx is cancelled by the first failure, which becomes its cause.
	ctx     context.Context
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup
	answers chan answer

	// The protocol sets these while it connects.
	driver driver
	window int
	// timeout is how long the server may take to answer.
	timeout time.Duration
	// lockstep is for a server that can lose one message and take the next. A
	// series then keeps its order only by waiting for each answer.
	lockstep bool

	lastTag uint16
	// largest is the size of the largest message that the server has taken.
	largest int
	ids     *replacementIDs
}

// Dial connects and logs in. The context limits only these two steps. host is the name
// that addr was resolved from, and id is the client ID.
func (c *Client) Dial(ctx context.Context, addr netip.AddrPort, host, id string) (*Conn, error) {
	conn, err := c.dial(ctx, addr, host, id)
	if errors.Is(err, errInfoFirst) {
		c.infoFirst = true
		conn, err = c.dial(ctx, addr, host, id)
	}
	if err != nil {
		c.infoFirst = false // The server's setting may have changed.
	}
	return conn, err
}

// errInfoFirst is for a NATS server that answered a TLS handshake in the clear.
var errInfoFirst = errors.New("the server does not begin with TLS")

func (c *Client) dial(ctx context.Context, addr netip.AddrPort, host, id string) (*Conn, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, connectTimeout,
		fmt.Errorf("%s did not answer within %s; check that it is a running %s server, and whether it wants TLS",
			addr, connectTimeout, c.protocol))
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr.String())
	if err != nil {
		return nil, err
	}
	conn := &Conn{socket: socket, answers: make(chan answer, maxWindow), window: maxWindow, ids: &c.ids}
	conn.ctx, conn.cancel = context.WithCancelCause(context.Background())
	defer context.AfterFunc(ctx, func() { conn.Abort(context.Cause(ctx)) })()
	if err := c.login(conn, host, id); err != nil {
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		conn.Abort(err)
		conn.workers.Wait()
		return nil, explainTLS(err)
	}
	return conn, nil
}

// Abort ends the connection for a reason, unless it has ended already. It unblocks
// a Publish that is waiting.
func (c *Conn) Abort(reason error) {
	if errors.Is(reason, io.EOF) {
		reason = errors.New("the server closed the connection; its log may say why")
	}
	c.cancel(reason)
	_ = c.socket.Close() // Only the answers show what has arrived, so this error does not matter.
}

// Broken is closed when the connection has ended.
func (c *Conn) Broken() <-chan struct{} { return c.ctx.Done() }

// Err says why the connection has ended, or is nil.
func (c *Conn) Err() error { return context.Cause(c.ctx) }

// Close disconnects in an orderly way if that is quick, and otherwise aborts.
func (c *Conn) Close() {
	limit := time.AfterFunc(100*time.Millisecond, func() { c.Abort(net.ErrClosed) })
	defer limit.Stop()
	c.driver.disconnect()
	c.Abort(net.ErrClosed)
	c.workers.Wait()
}

func (c *Conn) answer(tag uint16, err error) {
	select {
	case c.answers <- answer{tag, err}:
	case <-c.ctx.Done():
	}
}
