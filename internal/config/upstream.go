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
	"github.com/tinyipfix/concentrator/internal/output"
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
	// Credentials is a fingerprint that changes when the content of a key file does.
	Credentials [32]byte
}

// upstreamKeys returns every key that an upstream can have.
func upstreamKeys() []string {
	keys := slices.Concat([]string{
		"name", "url", "fallback", "failback", "format", "max_delay", "rate", "stall_timeout", "server_name",
	}, selectionKeys, compressedKeys, ipfixKeys, securityKeys)
	for _, out := range output.All {
		for _, key := range out.Keys {
			if !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
	}
	return keys
}

func readUpstreams(v value, c *Config) []Upstream {
	var upstreams []Upstream
	for _, item := range v.items(maxUpstreams) {
		s := item.section(upstreamKeys()...)
		s.get("url").require("udp://192.168.1.1:4739")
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
		if u.Delivery == forward.Plain && slices.ContainsFunc(c.Listeners, func(l Listener) bool { return receives(l.URL, url) }) {
			s.get("url").fail("this is one of the node's own listeners, so readings would go round for ever; " +
				"give the receiver's address")
		}
		upstreams = append(upstreams, u)
	}
	return upstreams
}

func readUpstream(s section, url transport.URL) Upstream {
	u := Upstream{Name: s.get("name").name(url.String(), maxUpstreamName)}
	u.URLs = []string{url.String()}
	if len(u.Name) > maxUpstreamName {
		s.get("name").require("archive")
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

	out := output.For(url.Scheme)
	u.Format = readFormat(s.get("format"), url.Scheme, out.Formats)
	readOutput(s, &u, url, out)
	// An output that reads its own keys ignores those of Compressed IPFIX.
	if out.ReadKeys == nil {
		u.Compressed = readCompressed(s, u.Format)
	}
	u.IPFIX = readIPFIX(s, u.Format, url)
	refuseOtherOutputs(s, out)

	defaults := out.DefaultsFor(url.Scheme, string(u.Format))
	if out.IsCollector() {
		readDelivery(s, &u)
		least, most := packetLimits(u, url.Scheme)
		u.PacketSize = int(s.get("packet_size").size(buffer.Size(defaults.PacketSize), least, most))
	}
	u.MaxDelay = s.get("max_delay").duration(defaults.MaxDelay, 0, day)
	u.Rate = s.get("rate").rate(forward.Rate(defaults.Rate))
	if u.Delivery == forward.Plain {
		readPlain(s, &u, url.Scheme, defaults)
	}
	return u
}

// readFormat reads one of the allowed formats. The first is the default.
func readFormat(v value, scheme transport.Scheme, allowed []string) forward.Format {
	choices := map[string]string{}
	for _, format := range output.Formats() {
		choices[format] = format
	}
	format := choice(v, allowed[0], choices)
	if !slices.Contains(allowed, format) {
		v.fail(fmt.Sprintf("%s cannot go over %s; choose from %s, or another url", format, scheme, strings.Join(allowed, " ")))
		format = allowed[0]
	}
	return forward.Format(format)
}

func readDelivery(s section, u *Upstream) {
	v := s.get("delivery")
	u.Delivery = choice(v, forward.Plain, map[string]forward.Delivery{"plain": forward.Plain, "acknowledged": forward.Acknowledged})
	switch {
	case u.Format != forward.TinyIPFIX && u.Delivery == forward.Acknowledged:
		v.fail("only format tinyipfix can be acknowledged; remove this")
	case u.Format == forward.TinyIPFIX && !v.isSet() && s.get("format").str() != string(forward.JSON):
		v.fail("this is required; add 'delivery: acknowledged' if the receiver is a concentrator, " +
			"or 'delivery: plain' for any other collector")
	case u.Delivery == forward.Acknowledged:
		for _, key := range output.PlainKeys {
			s.get(key).refuse("acknowledged delivery does not need this")
		}
	}
}

// packetLimits returns the bounds of packet_size.
func packetLimits(u Upstream, scheme transport.Scheme) (least, most buffer.Size) {
	least, most = 16, 1472
	switch {
	case u.Format == forward.IPFIX:
		least, most = 256, 65507
	case u.Delivery == forward.Acknowledged:
		least = link.MinSize
	}
	if scheme == transport.DTLS {
		least += buffer.Size(dtls.Overhead(u.Security.ConnectionID))
		most = min(most, 8*buffer.KiB)
	}
	return least, most
}

func readPlain(s section, u *Upstream, scheme transport.Scheme, defaults output.Defaults) {
	if scheme.Reliable() {
		for _, key := range []string{"template_every", "template_interval"} {
			s.get(key).refuse("a connection needs each template only once")
		}
	} else {
		u.TemplateEvery = readInt(s.get("template_every"), defaults.TemplateEvery, 0, 1000000)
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
	if !v.isSet() {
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
	case !v.isSet():
	case len(args) == 0 || args[0] == "" || items[0].key == v.key && strings.Contains(args[0], " "):
		v.fail("write a list of the program and its arguments, such as [ping, -c, '1', 192.168.1.1]; no shell is used")
	case strings.Contains(args[0], "/"):
		args[0] = v.doc.resolve(args[0])
	}
	return args
}

// destination reads a URL to send to.
func (v value) destination() (transport.URL, bool) {
	u, ok := v.url(output.ParseURL)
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

// receives reports whether a listener would obviously get what is sent to the URL.
func receives(listener, to transport.URL) bool {
	bound, _ := netip.ParseAddr(listener.Host) // A name is neither unspecified nor loopback.
	target, _ := netip.ParseAddr(to.Host)
	local := target.IsLoopback() || to.Host == "localhost"
	everywhere := listener.Host == "" || bound.IsUnspecified() && (bound.Is6() || !target.Is6())
	return listener.Scheme == to.Scheme && listener.Port == to.Port && (listener.Host == to.Host || local && everywhere)
}
