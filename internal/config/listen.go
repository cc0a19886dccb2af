package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/serial"
	"github.com/tinyipfix/concentrator/internal/transport/stream"
)

const (
	maxListeners = 32
	maxAllowed   = 1024
	// defaultIdle is long, because a meter that sleeps may not notice the end of its
	// session and would lose readings.
	defaultIdle = 7 * day
)

// Listener describes one place where meters and children are heard.
type Listener struct {
	URL           transport.URL
	Allow         transport.AllowList
	IdentifyBy    collect.IdentifyBy
	ReceiveBuffer buffer.Size
	// Server holds the credentials of an encrypted listener.
	Server       *credentials.Server
	ConnectionID bool
	// IdleTimeout ends a silent session; zero is never.
	IdleTimeout time.Duration
	Framing     stream.Framing
	Baud        int
}

func readListeners(v value) []Listener {
	var listeners []Listener
	for _, item := range v.items(maxListeners) {
		s := item.section(append([]string{
			"url", "allow", "identify_by", "receive_buffer", "idle_timeout", "format", "baud", "allow_names",
		}, securityKeys...)...)
		s.get("url").need("udp://[::]:4739")
		l := Listener{
			IdentifyBy:    s.get("identify_by").identifyBy(collect.ByDefault),
			ReceiveBuffer: s.get("receive_buffer").size(4*buffer.MiB, 2*buffer.KiB, 256*buffer.MiB),
		}
		var ok bool
		l.URL, ok = s.get("url").url(transport.ListenSchemes())
		if ok {
			l.Server, l.ConnectionID = readServer(s, l.URL.Scheme), s.get("connection_id").boolean(false)
			l.readTransport(s)
		}
		anyPort := l.URL.Network() && l.URL.Port == 0
		if ok && !anyPort && slices.ContainsFunc(listeners, func(other Listener) bool { return other.URL == l.URL }) {
			s.get("url").fail("an earlier listener has the same url; remove one")
		}
		for _, entry := range s.get("allow").items(maxAllowed) {
			l.Allow = append(l.Allow, entry.prefix())
		}
		if s.get("allow").set() && len(l.Allow) == 0 {
			s.get("allow").fail("an empty list would refuse everyone; list some addresses, or remove it for the private ranges")
		}
		listeners = append(listeners, l)
	}
	return listeners
}

// readTransport reads the keys that only some schemes have.
func (l *Listener) readTransport(s section) {
	scheme := l.URL.Scheme
	if scheme.Reliable() || scheme == transport.DTLS {
		l.IdleTimeout = s.get("idle_timeout").duration(defaultIdle, 0, 365*day)
	} else {
		s.get("idle_timeout").refuse("this is only for dtls://, tcp://, tls:// and sctp://, which have connections")
	}
	if scheme.Reliable() {
		l.Framing = choice(s.get("format"), stream.ByLength, map[string]stream.Framing{
			string(forward.TinyIPFIX): stream.ByLength, string(forward.Compressed): stream.BySecondByte,
		})
	} else {
		s.get("format").refuse("this is only for tcp://, tls:// and sctp://; udp:// and dtls:// take both formats, and serial:// TinyIPFIX")
	}
	if scheme.Reliable() || scheme == transport.Serial {
		s.get("receive_buffer").refuse("this is only for udp:// and dtls://")
	}
	if scheme != transport.Serial {
		s.get("baud").refuse("this is only for serial://")
		return
	}
	for _, key := range []string{"allow", "identify_by"} {
		s.get(key).refuse("a serial line has no addresses; 'id_field' under 'meters' tells the meters on it apart")
	}
	if len(l.URL.Path) > maxIdentity {
		s.get("url").fail(fmt.Sprintf("the path is the meter's identity, and may have %d bytes; name a shorter link to the device", maxIdentity))
	}
	rates := serial.BaudRates()
	if l.Baud = whole(s.get("baud"), 9600, rates[0], rates[len(rates)-1]); !slices.Contains(rates, l.Baud) {
		s.get("baud").fail("choose from " + strings.Trim(fmt.Sprint(rates), "[]"))
	}
}

func (v value) identifyBy(unset collect.IdentifyBy) collect.IdentifyBy {
	return choice(v, unset, map[string]collect.IdentifyBy{"address": collect.ByAddress, "address_and_port": collect.ByAddressAndPort})
}

func (v value) url(schemes []transport.Scheme) (transport.URL, bool) {
	text, ok := v.text()
	if !ok {
		return transport.URL{}, false
	}
	u, err := transport.ParseURL(text, schemes...)
	if err != nil {
		v.fail(err.Error())
		return transport.URL{}, false
	}
	if u.Path != "" {
		u.Path = v.doc.resolve(u.Path)
	}
	return u, true
}

// prefix reads a range, or an address that stands for itself alone.
func (v value) prefix() netip.Prefix {
	text, ok := v.text()
	if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
		return netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen())
	}
	p, err := netip.ParsePrefix(text)
	if ok && err != nil {
		v.fail(fmt.Sprintf("%q is not an address or a range; write one such as 192.168.1.20, 10.0.0.0/8 or fd00::/64, without a zone", text))
	}
	return p.Masked()
}
