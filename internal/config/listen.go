package config

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/internal/secure"
	"github.com/tinyipfix/concentrator/internal/transport"
)

const (
	maxListeners = 32
	maxAllowed   = 1024
)

// Listener describes one place where meters and children are heard.
type Listener struct {
	URL           transport.URL
	Allow         transport.AllowList
	IdentifyBy    collect.IdentifyBy
	ReceiveBuffer buffer.Size
	// Server holds the credentials of an encrypted listener.
	Server       *secure.Server
	ConnectionID bool
}

func readListeners(v value) []Listener {
	var listeners []Listener
	for _, item := range v.items(maxListeners) {
		s := item.section(append([]string{"url", "allow", "identify_by", "receive_buffer", "allow_names"}, securityKeys...)...)
		s.get("url").need("udp://[::]:4739")
		l := Listener{
			IdentifyBy:    s.get("identify_by").identifyBy(collect.ByDefault),
			ReceiveBuffer: s.get("receive_buffer").size(4*buffer.MiB, 2*buffer.KiB, 256*buffer.MiB),
		}
		var ok bool
		l.URL, ok = s.get("url").url(transport.ListenSchemes())
		if ok {
			l.Server, l.ConnectionID = readServer(s, l.URL.Scheme), s.get("connection_id").boolean(false)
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
