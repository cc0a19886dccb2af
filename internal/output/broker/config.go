package broker

import (
	"fmt"
	"slices"

	"github.com/tinyipfix/concentrator/internal/output/sink"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

// The schemes of brokers. Those that end in a further "s" use TLS.
const (
	SchemeMQTT  transport.Scheme = "mqtt"
	SchemeMQTTS transport.Scheme = "mqtts"
	SchemeNATS  transport.Scheme = "nats"
	SchemeNATSS transport.Scheme = "natss"
)

const (
	maxUsername = 1024
	maxClientID = 256
)

// Settings has the fields of forward.Broker, which documents them and converts to it.
type Settings struct {
	Topic                      string
	Retain                     bool
	Username, PasswordFile     string
	TokenFile, CredentialsFile string
	ClientID                   string
}

var (
	mqttKeys = []string{"topic", "retain", "client_id"}
	natsKeys = []string{"subject", "token_file", "credentials_file"}
	// Keys are the config keys that only brokers have.
	Keys = slices.Concat([]string{"username", "password_file"}, mqttKeys, natsKeys)
)

// ReadKeys reads the config keys of an MQTT or NATS upstream, and refuses those in unused.
func ReadKeys(key sink.Section, scheme transport.Scheme, unused []string) (Settings, credentials.ClientOptions) {
	protocol, encrypted := protocolOf(scheme)
	key.Refuse(string(protocol)+" does not use this", slices.Concat(unused, []string{"psk_file", "connection_id"})...)
	s := readLogin(key)
	s.Topic = readTopic(key, protocol)
	s.Retain = key("retain").Bool()
	s.ClientID = key("client_id").Name(maxClientID)
	return s, readTLS(key, scheme, encrypted)
}

func readTopic(key sink.Section, protocol Protocol) string {
	topic := key("topic")
	if protocol == NATS {
		if topic.IsSet() {
			topic.Fail("NATS calls this subject; write, for example, subject: concentrator.{meter}")
		}
		key.Refuse("this is only for MQTT", mqttKeys...)
		topic = key("subject")
	} else {
		if subject := key("subject"); subject.IsSet() {
			subject.Fail("MQTT calls this topic; write, for example, topic: concentrator/{meter}")
		}
		key.Refuse("this is only for NATS", natsKeys...)
	}
	pattern, err := ParsePattern(protocol, topic.Pattern())
	if err != nil {
		topic.Fail(err.Error())
	}
	return string(pattern)
}

func readLogin(key sink.Section) Settings {
	s := Settings{
		Username: key("username").Name(maxUsername), PasswordFile: key("password_file").File(),
		TokenFile: key("token_file").File(), CredentialsFile: key("credentials_file").File(),
	}
	if s.PasswordFile != "" {
		key("username").Require("gateway-1")
	}
	switch {
	case s.Username != "":
		key.Refuse("username is another way to log in", "token_file", "credentials_file")
	case s.TokenFile != "":
		key.Refuse("token_file is another way to log in", "credentials_file")
	}
	return s
}

// readTLS refuses a certificate on an unencrypted url, so that the user does not
// believe that the connection is protected.
func readTLS(key sink.Section, scheme transport.Scheme, encrypted bool) (o credentials.ClientOptions) {
	if !encrypted {
		for _, name := range []string{"ca_file", "cert_file", "key_file", "server_name"} {
			if k := key(name); k.IsSet() {
				k.Fail(fmt.Sprintf("%s:// is not encrypted; write %[1]ss:// in the url, or remove this", scheme))
			}
		}
		return o
	}
	o.Files = credentials.Files{CA: key("ca_file").File(), Cert: key("cert_file").File(), Key: key("key_file").File()}
	o.ServerName = key("server_name").Text()
	if o.Cert != "" || o.Key != "" {
		key("cert_file").Require("gateway-1.crt")
		key("key_file").Require("gateway-1.key")
	}
	return o
}
