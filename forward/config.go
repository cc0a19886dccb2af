package forward

import (
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
)

// Format is how readings are written.
type Format string

// The formats.
const (
	TinyIPFIX  Format = "tinyipfix"
	IPFIX      Format = "ipfix"
	Compressed Format = "compressed-ipfix"
	JSON       Format = "json"
)

// Delivery is how a TinyIPFIX upstream learns that readings have arrived.
type Delivery string

const (
	// Plain suits any RFC 8272 collector. Readings count as delivered when the
	// network has reported no error for a while, and are sent again after an outage.
	Plain Delivery = "plain"
	// Acknowledged needs another concentrator, and delivers each reading once.
	Acknowledged Delivery = "acknowledged"
)

// Rate is a number of bytes per second. Zero is unlimited.
type Rate int64

// Config describes one upstream. Zero means none or never unless noted.
type Config struct {
	// URLs are where to send, the preferred one first. All have one scheme. Each is
	// "stdout", "file://PATH" or "SCHEME://HOST:PORT", where SCHEME is udp, dtls,
	// tcp, tls, sctp, mqtt, mqtts, nats or natss.
	URLs []string
	// Format is TinyIPFIX by default, and Delivery is Plain.
	Format   Format
	Delivery Delivery
	// PacketSize is the largest UDP payload, all overhead included. Zero is
	// DefaultPacketSize.
	PacketSize int
	// MaxDelay is how long after its arrival a reading waits for a full packet.
	MaxDelay time.Duration
	Rate     Rate
	// StallTimeout is how long readings that are due may fail to move before a new
	// session is started. Zero is DefaultStallTimeout.
	StallTimeout time.Duration
	// MaxAge is the age at which a reading is no longer worth sending.
	MaxAge time.Duration
	// Hours, if any, are the only times at which anything is sent.
	Hours    []Span
	Location LocationPrivacy

	Compressed CompressedOptions
	IPFIX      IPFIXOptions

	// A template is sent again after TemplateEvery data messages that use it,
	// and before its first use in each TemplateInterval.
	TemplateEvery    int
	TemplateInterval time.Duration
	// Settle is how long the network must report no error before a plain message
	// counts as delivered. Zero chooses by the address.
	Settle time.Duration
	// Failback is how long a fallback URL is used before the first is tried again.
	Failback time.Duration
	// Renew is how long a plain DTLS session carries readings before it is
	// closed, to learn whether the peer still has it.
	Renew    time.Duration
	Probe    Probe
	Security Security
	Broker   Broker
}

// LocationPrivacy says how much of any location an upstream gets. The zero value
// is all of it.
type LocationPrivacy struct {
	Omit bool
	// Radius coarsens positions to so many metres, and leaves out addresses.
	Radius float64
}

// Probe tests a path that may drop packets silently. With one, plain messages
// count as delivered only after a later test has passed. The zero value is none.
type Probe struct {
	// TCP is a host and port to connect to; Command is a program and its
	// arguments, which must exit with 0. Set one of them.
	TCP     string
	Command []string
	Every   time.Duration
}

// Security names the credentials of an encrypted upstream: a PSK file, or a
// certificate, its key and a CA.
type Security struct {
	PSKFile, CertFile, KeyFile, CAFile string
	// ServerName is expected in the peer's certificate. It defaults to the host
	// of the URL.
	ServerName string
	// ConnectionID lets a DTLS session outlive a change of address.
	ConnectionID bool
}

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

// Clock knows the time on a machine whose clock may have been wrong.
type Clock interface {
	// Settle returns the Unix time to send for a reading, or 0 if it is unknown.
	Settle(reading.Time) uint32
	// Now returns the time, or false if the node does not know it.
	Now() (time.Time, bool)
	// Known reports whether the node has any time, and whether it has one of its
	// own that needs no correction.
	Known() (plausible, synchronised bool)
	// SetParentTime is told the time of an acknowledged upstream.
	SetParentTime(now time.Time, synchronised bool)
}

// Resolver looks up host names, as *net.Resolver does.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Env is what upstreams share. Each zero field has a default.
type Env struct {
	// Node is the name that parents show for this node.
	Node      string
	Log       zerolog.Logger
	Catalogue *reading.Catalogue
	// Enterprise is that of the concentrator's own elements.
	Enterprise reading.Enterprise
	// MeterName returns a meter's name, or "".
	MeterName func(reading.MeterID) string
	// MeterOrigin returns the node that a meter sends to and the address that it
	// sends from, as far as they are known.
	MeterOrigin func(reading.MeterID) (node string, addr netip.AddrPort)
	// Excludes reports whether the upstream must not get a stored reading, which
	// then counts as withheld.
	Excludes func(buffer.Entry) bool
	// Dropped returns how many readings and messages the node could not take in.
	Dropped func() uint64
	// Report is told of an event that the operator should know of, such as readings
	// that were skipped. The text gives the cause and the fix. It must not block.
	Report func(text string)
	// Connected is called when an upstream comes up, or moves to another URL.
	Connected func(*buffer.Cursor)
	Clock     Clock
	Resolver  Resolver
	Stdout    io.Writer
}

// storedTimes is the Clock that corrects nothing.
type storedTimes struct{}

func (storedTimes) Settle(t reading.Time) uint32  { return t.Unix }
func (storedTimes) Known() (bool, bool)           { return true, true }
func (storedTimes) SetParentTime(time.Time, bool) {}
func (storedTimes) Now() (time.Time, bool)        { return time.Now(), true }
