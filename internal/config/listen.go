package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/listen"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/serial"
	"github.com/tinyipfix/concentrator/internal/transport/stream"
)

const (
	maxListeners = 32
	maxAllowed   = 1024
)

// Listener describes one place where meters and children are heard.
type Listener = listen.Config

func readListeners(v value) []Listener {
	var listeners []Listener
	for _, item := range v.items(maxListeners) {
		s := item.section(append([]string{
			"url", "allow", "identify_by", "receive_buffer", "idle_timeout", "format", "baud", "allow_names",
		}, securityKeys...)...)
		s.get("url").require("udp://[::]:4739")
		l := Listener{
			IdentifyBy:    s.get("identify_by").identifyBy(collect.ByDefault),
			ReceiveBuffer: s.get("receive_buffer").size(0, 2*buffer.KiB, 256*buffer.MiB),
		}
		var ok bool
		l.URL, ok = s.get("url").url(listen.ParseURL)
		if ok {
			l.Server = readServer(s, l.URL.Scheme)
			l.ConnectionID = s.get("connection_id").boolean(false)
			readInputKeys(s, &l)
		}
		anyPort := l.URL.Network() && l.URL.Port == 0
		if ok && !anyPort && slices.ContainsFunc(listeners, func(other Listener) bool { return other.URL == l.URL }) {
			s.get("url").fail("an earlier listener has the same url; remove one")
		}
		for _, entry := range s.get("allow").items(maxAllowed) {
			l.Allow = append(l.Allow, entry.prefix())
		}
		if s.get("allow").isSet() && len(l.Allow) == 0 {
			s.get("allow").fail("an empty list would refuse everyone; list some addresses, or remove it for the private ranges")
		}
		listeners = append(listeners, l)
	}
	return listeners
}

// readInputKeys reads the keys that only some schemes take. The scheme's row in the table
// of inputs says which it takes, and gives their defaults and its own check.
func readInputKeys(s section, l *Listener) {
	input := listen.Lookup(l.URL.Scheme)
	// takes refuses a key that the input does not take. The note ends the message.
	takes := func(key, note string) bool {
		if !input.Takes(key) {
			s.get(key).refuse("this is only for " + schemesTaking(key) + note)
		}
		return input.Takes(key)
	}
	if takes("idle_timeout", ", which have connections") {
		l.IdleTimeout = s.get("idle_timeout").duration(input.Defaults.IdleTimeout, 0, 365*day)
	}
	if takes("format", "; udp:// and dtls:// take both formats, and serial:// TinyIPFIX") {
		l.Framing = choice(s.get("format"), input.Defaults.Framing, map[string]stream.Framing{
			string(forward.TinyIPFIX): stream.ByLength, string(forward.Compressed): stream.BySecondByte,
		})
	}
	if takes("receive_buffer", "") {
		l.ReceiveBuffer = cmp.Or(l.ReceiveBuffer, input.Defaults.ReceiveBuffer)
	}
	for _, key := range []string{"allow", "identify_by"} {
		if !input.Takes(key) {
			s.get(key).refuse("a serial line has no addresses; 'id_field' under 'meters' tells the meters on it apart")
		}
	}
	if takes("baud", "") {
		rates := serial.BaudRates()
		l.Baud = readInt(s.get("baud"), input.Defaults.Baud, rates[0], rates[len(rates)-1])
	}
	if input.Check != nil {
		input.Check(*l, func(key, text string) { s.get(key).fail(text) })
	}
}

// schemesTaking names the inputs that take a key, as in "udp:// and dtls://".
func schemesTaking(key string) (text string) {
	schemes := listen.Schemes(key)
	for i, scheme := range schemes {
		switch i {
		case 0:
		case len(schemes) - 1:
			text += " and "
		default:
			text += ", "
		}
		text += string(scheme) + "://"
	}
	return text
}

func (v value) identifyBy(unset collect.IdentifyBy) collect.IdentifyBy {
	return choice(v, unset, map[string]collect.IdentifyBy{"address": collect.ByAddress, "address_and_port": collect.ByAddressAndPort})
}

func (v value) url(parse func(string) (transport.URL, error)) (transport.URL, bool) {
	text, ok := v.text()
	if !ok {
		return transport.URL{}, false
	}
	u, err := parse(text)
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
		v.fail(fmt.Sprintf("%q is not an address or a range; "+
			"write one such as 192.168.1.20, 10.0.0.0/8 or fd00::/64, without a zone", text))
	}
	return p.Masked()
}
