package forward

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/broker"
	"github.com/tinyipfix/concentrator/internal/jsonline"
	"github.com/tinyipfix/concentrator/internal/transport"
)

// brokerStopTime is how long a server may take to answer once the node is stopped.
const brokerStopTime = StopTime - time.Second

// Broker holds the settings of an MQTT or NATS upstream. Those for TLS are in
// Security, where each is optional.
type Broker struct {
	// Topic is the MQTT topic or the NATS subject, with {meter} and {node} filled
	// in. The default is concentrator/{meter} or concentrator.{meter}.
	Topic string
	// Retain has an MQTT broker keep each topic's last reading.
	Retain                 bool
	Username, PasswordFile string
	// TokenFile and CredentialsFile are for NATS, in place of a user name.
	TokenFile, CredentialsFile string
}

// brokerSink publishes each reading as a message of its own.
type brokerSink struct {
	upstream *Upstream
	conn     *broker.Conn
	protocol broker.Protocol
	pattern  broker.Pattern
	encoder  *jsonline.Encoder
	// unwatch ends the wait for the node to stop.
	unwatch func() bool

	// batch holds the messages since the last flush, and entries what each is of.
	batch   []broker.Message
	entries []buffer.Entry
	line    []byte
}

func (u *Upstream) newBrokerCourier(scheme transport.Scheme) (courier, error) {
	if u.cfg.Format != JSON {
		return nil, fmt.Errorf("only format %s can go over %s", JSON, scheme)
	}
	b, s := u.cfg.Broker, u.cfg.Security
	protocol, secured := broker.ProtocolOf(scheme)
	pattern, err := broker.ParsePattern(protocol, b.Topic)
	if err != nil {
		return nil, fmt.Errorf("topic %q: %w", b.Topic, err)
	}
	client, err := broker.Load(broker.Settings{
		Protocol: protocol, TLS: secured, ServerName: s.ServerName, CAFile: s.CAFile, CertFile: s.CertFile, KeyFile: s.KeyFile,
		Username: b.Username, PasswordFile: b.PasswordFile, TokenFile: b.TokenFile, CredentialsFile: b.CredentialsFile,
	})
	if err != nil {
		return nil, err
	}
	// A broker drops a client when another has its ID, and a cloned buffer has the
	// same Stream. Every broker must accept 23 letters and digits.
	id := fmt.Sprintf("concentrator%011x", (uint64(u.cursor.Stream())^uint64(u.cursor.Run()))&(1<<44-1))
	return &sinkCourier{u, func(ctx context.Context, to target) (sink, error) {
		conn, err := client.Dial(ctx, to.addr, to.url.Host, id)
		if err != nil {
			return nil, err
		}
		unwatch := context.AfterFunc(ctx, func() {
			select {
			case <-time.After(brokerStopTime):
				conn.Abort(ctx.Err())
			case <-conn.Broken():
			}
		})
		return &brokerSink{upstream: u, conn: conn, protocol: protocol, pattern: pattern, encoder: u.newLineEncoder(), unwatch: unwatch}, nil
	}}, nil
}

func (s *brokerSink) put(e buffer.Entry) (int, error) {
	if !s.encoder.Shows(e.Reading, e.Housekeeping) {
		return 0, nil
	}
	u := s.upstream
	var node, name string
	if u.env.MeterOrigin != nil {
		node, _ = u.env.MeterOrigin(e.Meter)
	}
	if u.env.MeterName != nil {
		name = u.env.MeterName(e.Meter)
	}
	s.line = s.encoder.Append(s.line[:0], e.Reading)
	m := broker.Message{
		Topic: s.pattern.Topic(cmp.Or(node, u.env.Node), name, uint32(e.Meter)), Payload: bytes.Clone(s.line[:len(s.line)-1]), Series: uint32(e.Meter),
		// A location must not take the place of the meter's last reading.
		Retain: u.cfg.Broker.Retain && !e.Housekeeping,
	}
	if s.protocol == broker.NATS {
		m.ID = fmt.Sprintf("%x-%x-%x", uint64(u.cursor.Stream()), uint32(e.Run), uint64(e.Offset))
	}
	s.batch, s.entries = append(s.batch, m), append(s.entries, e)
	return len(m.Topic) + len(m.ID) + len(m.Payload), nil
}

// flush confirms what it can even if it fails, so that less is sent twice.
func (s *brokerSink) flush() ([]byte, error) {
	err := s.conn.Publish(s.batch)
	for i, m := range s.batch {
		if m.Outcome == broker.Unconfirmed {
			return nil, errors.Join(err, s.upstream.confirm(s.entries[i].Offset, nil, 0))
		}
		if m.Outcome == broker.TooLarge {
			s.tooLarge(s.entries[i], m)
		}
	}
	clear(s.batch)
	s.batch, s.entries = s.batch[:0], s.entries[:0]
	return nil, err
}

// tooLarge needs no guard against counting twice: the cursor passes the entry next.
func (s *brokerSink) tooLarge(e buffer.Entry, m broker.Message) {
	if e.Housekeeping {
		return
	}
	s.upstream.update(func(status *Status) {
		if status.TooLarge++; status.TooLarge == 1 {
			s.upstream.env.Log.Warn().Uint32("meter", uint32(e.Meter)).Int("bytes", len(m.Payload)).
				Msg("passed over a reading that is too large for the server; raise its limit on the size of a message")
		}
	})
}

func (s *brokerSink) broken() <-chan struct{} { return s.conn.Broken() }

func (s *brokerSink) close() {
	s.unwatch()
	s.conn.Close()
}
