package transport

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Scheme is a kind of transport.
type Scheme string

// The schemes of this package. An output may have others; see URLParser.Ports.
const (
	UDP    Scheme = "udp"
	DTLS   Scheme = "dtls"
	TCP    Scheme = "tcp"
	TLS    Scheme = "tls"
	SCTP   Scheme = "sctp"
	Serial Scheme = "serial"
	File   Scheme = "file"
	Stdout Scheme = "stdout"
)

// defaultPorts are those that IANA assigned to IPFIX, and to IPFIX over TLS and DTLS.
var defaultPorts = map[Scheme]uint16{UDP: 4739, TCP: 4739, SCTP: 4739, DTLS: 4740, TLS: 4740}

// URL is where to listen or send.
type URL struct {
	Scheme Scheme
	// Host is a name or an address, with its zone if any. It is empty for "all
	// addresses".
	Host string
	Port uint16
	Path string
}

// URLParser parses "stdout", "file://PATH" and "SCHEME://HOST:PORT".
type URLParser struct {
	// Schemes lists the schemes to accept.
	Schemes []Scheme
	// Ports has the default ports of the schemes that this package does not define.
	Ports map[Scheme]uint16
	// Listening lets an IPv4 multicast group name its interface.
	Listening bool
}

// ParseURL parses a URL that has one of the given schemes of this package.
func ParseURL(text string, schemes ...Scheme) (URL, error) {
	return URLParser{Schemes: schemes}.Parse(text)
}

// Parse returns an error that says how to write the URL.
func (p URLParser) Parse(text string) (URL, error) {
	name, rest, _ := strings.Cut(text, ":")
	u := URL{Scheme: Scheme(strings.ToLower(name))}
	if !slices.Contains(p.Schemes, u.Scheme) {
		forms := make([]string, len(p.Schemes))
		for i, s := range p.Schemes {
			forms[i] = string(s) + "://"
			if s == Stdout {
				forms[i] = string(s)
			}
		}
		return u, fmt.Errorf("%q must start with one of: %s", text, strings.Join(forms, ", "))
	}
	rest = strings.TrimPrefix(rest, "//")
	switch {
	case u.Network():
		u.Port = cmp.Or(defaultPorts[u.Scheme], p.Ports[u.Scheme])
		return u, u.parseHost(strings.TrimSuffix(rest, "/"), p.Listening)
	case u.Scheme == Stdout && rest != "":
		return u, errors.New("write just: stdout")
	case u.Scheme != Stdout && rest == "":
		return u, fmt.Errorf("a path must follow %s://", u.Scheme)
	}
	u.Path = rest
	return u, nil
}

func (u *URL) parseHost(text string, listening bool) error {
	if strings.Contains(text, "@") { // The errors below would print the password.
		return errors.New("a url cannot hold a user or a password; MQTT and NATS take username and password_file")
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, _, err = net.SplitHostPort(text + ":0")
		if err != nil {
			return fmt.Errorf("%q is not HOST:PORT; put an IPv6 address in brackets, as in %s://[::1]:%d", text, u.Scheme, u.Port)
		}
	} else {
		n, err := strconv.ParseUint(port, 10, 16)
		if err != nil {
			return fmt.Errorf("the port must be a number up to 65535, not %q", port)
		}
		u.Port = uint16(n)
	}
	// RFC 6874 writes the % before a zone as %25.
	if addr, zone, ok := strings.Cut(host, "%25"); ok && zone != "" {
		host = addr + "%" + zone
	}
	notInName := func(r rune) bool { return r <= ' ' || strings.ContainsRune(":/@%?#,;", r) }
	// A listener may name the interface of an IPv4 group with a zone, as IPv6 does.
	addr, zone := splitZone(host)
	zonedGroup := listening && addr.IsMulticast() && zone != ""
	if _, err := netip.ParseAddr(host); err != nil && !zonedGroup && strings.ContainsFunc(host, notInName) {
		return fmt.Errorf("%q is neither an address nor a host name", host)
	}
	u.Host = host
	return nil
}

// splitZone returns a host's address, which is invalid for a name, and its zone.
func splitZone(host string) (addr netip.Addr, zone string) {
	text, zone, _ := strings.Cut(host, "%")
	addr, _ = netip.ParseAddr(text)
	return addr, zone
}

// HasName reports whether the host is a name that must be looked up.
func (u URL) HasName() bool {
	addr, _ := splitZone(u.Host)
	return u.Host != "" && !addr.IsValid()
}

// Permanent reports whether the host is always available, because it is loopback or
// stands for all addresses.
func (u URL) Permanent() bool {
	addr, _ := splitZone(u.Host)
	return u.Host == "" || addr.IsUnspecified() || addr.IsLoopback()
}

// Network reports whether the URL has a host and a port.
func (u URL) Network() bool {
	return u.Scheme != "" && u.Scheme != File && u.Scheme != Serial && u.Scheme != Stdout
}

func (u URL) String() string {
	switch {
	case u.Scheme == Stdout:
		return string(Stdout)
	case u.Network():
		return string(u.Scheme) + "://" + net.JoinHostPort(u.Host, strconv.Itoa(int(u.Port)))
	}
	return string(u.Scheme) + "://" + u.Path
}

// Encrypted reports whether the scheme needs credentials.
func (s Scheme) Encrypted() bool { return s == DTLS || s == TLS }

// Reliable reports whether the scheme has connections, which lose no data while they are
// open.
func (s Scheme) Reliable() bool { return s == TCP || s == TLS || s == SCTP }
