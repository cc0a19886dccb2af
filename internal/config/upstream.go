package config

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/intake"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/policy"
)

const (
	maxFallbacks = 7
	// maxUpstreams leaves cursors free for upstreams that were removed with a backlog.
	maxUpstreams    = buffer.MaxCursors - 8
	maxUpstreamName = 200

	// defaultPacketSize is what RFC 8272 takes to fit one 802.15.4 frame.
	defaultPacketSize = 102
	minPacketSize     = 16
	maxPacketSize     = 1472
)

// Upstream describes one destination.
type Upstream struct {
	Name string
	forward.Config
	Readings intake.Selection
	Meters   policy.Meters
	// Credentials changes when the content of a key file does.
	Credentials [32]byte
}

var (
	// plainKeys are for upstreams that do not acknowledge.
	plainKeys    = []string{"template_every", "template_interval", "settle", "renew", "probe"}
	upstreamKeys = slices.Concat([]string{
		"name", "url", "fallback", "failback", "format", "delivery", "packet_size", "max_delay", "rate", "server_name",
	}, selectionKeys, plainKeys, securityKeys)
)

func readUpstreams(v value, c *Config) []Upstream {
	var upstreams []Upstream
	for _, item := range v.items(maxUpstreams) {
		s := item.section(upstreamKeys...)
		s.get("url").need("udp://192.168.1.1:4739")
		url, ok := s.get("url").destination()
		if !ok {
			continue
		}
		u := readUpstream(s, url)
		for _, other := range upstreams {
			switch {
			case other.Name == u.Name:
				s.get("name").fail(fmt.Sprintf("another upstream is named %q; give each its own name", u.Name))
			case url.Scheme == transport.File && other.URLs[0] == u.URLs[0]:
				s.get("url").fail("another upstream writes this file; give each its own")
			}
		}
		if url.Scheme == transport.File && url.Path == c.Buffer.Path {
			s.get("url").fail("this is the buffer's own file; choose another")
		}
		if u.Delivery == forward.Plain && slices.ContainsFunc(c.Listeners, func(l Listener) bool { return hears(l.URL, url) }) {
			s.get("url").fail("this is one of the node's own listeners, so readings would go round for ever; give the receiver's address")
		}
		upstreams = append(upstreams, u)
	}
	return upstreams
}

func readUpstream(s section, url transport.URL) Upstream {
	u := Upstream{Name: s.get("name").name(url.String(), maxUpstreamName)}
	u.URLs = []string{url.String()}
	if len(u.Name) > maxUpstreamName {
		s.get("name").need("archive")
	}
	for _, entry := range s.get("fallback").items(maxFallbacks) {
		if fallback, ok := entry.destination(); ok && (fallback.Scheme != url.Scheme || !url.Network()) {
			entry.fail("a fallback must be a network address with the same scheme as url")
		} else {
			u.URLs = append(u.URLs, fallback.String())
		}
	}
	u.Failback = s.get("failback").duration(5*time.Minute, 0, 30*day)
	readSelection(s, &u)
	u.Security, u.Credentials = readClient(s, url)

	formats := map[string]forward.Format{"tinyipfix": forward.TinyIPFIX, "json": forward.JSON}
	if !url.Network() {
		if u.Format = choice(s.get("format"), forward.JSON, formats); u.Format != forward.JSON {
			s.get("format").fail(fmt.Sprintf("%s takes format json", url.Scheme))
		}
		for _, key := range append([]string{"delivery", "packet_size"}, plainKeys...) {
			s.get(key).refuse("this is only for TinyIPFIX over a network")
		}
		u.MaxDelay, u.Rate = s.get("max_delay").duration(0, 0, day), s.get("rate").rate(0)
		return u
	}
	if u.Format = choice(s.get("format"), forward.TinyIPFIX, formats); u.Format == forward.JSON {
		s.get("format").fail("json goes to stdout or to a file:// url")
	}
	if !s.get("delivery").set() {
		s.get("delivery").fail("this is required; add 'delivery: acknowledged' if the receiver is a concentrator, " +
			"or 'delivery: plain' for any other collector")
	}
	u.Delivery = choice(s.get("delivery"), forward.Plain, map[string]forward.Delivery{"plain": forward.Plain, "acknowledged": forward.Acknowledged})
	least := minPacketSize
	if u.Delivery == forward.Acknowledged {
		least = link.MinSize
	}
	if url.Scheme == transport.DTLS {
		least += transport.DTLSOverhead(u.Security.ConnectionID)
	}
	u.PacketSize = int(s.get("packet_size").size(defaultPacketSize, buffer.Size(least), maxPacketSize))
	u.MaxDelay = s.get("max_delay").duration(30*time.Second, 0, day)
	u.Rate = s.get("rate").rate(forward.Rate(4 * buffer.KiB))
	if u.Delivery == forward.Acknowledged {
		for _, key := range plainKeys {
			s.get(key).refuse("acknowledged delivery does not need this")
		}
		return u
	}
	u.TemplateEvery = whole(s.get("template_every"), 64, 0, 1000000)
	u.TemplateInterval = s.get("template_interval").duration(10*time.Minute, 0, 30*day)
	u.Settle = s.get("settle").duration(0, 10*time.Millisecond, time.Hour)
	u.Probe = readProbe(s.get("probe"))
	if url.Scheme == transport.DTLS {
		u.Renew = s.get("renew").duration(2*time.Minute, 100*time.Millisecond, day)
	} else {
		s.get("renew").refuse("this is only for dtls://")
	}
	return u
}

