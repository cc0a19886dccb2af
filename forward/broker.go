package forward

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/output/broker"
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
	// ClientID is for MQTT, and must differ from that of every other client of the
	// broker. The default is "concentrator" and 11 characters that change each time
	// the ring is opened.
	ClientID string
}

// brokerSink publishes each reading as a message of its own.
type brokerSink struct {
	upstream *Upstream
	// connect sets conn and unwatch, for the session's target.
	connect  func() error
	conn     *broker.Conn
	protocol broker.Protocol
	pattern  broker.Pattern
	encoder  *jsonl.Encoder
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
	id := cmp.Or(b.ClientID, fmt.Sprintf("concentrator%011x", (uint64(u.cursor.Stream())^uint64(u.cursor.Run()))&(1<<44-1)))
	return &sinkCourier{u, func(ctx context.Context, to target) (sink, error) {
		out := &brokerSink{upstream: u, protocol: protocol, pattern: pattern, encoder: u.newLineEncoder()}
		out.connect = func() error {
			conn, err := client.Dial(ctx, to.addr, to.url.Host, id)
			if err != nil {
				return err
			}
			out.conn, out.unwatch = conn, abortAfterStop(ctx, conn)
			return nil
		}
		return out, out.connect()
	}}, nil
}

// abortAfterStop ends the connection brokerStopTime after the context has ended.
func abortAfterStop(ctx context.Context, conn *broker.Conn) (unwatch func() bool) {
	return context.AfterFunc(ctx, func() {
		select {
		case <-time.After(brokerStopTime):
			conn.Abort(ctx.Err())
		case <-conn.Broken():
		}
	})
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
	err := s.publish()
	s.logReplacedIDs()
	for i, m := range s.batch {
		if m.Outcome == broker.Unconfirmed {
			return nil, errors.Join(err, s.upstream.confirm(s.entries[i].Offset, nil, 0))
		}
		if m.Outcome == broker.TooLarge {
			s.upstream.tooLarge(s.entries[i])
		}
	}
	if err != nil && len(s.entries) > 0 {
		return nil, errors.Join(err, s.upstream.confirm(s.entries[len(s.entries)-1].Offset+1, nil, 0))
	}
	clear(s.batch)
	s.batch, s.entries = s.batch[:0], s.entries[:0]
	return nil, err
}

// publish ends, as each new connection follows the outcome of another message.
func (s *brokerSink) publish() error {
	for {
		err := s.conn.Publish(s.batch)
		if !errors.Is(err, broker.ErrReconnect) {
			return err
		}
		s.close()
		err = s.connect()
		if err != nil {
			return err
		}
	}
}

func (s *brokerSink) logReplacedIDs() {
	count := 0
	for _, m := range s.batch {
		if m.IDReplaced && m.Outcome == broker.Confirmed {
			count++
		}
	}
	if count > 0 {
		s.upstream.env.Log.Warn().Int("readings", count).
			Msg("the stream knew the IDs of readings that it had not stored; they were sent with new IDs, and may be stored more than once")
	}
}

func (s *brokerSink) broken() <-chan struct{} { return s.conn.Broken() }

func (s *brokerSink) close() {
	s.unwatch()
	s.conn.Close()
}
