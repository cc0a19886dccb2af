package transport

import (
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

// The schemes.
const (
	UDP    Scheme = "udp"
	DTLS   Scheme = "dtls"
	TCP    Scheme = "tcp"
	TLS    Scheme = "tls"
	SCTP   Scheme = "sctp"
	Serial Scheme = "serial"
	File   Scheme = "file"
	Stdout Scheme = "stdout"
	MQTT   Scheme = "mqtt"
	MQTTS  Scheme = "mqtts"
	NATS   Scheme = "nats"
	NATSS  Scheme = "natss"
)

// defaultPorts has a row for each scheme that has a host. IANA assigned 4739 to IPFIX,
// and 4740 to IPFIX over TLS and DTLS.
var defaultPorts = map[Scheme]uint16{
	UDP: 4739, TCP: 4739, SCTP: 4739, DTLS: 4740, TLS: 4740, MQTT: 1883, MQTTS: 8883, NATS: 4222, NATSS: 4222,
}

// URL is where to listen or send.
type URL struct {
	Scheme Scheme
	// Host is a name or an address, with its zone if any. It is empty for "all
	// addresses".
	Host string
	Port uint16
	Path string
}

// ParseURL parses "stdout", "file://PATH" or "SCHEME://HOST:PORT", and accepts only the
// given schemes. If they are exactly ListenSchemes, an IPv4 multicast group may name its
// interface too.
func ParseURL(text string, schemes ...Scheme) (URL, error) {
	name, rest, _ := strings.Cut(text, ":")
	u := URL{Scheme: Scheme(strings.ToLower(name))}
	if !slices.Contains(schemes, u.Scheme) {
		forms := make([]string, len(schemes))
		for i, s := range schemes {
			forms[i] = string(s) + "://"
			if s == Stdout {
				forms[i] = string(s)
			}
		}
		return u, fmt.Errorf("%q must start with one of: %s", text, strings.Join(forms, ", "))
	}
	rest = strings.TrimPrefix(rest, "//")
	port, network := defaultPorts[u.Scheme]
	switch {
	case network:
		u.Port = port
		return u, u.parseHost(strings.TrimSuffix(rest, "/"), slices.Equal(schemes, ListenSchemes()))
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
func (u URL) Network() bool { return defaultPorts[u.Scheme] != 0 }

func (u URL) String() string {
	switch {
	case u.Scheme == Stdout:
		return string(Stdout)
	case u.Network():
		return string(u.Scheme) + "://" + net.JoinHostPort(u.Host, strconv.Itoa(int(u.Port)))
	}
	return string(u.Scheme) + "://" + u.Path
}

// ListenSchemes returns the schemes that a node can listen on.
func ListenSchemes() []Scheme { return []Scheme{UDP, DTLS, TCP, TLS, SCTP, Serial} }

// SendSchemes returns the schemes that a node can send to.
func SendSchemes() []Scheme {
	return []Scheme{UDP, DTLS, TCP, TLS, SCTP, MQTT, MQTTS, NATS, NATSS, File, Stdout}
}

// Broker reports whether the scheme is one of MQTT or NATS.
func (s Scheme) Broker() bool { return s == MQTT || s == MQTTS || s == NATS || s == NATSS }

// Encrypted reports whether the scheme needs credentials.
func (s Scheme) Encrypted() bool { return s == DTLS || s == TLS }

// Reliable reports whether the scheme has connections, which lose no data while they are
// open.
func (s Scheme) Reliable() bool { return s == TCP || s == TLS || s == SCTP }
