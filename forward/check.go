package forward

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/tinyipfix/concentrator/internal/output"
	"github.com/tinyipfix/concentrator/internal/transport"
)

// DefaultPacketSize returns the PacketSize that zero stands for. It is 0 where the
// first URL has no packets, as with a file or a broker.
func (c Config) DefaultPacketSize() int {
	if len(c.URLs) == 0 {
		return 0
	}
	url, err := output.ParseURL(c.URLs[0])
	if err != nil {
		return 0
	}
	return output.For(url.Scheme).DefaultsFor(url.Scheme, string(c.Format)).PacketSize
}

// withDefaults fills in the fields whose zero value stands for a default.
func (c Config) withDefaults() Config {
	c.Format = cmp.Or(c.Format, TinyIPFIX)
	c.Delivery = cmp.Or(c.Delivery, Plain)
	c.PacketSize = cmp.Or(c.PacketSize, c.DefaultPacketSize())
	c.StallTimeout = cmp.Or(c.StallTimeout, DefaultStallTimeout)
	return c
}

// check refuses settings that would otherwise be silently misread.
func (c Config) check(scheme transport.Scheme) error {
	formats := output.Formats()
	hasKeys := cmp.Or(c.Security.PSKFile, c.Security.CertFile, c.Security.KeyFile, c.Security.CAFile) != ""
	clearText := scheme == transport.UDP || scheme == transport.TCP || scheme == transport.SCTP
	switch {
	case !slices.Contains(formats, string(c.Format)):
		return fmt.Errorf("unknown Format %q; choose from %q", c.Format, formats)
	case c.Delivery != Plain && c.Delivery != Acknowledged:
		return fmt.Errorf("unknown Delivery %q; choose %q or %q", c.Delivery, Plain, Acknowledged)
	case c.PacketSize < 0 || c.Rate < 0 || c.MaxAge < 0 || c.Settle < 0 || c.Renew < 0 || c.StallTimeout < 0:
		return errors.New("PacketSize, Rate, MaxAge, Settle, Renew and StallTimeout cannot be negative")
	case c.Probe.set() && c.Probe.Every <= 0:
		return errors.New("the Probe has no interval; set Probe.Every")
	case hasKeys && clearText:
		return fmt.Errorf("there are keys in Security, but %s:// sends clear text; use dtls:// or tls://", scheme)
	}
	return nil
}
