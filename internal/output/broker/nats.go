//go:build !lite

package broker

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
)

const (
	// natsTimeout is short because a cluster that is electing a leader drops
	// messages without an error, and because a repeat does no harm.
	natsTimeout = 5 * time.Second
	// natsTooLarge is JetStream's code for a message over the stream's max_msg_size.
	natsTooLarge = 10054
	// natsIDInProcess is its code for an ID whose message it has not stored yet.
	natsIDInProcess = 10158
)

var errNoStream = errors.New("no JetStream stream takes this subject, or its cluster has no leader just now; " +
	"create a stream whose subjects include it, as in: nats stream add READINGS --subjects 'concentrator.>' --dupe-window 24h")

// natsDriver publishes to JetStream, which is a request whose reply comes from the stream.
type natsDriver struct {
	client *nats.Conn
	// inbox and a tag make the subject of a reply.
	inbox string
	ids   *replacementIDs
}

// dialed gives the library a socket that is connected already.
type dialed struct{ socket net.Conn }

func (d dialed) Dial(string, string) (net.Conn, error) { return d.socket, nil }

func (c *Client) loginNATS(conn *Conn, host, id string) error {
	s := c.secrets()
	options := nats.GetDefaultOptions()
	// If the server wants TLS, the library starts it even for nats://. No certificate has
	// this name, so that attempt fails and is reported.
	options.Url = "nats://server.invalid"
	options.CustomDialer = dialed{conn.socket}
	options.SkipHostLookup = true
	options.Name = id
	options.AllowReconnect = false
	options.IgnoreDiscoveredServers = true
	options.Timeout = 2 * connectTimeout
	options.PingInterval, options.MaxPingsOut = pingInterval, 1
	options.User, options.Password, options.Token = c.username, string(s.password), string(s.token)
	options.ClosedCB = func(client *nats.Conn) { conn.Abort(explainNATS(cmp.Or(client.LastError(), io.EOF))) }
	options.AsyncErrorCB = func(_ *nats.Conn, _ *nats.Subscription, err error) { conn.Abort(explainNATS(err)) }
	options.TLSConfig = c.tls.Config(host)
	options.Secure = options.TLSConfig != nil
	// A server with handshake_first sends nothing before the handshake, so that is tried
	// first. Any other server fails it at once, and Dial then tries the other order.
	options.TLSHandshakeFirst = options.Secure && !c.infoFirst
	if s.credentials != nil {
		options.UserJWT = func() (string, error) { return nkeys.ParseDecoratedJWT(bytes.Clone(s.credentials)) }
		options.SignatureCB = func(nonce []byte) ([]byte, error) {
			key, err := nkeys.ParseDecoratedUserNKey(bytes.Clone(s.credentials))
			if err != nil {
				return nil, err
			}
			return key.Sign(nonce)
		}
	}
	client, err := options.Connect()
	_, unverified := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case unverified && !options.Secure:
		return errors.New("the server wants TLS; write natss:// in the url")
	case notTLS && options.TLSHandshakeFirst:
		return errInfoFirst
	case errors.Is(err, io.EOF) && !options.Secure:
		return errors.New("the server closed the connection; " +
			"if it has handshake_first, write natss:// in the url; if not, its log may say why")
	case err != nil:
		return explainNATS(err)
	}
	w := &natsDriver{client: client, inbox: nats.NewInbox() + ".", ids: conn.ids}
	_, err = client.Subscribe(w.inbox+"*", func(reply *nats.Msg) {
		tag, err := strconv.ParseUint(strings.TrimPrefix(reply.Subject, w.inbox), 10, 16)
		if ok, result := parseAck(reply); ok && err == nil {
			conn.answer(uint16(tag), result)
		}
	})
	if err != nil {
		client.Close()
		return explainNATS(err)
	}
	conn.driver = w
	conn.timeout = natsTimeout
	conn.lockstep = true
	return nil
}

// parseAck reports false for a reply that is not JetStream's: any subscriber
// can reply, but has stored nothing.
func parseAck(reply *nats.Msg) (bool, error) {
	if len(reply.Data) == 0 && reply.Header.Get("Status") == "503" {
		return true, errNoStream
	}
	var ack struct {
		Stream    string `json:"stream"`
		Sequence  uint64 `json:"seq"`
		Duplicate bool   `json:"duplicate"`
		Error     *struct {
			Code        int    `json:"err_code"`
			Description string `json:"description"`
		} `json:"error"`
	}
	isJSON := json.Unmarshal(reply.Data, &ack) == nil
	switch {
	case !isJSON, ack.Error == nil && ack.Stream == "":
		return false, nil
	case ack.Error == nil && ack.Duplicate && ack.Sequence == 0:
		return true, errIDWithoutMessage
	case ack.Error == nil:
		return true, nil
	case ack.Error.Code == natsIDInProcess:
		return true, errIDInProcess
	case ack.Error.Code == natsTooLarge:
		return true, errTooLarge
	}
	return true, fmt.Errorf("the stream refused the reading (code %d, %.200q); check its limits and the server's storage",
		ack.Error.Code, ack.Error.Description)
}

func (w *natsDriver) send(tag uint16, m *Message) error {
	err := w.client.PublishMsg(&nats.Msg{
		Subject: m.Topic, Reply: w.inbox + strconv.Itoa(int(tag)),
		Header: nats.Header{nats.MsgIdHdr: {w.ids.current(m.ID)}}, Data: m.Payload,
	})
	switch {
	case errors.Is(err, nats.ErrMaxPayload):
		return errTooLarge
	case err != nil:
		return explainNATS(cmp.Or(w.client.LastError(), err))
	}
	return nil
}

// flush has nothing to do, as the library writes as soon as it can.
func (*natsDriver) flush() error { return nil }

func (*natsDriver) timeoutError(subject string) error {
	return fmt.Errorf("JetStream has confirmed nothing for %s; check the server and the link, "+
		"and that a stream with a leader takes subjects such as %s", natsTimeout, subject)
}

func (w *natsDriver) disconnect() { w.client.Close() }

// explainNATS adds a hint to an error. It quotes the text, which may come from the server.
func explainNATS(err error) error {
	var hint string
	switch text := strings.ToLower(err.Error()); {
	case errors.Is(err, nats.ErrSecureConnWanted):
		return errors.New("the server does not offer TLS; turn it on there, or write nats:// to send in the clear")
	case errors.Is(err, nats.ErrStaleConnection):
		return errors.New("the server has stopped answering; check it and the link")
	case errors.Is(err, io.EOF), strings.Contains(text, "tls: "):
		return err
	case strings.Contains(text, "permissions violation"):
		hint = "let this user publish to the subject, and subscribe to _INBOX.>"
	case strings.Contains(text, "authorization"), strings.Contains(text, "authentication"):
		hint = "check username and password_file, token_file or credentials_file"
	default:
		hint = "check that this is a NATS server's client port; its log may say more"
	}
	return fmt.Errorf("%.300q; %s", err.Error(), hint)
}

// checkCredentials tests the content of a .creds file.
func checkCredentials(text []byte) error {
	jwt, _ := nkeys.ParseDecoratedJWT(bytes.Clone(text)) // It gives the whole text if it finds none.
	_, err := nkeys.ParseDecoratedUserNKey(bytes.Clone(text))
	if err != nil || strings.Count(jwt, ".") != 2 || strings.Contains(jwt, "\n") {
		return errors.New("does not hold a user's JWT and seed; name a .creds file, as 'nsc generate creds' makes")
	}
	return nil
}