func readProbe(v value) forward.Probe {
	if !v.set() {
		return forward.Probe{}
	}
	s := v.section("tcp", "command", "every")
	p := forward.Probe{TCP: s.get("tcp").str(""), Every: s.get("every").duration(30*time.Second, 100*time.Millisecond, time.Hour)}
	p.Command = s.get("command").command()
	if (p.TCP == "") == (p.Command == nil) {
		v.fail("give either 'tcp: HOST:PORT' or 'command: [PROGRAM, ARGUMENT, ...]'")
	} else if _, port, err := net.SplitHostPort(p.TCP); p.TCP != "" && (err != nil || port == "") {
		s.get("tcp").fail("write HOST:PORT, such as 192.168.1.1:22")
	}
	return p
}

// command reads a program and its arguments. There is no shell to split a line.
func (v value) command() []string {
	var args []string
	items := v.items(maxFields)
	for _, item := range items {
		args = append(args, item.str(""))
	}
	switch {
	case !v.set():
	case len(args) == 0 || args[0] == "" || items[0].key == v.key && strings.Contains(args[0], " "):
		v.fail("write a list of the program and its arguments, such as [ping, -c, '1', 192.168.1.1]; no shell is used")
	case strings.Contains(args[0], "/"):
		args[0] = v.doc.resolve(args[0])
	}
	return args
}

func (v value) destination() (transport.URL, bool) {
	u, ok := v.url(transport.SendSchemes())
	if addr, err := netip.ParseAddr(u.Host); ok && u.Network() {
		switch {
		case u.Host == "" || u.Port == 0 || addr.IsUnspecified():
			v.fail("give the receiver's own address or name, and its port")
		case err == nil && addr.Is6() && addr.IsLinkLocalUnicast() && addr.Zone() == "":
			v.fail(fmt.Sprintf("a link-local address needs its interface, as in [%s%%lowpan0]", addr))
		}
	}
	return u, ok
}

// hears reports whether a listener plainly gets what is sent to the URL.
func hears(listener, to transport.URL) bool {
	bound, _ := netip.ParseAddr(listener.Host) // A name is neither unspecified nor loopback.
	target, _ := netip.ParseAddr(to.Host)
	local := target.IsLoopback() || to.Host == "localhost"
	everywhere := listener.Host == "" || bound.IsUnspecified() && (bound.Is6() || !target.Is6())
	return listener.Scheme == to.Scheme && listener.Port == to.Port && (listener.Host == to.Host || local && everywhere)
}
