package broker

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/output/sink"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

const tooLargeForServer = "skipped a reading that is too large for the server; raise its limit on the size of a message"

// publisher is the sink for a broker. It publishes each reading as a message of its own.
type publisher struct {
	env      sink.Env
	protocol Protocol
	pattern  Pattern
	retain   bool
	encoder  *jsonl.Encoder

	// connect connects to the session's server, and sets conn and cancelAbort.
	connect func() error
	conn    *Conn
	// cancelAbort undoes abortAfterStop.
	cancelAbort func() bool

	// batch holds the messages since the last flush, and entries the reading of each.
	batch   []Message
	entries []buffer.Entry
	line    []byte
}

// New loads an upstream's credentials, and returns the function that connects to its broker.
func New(scheme transport.Scheme, s Settings, security credentials.ClientOptions, env sink.Env) (sink.Opener, error) {
	protocol, _ := protocolOf(scheme)
	pattern, err := ParsePattern(protocol, s.Topic)
	if err != nil {
		return nil, fmt.Errorf("topic %q: %w", s.Topic, err)
	}
	client, err := load(scheme, s, security)
	if err != nil {
		return nil, err
	}
	// A broker disconnects a client when another uses its ID, and a cloned buffer has the
	// same Stream, so the Run is mixed in. Every broker must accept 23 letters and digits.
	unique := uint64(env.Cursor.Stream()) ^ uint64(env.Cursor.Run())
	id := cmp.Or(s.ClientID, fmt.Sprintf("concentrator%011x", unique&(1<<44-1)))
	return func(ctx context.Context, url transport.URL, addr netip.AddrPort) (sink.Sink, error) {
		p := &publisher{env: env, protocol: protocol, pattern: pattern, retain: s.Retain, encoder: jsonl.NewEncoder(env.JSON)}
		p.connect = func() error {
			conn, err := client.Dial(ctx, addr, url.Host, id)
			if err != nil {
				return err
			}
			p.conn = conn
			p.cancelAbort = abortAfterStop(ctx, conn)
			return nil
		}
		return p, p.connect()
	}, nil
}

// abortAfterStop ends the connection sink.AbortTime after the context has ended.
func abortAfterStop(ctx context.Context, conn *Conn) (cancel func() bool) {
	return context.AfterFunc(ctx, func() {
		select {
		case <-time.After(sink.AbortTime):
			conn.Abort(ctx.Err())
		case <-conn.Broken():
		}
	})
}

func (p *publisher) Put(e buffer.Entry) (int, error) {
	if !p.encoder.HasLine(e.Reading, e.Housekeeping) {
		return 0, nil
	}
	meter := p.env.Meter(e.Meter)
	p.line = p.encoder.Append(p.line[:0], e.Reading)
	m := Message{
		Topic:   p.pattern.Topic(cmp.Or(meter.Node, p.env.Node), meter.Name, uint32(e.Meter)),
		Payload: bytes.Clone(p.line[:len(p.line)-1]),
		Series:  uint32(e.Meter),
		// A location must not replace the meter's last reading as the retained message.
		Retain: p.retain && !e.Housekeeping,
	}
	if p.protocol == NATS {
		m.ID = fmt.Sprintf("%x-%x-%x", uint64(p.env.Cursor.Stream()), uint32(e.Run), uint64(e.Offset))
	}
	p.batch = append(p.batch, m)
	p.entries = append(p.entries, e)
	return len(m.Topic) + len(m.ID) + len(m.Payload), nil
}

// Flush confirms what it can even if it fails, so that less is sent twice.
func (p *publisher) Flush() ([]byte, error) {
	err := p.publish()
	p.logReplacedIDs()
	for i, m := range p.batch {
		if m.Outcome == Unconfirmed {
			return nil, errors.Join(err, p.env.Confirm(p.entries[i].Offset, nil))
		}
		if m.Outcome == TooLarge {
			p.env.TooLarge(p.entries[i], tooLargeForServer)
		}
	}
	if err != nil && len(p.entries) > 0 {
		return nil, errors.Join(err, p.env.Confirm(p.entries[len(p.entries)-1].Offset+1, nil))
	}
	clear(p.batch)
	p.batch, p.entries = p.batch[:0], p.entries[:0]
	return nil, err
}

// publish reconnects whenever the server disconnects over a message that is too large.
// The loop ends, because each time one more message has its outcome.
func (p *publisher) publish() error {
	for {
		err := p.conn.Publish(p.batch)
		if !errors.Is(err, ErrReconnect) {
			return err
		}
		p.Close()
		err = p.connect()
		if err != nil {
			return err
		}
	}
}

func (p *publisher) logReplacedIDs() {
	count := 0
	for _, m := range p.batch {
		if m.IDReplaced && m.Outcome == Confirmed {
			count++
		}
	}
	if count > 0 {
		p.env.Log.Warn().Int("readings", count).
			Msg("the stream knew the IDs of readings that it had not stored; " +
				"they were sent with new IDs, and may be stored more than once")
	}
}

func (p *publisher) NeedsFlush() <-chan struct{} { return p.conn.Broken() }

func (p *publisher) Close() {
	p.cancelAbort()
	p.conn.Close()
}
