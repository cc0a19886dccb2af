// Package output is the table of the places that an upstream can send to. Package
// config reads the table to check a config file, and forward.New reads the same
// rows to build an upstream.
//
// To add an output, write a package below this one that implements sink.Sink, and add
// a row to All. Package forward supplies batching, retry, failover, pacing and status.
package output

import (
	"maps"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/internal/output/broker"
	"github.com/tinyipfix/concentrator/internal/output/file"
	"github.com/tinyipfix/concentrator/internal/output/sink"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

// The formats, as the config file and forward.Format spell them.
const (
	TinyIPFIX  = "tinyipfix"
	IPFIX      = "ipfix"
	Compressed = "compressed-ipfix"
	JSON       = "json"
)

// Output is one row of the table. Each of its functions may be nil.
type Output struct {
	// Name completes the message "this is only for ...".
	Name    string
	Schemes []transport.Scheme
	// Ports has the default ports of its schemes, unless package transport defines them.
	Ports map[transport.Scheme]uint16
	// Formats lists what it can carry. The first is the config file's default.
	Formats []string
	// Keys lists its own config keys. An output that does not list them refuses them.
	Keys []string

	// ReadKeys reads its own keys, and those for TLS, into the settings. If it is nil,
	// config reads the TLS keys by the rules for dtls:// and tls://.
	ReadKeys func(sink.Section, transport.URL, *Settings)
	// Defaults returns the defaults that are not zero.
	Defaults func(scheme transport.Scheme, format string) Defaults
	// Available returns an error if this build leaves the output out.
	Available func(transport.Scheme) error
	// Check loads the files that the settings name, without connecting. The fingerprint
	// changes when their content does, so that a reload restarts the upstream.
	Check func(transport.URL, Settings) (fingerprint [32]byte, err error)
	// New prepares one upstream, and returns the function that opens its sinks.
	New func(transport.Scheme, Settings, sink.Env) (sink.Opener, error)
}

// Settings are the parts of forward.Config that outputs need.
type Settings struct {
	Format   string
	Security credentials.ClientOptions
	Broker   broker.Settings
	Rotation file.Rotation
}

// Defaults are the values of the config keys of the same names when they are not set.
type Defaults struct {
	PacketSize int
	MaxDelay   time.Duration
	// Rate is in bytes per second. Zero is unlimited.
	Rate          int64
	TemplateEvery int
}

// All is the table of outputs.
var All = []Output{
	{
		Name:     "TinyIPFIX and IPFIX over a network",
		Schemes:  []transport.Scheme{transport.UDP, transport.DTLS, transport.TCP, transport.TLS, transport.SCTP},
		Formats:  []string{TinyIPFIX, IPFIX, Compressed},
		Keys:     collectorKeys,
		Defaults: collectorDefaults,
		Check:    checkCollector,
		// New is nil: see IsCollector.
	},
	{
		Name:    "MQTT and NATS",
		Schemes: []transport.Scheme{broker.SchemeMQTT, broker.SchemeMQTTS, broker.SchemeNATS, broker.SchemeNATSS},
		Ports: map[transport.Scheme]uint16{
			broker.SchemeMQTT: 1883, broker.SchemeMQTTS: 8883, broker.SchemeNATS: 4222, broker.SchemeNATSS: 4222,
		},
		Formats: []string{JSON},
		Keys:    broker.Keys,
		ReadKeys: func(keys sink.Section, url transport.URL, s *Settings) {
			s.Broker, s.Security = broker.ReadKeys(keys, url.Scheme, collectorKeys)
		},
		Available: broker.Available,
		Check: func(url transport.URL, s Settings) ([32]byte, error) {
			return broker.Check(url.Scheme, s.Broker, s.Security)
		},
		New: func(scheme transport.Scheme, s Settings, env sink.Env) (sink.Opener, error) {
			return broker.New(scheme, s.Broker, s.Security, env)
		},
	},
	{
		Name:    "a file:// url",
		Schemes: []transport.Scheme{transport.File},
		Formats: []string{JSON, IPFIX},
		Keys:    file.RotationKeys,
		New: func(_ transport.Scheme, s Settings, env sink.Env) (sink.Opener, error) {
			if s.Format == IPFIX {
				return file.IPFIX(s.Rotation, env), nil
			}
			return file.Lines(env), nil
		},
	},
	{
		Name:    "stdout",
		Schemes: []transport.Scheme{transport.Stdout},
		Formats: []string{JSON},
		New: func(_ transport.Scheme, _ Settings, env sink.Env) (sink.Opener, error) {
			return file.Stdout(env), nil
		},
	},
}

// ParseURL parses a URL that an upstream can send to.
func ParseURL(text string) (transport.URL, error) {
	parser := transport.URLParser{Ports: map[transport.Scheme]uint16{}}
	for _, o := range All {
		parser.Schemes = append(parser.Schemes, o.Schemes...)
		maps.Copy(parser.Ports, o.Ports)
	}
	return parser.Parse(text)
}

// Formats returns every format that some output can carry.
func Formats() (formats []string) {
	for _, o := range All {
		for _, format := range o.Formats {
			if !slices.Contains(formats, format) {
				formats = append(formats, format)
			}
		}
	}
	return formats
}

// For returns the row of a scheme that ParseURL has accepted.
func For(scheme transport.Scheme) Output {
	for _, o := range All {
		if slices.Contains(o.Schemes, scheme) {
			return o
		}
	}
	return Output{}
}

// IsCollector reports whether the output is a collector or a parent, which is sent
// packets and has no Sink. Package forward delivers to it, plain or acknowledged.
func (o Output) IsCollector() bool { return o.New == nil }

// DefaultsFor returns the output's defaults for a scheme and a format.
func (o Output) DefaultsFor(scheme transport.Scheme, format string) Defaults {
	if o.Defaults == nil {
		return Defaults{}
	}
	return o.Defaults(scheme, format)
}
