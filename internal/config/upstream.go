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
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/dtls"
	"github.com/tinyipfix/concentrator/policy"
)

const (
	maxFallbacks = 7
	// maxUpstreams leaves cursors free for upstreams that were removed with a backlog.
	maxUpstreams    = buffer.MaxCursors - 8
	maxUpstreamName = 200
)

// Upstream describes one destination.
type Upstream struct {
	Name string
	forward.Config
	Readings ingest.Selection
	Meters   policy.Meters
	// Credentials changes when the content of a key file does.
	Credentials [32]byte
}

var (
	// plainKeys are for upstreams that do not acknowledge.
	plainKeys    = []string{"template_every", "template_interval", "settle", "renew", "probe"}
	upstreamKeys = slices.Concat([]string{
		"name", "url", "fallback", "failback", "format", "delivery", "packet_size", "max_delay", "rate", "stall_timeout", "server_name",
	}, selectionKeys, plainKeys, compressedKeys, ipfixKeys, securityKeys, brokerKeys)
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
	u.StallTimeout = s.get("stall_timeout").duration(forward.DefaultStallTimeout, time.Second, day)
	readSelection(s, &u)
	if readBroker(s, &u, url.Scheme) {
		readIPFIX(s, u.Format, url)
		return u
	}
	u.Security, u.Credentials = readClient(s, url)

	u.Format = readFormat(s.get("format"), url.Scheme)
	u.Compressed = readCompressed(s, u.Format)
	u.IPFIX = readIPFIX(s, u.Format, url)
	if !url.Network() {
		for _, key := range append([]string{"delivery", "packet_size"}, plainKeys...) {
			s.get(key).refuse("this is only for TinyIPFIX and IPFIX over a network")
		}
		u.MaxDelay, u.Rate = s.get("max_delay").duration(0, 0, day), s.get("rate").rate(0)
		return u
	}
	readDelivery(s, &u)
	limits := packetLimits(u, url.Scheme)
	u.PacketSize = int(s.get("packet_size").size(buffer.Size(u.DefaultPacketSize()), limits.least, limits.most))
	u.MaxDelay = s.get("max_delay").duration(limits.delay, 0, day)
	u.Rate = s.get("rate").rate(limits.rate)
	if u.Delivery == forward.Plain {
		readPlain(s, &u, url.Scheme)
	}
	return u
}

// readFormat knows which formats go over which scheme. The first is the default.
func readFormat(v value, scheme transport.Scheme) forward.Format {
	all := []forward.Format{forward.TinyIPFIX, forward.IPFIX, forward.Compressed, forward.JSON}
	allowed := all[:3]
	switch scheme {
	case transport.Stdout:
		allowed = []forward.Format{forward.JSON}
	case transport.File:
		allowed = []forward.Format{forward.JSON, forward.IPFIX}
	default:
	}
	choices := map[string]forward.Format{}
	for _, f := range all {
		choices[string(f)] = f
	}
	f := choice(v, allowed[0], choices)
	if !slices.Contains(allowed, f) {
		v.fail(fmt.Sprintf("%s cannot go over %s; choose from %s, or another url", f, scheme, strings.Trim(fmt.Sprint(allowed), "[]")))
		return allowed[0]
	}
	return f
}

func readDelivery(s section, u *Upstream) {
	v := s.get("delivery")
	u.Delivery = choice(v, forward.Plain, map[string]forward.Delivery{"plain": forward.Plain, "acknowledged": forward.Acknowledged})
	switch {
	case u.Format != forward.TinyIPFIX && u.Delivery == forward.Acknowledged:
		v.fail("only format tinyipfix can be acknowledged; remove this")
	case u.Format == forward.TinyIPFIX && !v.set() && s.get("format").str() != string(forward.JSON):
		v.fail("this is required; add 'delivery: acknowledged' if the receiver is a concentrator, " +
			"or 'delivery: plain' for any other collector")
	case u.Delivery == forward.Acknowledged:
		for _, key := range plainKeys {
			s.get(key).refuse("acknowledged delivery does not need this")
		}
	}
}

// packets holds the defaults and bounds that follow from a format and a scheme.
type packets struct {
	least, most buffer.Size
	delay       time.Duration
	rate        forward.Rate
}

// packetLimits takes the compact formats over datagrams to be for a radio, and
// all else for a wire.
func packetLimits(u Upstream, scheme transport.Scheme) packets {
	p := packets{least: 16, most: 1472, delay: 30 * time.Second, rate: forward.Rate(4 * buffer.KiB)}
	switch {
	case u.Format == forward.IPFIX:
		p = packets{least: 256, most: 65507, delay: time.Second, rate: forward.Rate(256 * buffer.KiB)}
	case u.Delivery == forward.Acknowledged:
		p.least = link.MinSize
	}
	if scheme == transport.DTLS {
		p.least += buffer.Size(dtls.Overhead(u.Security.ConnectionID))
		p.most = min(p.most, 8*buffer.KiB)
	}
	if scheme.Reliable() {
		p.rate = 0
	}
	return p
}

func readPlain(s section, u *Upstream, scheme transport.Scheme) {
	if scheme.Reliable() {
		for _, key := range []string{"template_every", "template_interval"} {
			s.get(key).refuse("a connection needs each template only once")
		}
	} else {
		u.TemplateEvery = whole(s.get("template_every"), defaultTemplateEvery(u.Format), 0, 1000000)
		u.TemplateInterval = s.get("template_interval").duration(10*time.Minute, 0, 30*day)
	}
	u.Settle = s.get("settle").duration(0, 10*time.Millisecond, time.Hour)
	u.Probe = readProbe(s.get("probe"))
	if scheme == transport.DTLS {
		u.Renew = s.get("renew").duration(2*time.Minute, 100*time.Millisecond, day)
	} else {
		s.get("renew").refuse("this is only for dtls://")
	}
}

func readProbe(v value) forward.Probe {
	if !v.set() {
		return forward.Probe{}
	}
	s := v.section("tcp", "command", "every")
	p := forward.Probe{TCP: s.get("tcp").str(), Every: s.get("every").duration(30*time.Second, 100*time.Millisecond, time.Hour)}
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
		args = append(args, item.str())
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
