//go:build !lite

package broker

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/eclipse/paho.golang/packets"
)

const (
	mqttTimeout = 10 * time.Second
	// mqttMaxIncoming is the largest packet whose length fits in two bytes.
	mqttMaxIncoming = 1<<14 - 1
	// mqttFailure is the lowest reason code that reports a failure.
	mqttFailure = 0x80
)

// mqttDriver speaks MQTT 5, the first version in which a broker can refuse a
// message. It uses only paho's codec: paho's client either waits for each answer
// or does not pass on the refusals.
type mqttDriver struct {
	conn *Conn
	in   *bufio.Reader
	// maxPacket is the broker's limit, or 0.
	maxPacket uint32
	canRetain bool
	packet    bytes.Buffer

	mu  sync.Mutex
	out *bufio.Writer
}

func (c *Client) loginMQTT(conn *Conn, host, id string) error {
	socket := conn.socket
	if config := c.tls.Config(host); config != nil {
		secured := tls.Client(socket, config)
		if err := secured.Handshake(); err != nil {
			if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
				return err
			}
			return fmt.Errorf("no TLS session: %w; check that this is the broker's TLS port, usually 8883", err)
		}
		socket = secured
	}
	w := &mqttDriver{conn: conn, in: bufio.NewReader(socket), out: bufio.NewWriter(socket)}
	offer, err := w.connect(c, id)
	if err != nil {
		return err
	}
	if offer.MaximumQOS != nil && *offer.MaximumQOS == 0 {
		return errors.New("the broker allows only QoS 0, so it would confirm nothing; allow QoS 1 there")
	}
	if offer.ReceiveMaximum != nil {
		conn.window = min(conn.window, max(int(*offer.ReceiveMaximum), 1))
	}
	if offer.MaximumPacketSize != nil {
		w.maxPacket = *offer.MaximumPacketSize
	}
	w.canRetain = offer.RetainAvailable == nil || *offer.RetainAvailable != 0
	interval := pingInterval
	if offer.ServerKeepAlive != nil && *offer.ServerKeepAlive > 0 {
		interval = min(interval, time.Duration(*offer.ServerKeepAlive)*time.Second/2)
	}
	conn.driver = w
	conn.timeout = mqttTimeout
	conn.workers.Go(func() { conn.Abort(w.listen(interval + mqttTimeout)) })
	conn.workers.Go(func() { conn.Abort(w.ping(interval)) })
	return nil
}

// connect asks for no stored session: the buffer holds whatever is unconfirmed.
func (w *mqttDriver) connect(c *Client, id string) (*packets.Properties, error) {
	password := c.secrets().password
	err := w.writePacket(&packets.Connect{
		ProtocolName: "MQTT", ProtocolVersion: 5, ClientID: id, CleanStart: true, KeepAlive: uint16(2 * pingInterval / time.Second),
		Username: c.username, UsernameFlag: c.username != "", Password: password, PasswordFlag: len(password) > 0,
		Properties: &packets.Properties{MaximumPacketSize: new(uint32(mqttMaxIncoming))},
	})
	var head []byte
	if err == nil {
		head, err = w.in.Peek(4)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("the broker ended the connection (%w); check that it speaks MQTT 5, and whether it wants mqtts://", err)
	case head[0] != packets.CONNACK<<4:
		return nil, errors.New("the answer is not MQTT; check the port, and whether it wants mqtts://")
	case head[1] == 2 && head[3] < mqttFailure:
		return nil, errors.New("the broker does not speak MQTT 5; upgrade it, or bridge through one that does")
	}
	packet, err := w.read()
	if err != nil {
		return nil, err
	}
	ack := packet.(*packets.Connack) // Its first byte says so.
	if ack.ReasonCode != packets.ConnackSuccess {
		return nil, mqttRefusal("refused the connection", ack.ReasonCode, ack.Properties,
			"check username and password_file, cert_file or client_id")
	}
	return ack.Properties, nil
}

