package capture

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/tinyipfix/concentrator/internal/util/plural"
)

// linkType is a LINKTYPE_ value of tcpdump.org.
type linkType uint16

const (
	linkNull     linkType = 0
	linkEthernet linkType = 1
	linkOldRaw   linkType = 12
	linkRaw      linkType = 101
	linkLoop     linkType = 108
	linkSLL      linkType = 113
	linkIPv4     linkType = 228
	linkIPv6     linkType = 229
	linkSLL2     linkType = 276

	// These are all IEEE 802.15.4.
	linkRadioLinux linkType = 191
	linkRadio      linkType = 195
	linkRadioPHY   linkType = 215
	linkRadioNoFCS linkType = 230
	linkRadioTAP   linkType = 283
)

const (
	etherIPv4 = 0x0800
	etherIPv6 = 0x86dd
	etherVLAN = 0x8100
	etherQinQ = 0x88a8

	protoHopByHop = 0
	protoUDP      = 17
	protoIPv6     = 41
	protoRouting  = 43
	protoFragment = 44
	protoOptions  = 60

	ipv4HeaderSize = 20
	ipv6HeaderSize = 40
	udpHeaderSize  = 8
)

var (
	errShort    = errors.New("only part of it was captured; capture whole packets (tcpdump -s 0)")
	errFragment = errors.New("it is an IP fragment, and those are not reassembled; " +
		"export the payloads as hex with tshark -T fields -e udp.payload")
)

// matchesPort reports whether the datagram passes a port filter. It always passes if
// its ports are not known.
func (d Datagram) matchesPort(port uint16) bool {
	return port == 0 || !d.From.IsValid() || d.From.Port() == port || d.To.Port() == port
}

// unwrap returns the UDP datagram in a frame, or the zero Datagram for other
// traffic. With an error the addresses are set if they are known.
func unwrap(link linkType, frame []byte) (Datagram, error) {
	size, typeAt := 0, -1
	switch link {
	case linkRaw, linkOldRaw, linkIPv4, linkIPv6:
	case linkNull, linkLoop:
		size = 4 // An address family, whose value and byte order vary by system.
	case linkEthernet:
		size, typeAt = 14, 12
	case linkSLL:
		size, typeAt = 16, 14
	case linkSLL2:
		size, typeAt = 20, 0
	case linkRadioLinux, linkRadio, linkRadioPHY, linkRadioNoFCS, linkRadioTAP:
		return Datagram{}, errRadio
	default:
		return Datagram{}, fmt.Errorf("link type %d is not supported; capture on an IP interface, "+
			"or export the payloads as hex with tshark -T fields -e udp.payload", link)
	}
	for len(frame) > size {
		if typeAt < 0 {
			return unwrapIP(frame[size:])
		}
		switch be16(frame[typeAt:]) {
		case etherIPv4, etherIPv6:
			typeAt = -1
		case etherVLAN, etherQinQ:
			typeAt = size + 2
			size += 4
		default:
			return Datagram{}, nil
		}
	}
	return Datagram{}, errShort
}

// isCookedRadio reports whether a frame of a Linux cooked capture is of IEEE 802.15.4.
func isCookedRadio(link linkType, frame []byte) bool {
	const radio, monitor = 804, 805 // Linux's ARPHRD_ values.
	var hardware int
	switch {
	case link == linkSLL && len(frame) >= 4:
		hardware = be16(frame[2:])
	case link == linkSLL2 && len(frame) >= 10:
		hardware = be16(frame[8:])
	}
	return hardware == radio || hardware == monitor
}

func unwrapIP(p []byte) (Datagram, error) {
	switch p[0] >> 4 {
	case 4:
		return unwrapIPv4(p)
	case 6:
		return unwrapIPv6(p)
	}
	return Datagram{}, nil
}

// unwrapIPv4 gives an error only for the first fragment of a fragmented datagram, since
// that is the one with the ports.
func unwrapIPv4(p []byte) (Datagram, error) {
	size := int(p[0]&0x0f) * 4
	if len(p) < max(size, ipv4HeaderSize) {
		return Datagram{}, errShort
	}
	const moreFragments, fragmentOffset = 0x2000, 0x1fff
	flags := be16(p[6:])
	if size < ipv4HeaderSize || p[9] != protoUDP || flags&fragmentOffset != 0 {
		return Datagram{}, nil
	}
	return unwrapUDP(p[12:16], p[16:20], p[size:], be16(p[2:])-size, flags&moreFragments != 0)
}

func unwrapIPv6(p []byte) (Datagram, error) {
	const moreFragments, fragmentOffset, minExtension = 0x0001, 0xfff8, 8
	var from, to []byte
	var payloadLength int
	fragment := false
	// RPL adds extension headers, and may tunnel one IPv6 packet in another.
	for next := byte(protoIPv6); next != protoUDP; {
		size := minExtension
		switch next {
		case protoIPv6:
			size = ipv6HeaderSize
		case protoHopByHop, protoRouting, protoOptions:
			if len(p) >= size {
				size += minExtension * int(p[1])
			}
		case protoFragment:
		default:
			return Datagram{}, nil
		}
		if len(p) < size {
			return Datagram{}, errShort
		}
		switch {
		case next == protoIPv6:
			from, to = p[8:24], p[24:40]
			payloadLength = be16(p[4:])
			next = p[6]
		case next == protoFragment && be16(p[2:])&fragmentOffset != 0:
			return Datagram{}, nil
		default:
			fragment = fragment || next == protoFragment && be16(p[2:])&moreFragments != 0
			payloadLength -= size
			next = p[0]
		}
		p = p[size:]
	}
	return unwrapUDP(from, to, p, payloadLength, fragment)
}

// unwrapUDP reads a UDP datagram. payloadLength is its length according to the IP header.
func unwrapUDP(from, to, p []byte, payloadLength int, fragment bool) (Datagram, error) {
	if len(p) < udpHeaderSize {
		return Datagram{}, errShort
	}
	d := Datagram{From: endpoint(from, p), To: endpoint(to, p[2:])}
	switch length := be16(p[4:]); {
	case fragment:
		return d, errFragment
	case length < udpHeaderSize || length > payloadLength:
		return d, fmt.Errorf("its UDP length is %d, but IP carries %s; check the sender's network stack",
			length, plural.Count(payloadLength, "byte"))
	case length > len(p):
		return d, errShort
	default:
		d.Data = p[udpHeaderSize:length:length]
		return d, nil
	}
}

func endpoint(address, port []byte) netip.AddrPort {
	addr, _ := netip.AddrFromSlice(address)
	return netip.AddrPortFrom(addr, uint16(be16(port)))
}
