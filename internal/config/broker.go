package config

import (
	"fmt"
	"slices"

	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/output/broker"
	"github.com/tinyipfix/concentrator/internal/transport"
)

const (
	maxUsername = 1024
	maxClientID = 256
)

var (
	mqttKeys   = []string{"topic", "retain", "client_id"}
	natsKeys   = []string{"subject", "token_file", "credentials_file"}
	brokerKeys = slices.Concat([]string{"username", "password_file"}, mqttKeys, natsKeys)
)

func (s section) refuseAll(keys []string, why string) {
	for _, key := range keys {
		s.get(key).refuse(why)
	}
}

// readBroker reads all that is particular to an MQTT or NATS upstream, and
// reports whether it is one.
func readBroker(s section, u *Upstream, scheme transport.Scheme) bool {
	if !scheme.Broker() {
		s.refuseAll(brokerKeys, "this is only for MQTT and NATS")
		return false
	}
	protocol, secured := broker.ProtocolOf(scheme)
	u.Format = choice(s.get("format"), forward.JSON, map[string]forward.Format{string(forward.JSON): forward.JSON})
	u.MaxDelay, u.Rate = s.get("max_delay").duration(0, 0, day), s.get("rate").rate(0)
	s.refuseAll(slices.Concat([]string{"delivery", "packet_size", "psk_file", "connection_id"}, plainKeys), string(protocol)+" does not use this")
	u.Broker = readLogin(s)
	u.Broker.Topic, u.Broker.Retain = readTopic(s, protocol), s.get("retain").boolean(false)
	u.Broker.ClientID = s.get("client_id").name("", maxClientID)
	u.Security = readBrokerTLS(s, scheme, secured)
	if s.doc.skipFiles {
		return true
	}
	if err := broker.Available(protocol); err != nil {
		s.get("url").fail(err.Error())
		return true
	}
	b, tls := u.Broker, u.Security
	client, err := broker.Load(broker.Settings{
		Protocol: protocol, TLS: secured, ServerName: tls.ServerName, CAFile: tls.CAFile, CertFile: tls.CertFile, KeyFile: tls.KeyFile,
		Username: b.Username, PasswordFile: b.PasswordFile, TokenFile: b.TokenFile, CredentialsFile: b.CredentialsFile,
	})
	if s.failKeyFile(err); err == nil {
		u.Credentials = client.Fingerprint()
	}
	return true
}

func readTopic(s section, protocol broker.Protocol) string {
	v := s.get("topic")
	if protocol == broker.NATS {
		if v.set() {
			v.fail("NATS calls this subject; write, for example, subject: concentrator.{meter}")
		}
		s.refuseAll(mqttKeys, "this is only for MQTT")
		v = s.get("subject")
	} else {
		if subject := s.get("subject"); subject.set() {
			subject.fail("MQTT calls this topic; write, for example, topic: concentrator/{meter}")
		}
		s.refuseAll(natsKeys, "this is only for NATS")
	}
	if v.isMapping() {
		v.fail("put this in quotes, as YAML takes a leading { for a mapping")
	}
	pattern, err := broker.ParsePattern(protocol, v.str())
	if err != nil {
		v.fail(err.Error())
	}
	return string(pattern)
}

func readLogin(s section) forward.Broker {
	b := forward.Broker{
		Username: s.get("username").name("", maxUsername), PasswordFile: s.get("password_file").file(""),
		TokenFile: s.get("token_file").file(""), CredentialsFile: s.get("credentials_file").file(""),
	}
	if b.PasswordFile != "" {
		s.get("username").need("gateway-1")
	}
	switch {
	case b.Username != "":
		s.refuseAll([]string{"token_file", "credentials_file"}, "username is another way to log in")
	case b.TokenFile != "":
		s.get("credentials_file").refuse("token_file is another way to log in")
	}
	return b
}

// readBrokerTLS refuses a certificate on an unencrypted url, lest the user think
// it is protected.
func readBrokerTLS(s section, scheme transport.Scheme, secured bool) forward.Security {
	if !secured {
		for _, key := range []string{"ca_file", "cert_file", "key_file", "server_name"} {
			if v := s.get(key); v.set() {
				v.fail(fmt.Sprintf("%s:// is not encrypted; write %[1]ss:// in the url, or remove this", scheme))
			}
		}
		return forward.Security{}
	}
	tls := forward.Security{
		CAFile: s.get("ca_file").file(""), CertFile: s.get("cert_file").file(""), KeyFile: s.get("key_file").file(""),
		ServerName: s.get("server_name").str(),
	}
	if tls.CertFile != "" || tls.KeyFile != "" {
		s.get("cert_file").need("gateway-1.crt")
		s.get("key_file").need("gateway-1.key")
	}
	return tls
}