func (w *mqttDriver) read() (packets.Packet, error) {
	// The codec allocates whatever length the packet claims, so check that first.
	if head, _ := w.in.Peek(2); len(head) == 2 && head[1] >= 0x80 {
		if head, _ := w.in.Peek(3); len(head) == 3 && head[2] >= 0x80 {
			return nil, errors.New("the broker sent a packet that is too large to be an answer")
		}
	}
	packet, err := packets.ReadPacket(w.in)
	if err != nil {
		return nil, err
	}
	return packet.Content, nil
}

func (w *mqttDriver) listen(idleTimeout time.Duration) error {
	const hint = "let this user or client_id publish there in the broker's access list"
	for {
		if err := w.conn.socket.SetReadDeadline(time.Now().Add(idleTimeout)); err != nil {
			return err
		}
		packet, err := w.read()
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return errors.New("the broker has stopped answering; check it and the link")
		}
		if err != nil {
			return err
		}
		switch p := packet.(type) {
		case *packets.Puback:
			switch {
			case p.ReasonCode == packets.DisconnectPacketTooLarge: // Mosquitto's message_size_limit.
				err = errTooLarge
			case p.ReasonCode >= mqttFailure:
				err = mqttRefusal("refused the reading", p.ReasonCode, p.Properties, hint)
			}
			w.conn.answer(p.PacketID, err)
		case *packets.Disconnect:
			if p.ReasonCode == packets.DisconnectPacketTooLarge {
				return errEndedTooLarge
			}
			return mqttRefusal("ended the connection", p.ReasonCode, p.Properties, hint)
		}
	}
}

func (w *mqttDriver) ping(interval time.Duration) error {
	ticks := time.Tick(interval)
	for {
		select {
		case <-w.conn.Broken():
			return nil
		case <-ticks:
			if err := w.writePacket(&packets.Pingreq{}); err != nil {
				return err
			}
		}
	}
}

func (w *mqttDriver) writePacket(p packets.Packet) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if _, err := p.WriteTo(w.out); err != nil {
		return err
	}
	return w.out.Flush()
}

func (w *mqttDriver) send(tag uint16, m *Message) error {
	if m.Retain && !w.canRetain {
		return errors.New("the broker does not retain messages; remove retain, or allow it there")
	}
	w.packet.Reset()
	p := packets.Publish{PacketID: tag, QoS: 1, Topic: m.Topic, Payload: m.Payload, Retain: m.Retain}
	if _, err := p.WriteTo(&w.packet); err != nil {
		return err
	}
	if w.maxPacket > 0 && uint32(w.packet.Len()) > w.maxPacket {
		return errTooLarge
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	_, err := w.packet.WriteTo(w.out)
	return err
}

func (w *mqttDriver) flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.out.Flush()
}

func (*mqttDriver) timeoutError(string) error {
	return fmt.Errorf("the broker has confirmed nothing for %s; check it and the link", mqttTimeout)
}

func (w *mqttDriver) disconnect() { _ = w.writePacket(&packets.Disconnect{}) } // It only avoids a warning in the broker's log.

// mqttRefusal explains a reason code. The hint is added if the code means "not authorized".
func mqttRefusal(what string, code byte, properties *packets.Properties, hint string) error {
	why := "its log may say why"
	switch code {
	case packets.ConnackBadUsernameOrPassword, packets.ConnackNotAuthorized, packets.ConnackBanned:
		why = "not authorized; " + hint
	case packets.ConnackInvalidClientID:
		why = "it does not allow this client ID; set client_id to one that it does"
	case packets.DisconnectSessionTakenOver:
		why = "another client has connected with the same ID; give each its own client_id"
	case packets.ConnackUnsupportedProtocolVersion:
		why = "it does not speak MQTT 5; upgrade it"
	case packets.ConnackServerUnavailable, packets.ConnackServerBusy, packets.DisconnectServerShuttingDown:
		why = "it is busy or shutting down"
	case packets.ConnackTopicNameInvalid:
		why = "it does not allow this topic; change topic"
	case packets.ConnackQuotaExceeded, packets.DisconnectMessageRateTooHigh:
		why = "over its quota; raise that, or set rate"
	}
	if properties != nil && properties.ReasonString != "" {
		return fmt.Errorf("the broker %s (code 0x%02X, %.200q): %s", what, code, properties.ReasonString, why)
	}
	return fmt.Errorf("the broker %s (code 0x%02X): %s", what, code, why)
}
