package forward

import (
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/reading"
)

// Format is how readings are written.
type Format string

// The formats.
const (
	TinyIPFIX Format = "tinyipfix"
	JSON      Format = "json"
)

// Delivery is how a TinyIPFIX upstream learns that readings have arrived.
type Delivery string

// Plain suits any RFC 8272 collector. Readings count as delivered when the
// network has not complained for a while, and are sent again after an outage.
const Plain Delivery = "plain"

// Rate is a number of bytes per second. Zero is unlimited.
type Rate int64

// Config describes one upstream. Zero means none or never unless noted.
type Config struct {
	// URLs are where to send, the preferred one first. All have one scheme.
	URLs     []string
	Format   Format
	Delivery Delivery
	// PacketSize is the largest UDP payload, all overhead included.
	PacketSize int
	// MaxDelay is how long after its arrival a reading waits for a full packet.
	MaxDelay time.Duration
	Rate     Rate

	// A template is sent again after TemplateEvery data messages that use it,
	// and before its first use in each TemplateInterval.
	TemplateEvery    int
	TemplateInterval time.Duration
	// Settle is how long the network must stay silent before a plain message
	// counts as delivered. Zero chooses by the address.
	Settle time.Duration
	// Failback is how long a fallback URL is used before the first is tried again.
	Failback time.Duration
}

// Clock knows the time on a machine whose clock may have been wrong.
type Clock interface {
	// Settle returns the Unix time to send for a reading, or 0 if it is unknown.
	Settle(reading.Time) uint32
}

// Resolver looks up host names, as *net.Resolver does.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Env is what upstreams share. Each zero field has a default.
type Env struct {
	Log       zerolog.Logger
	Catalogue *reading.Catalogue
	Clock     Clock
	Resolver  Resolver
	Stdout    io.Writer
}

// storedTimes is the Clock that corrects nothing.
type storedTimes struct{}

func (storedTimes) Settle(t reading.Time) uint32 { return t.Unix }
