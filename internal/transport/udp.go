package transport

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strconv"
	"syscall"
	"time"
)

// MaxDatagram is the size of a read buffer. It holds the largest message, and a DTLS
// handshake flight at Ethernet's MTU. A longer datagram is truncated, and then fails its
// length check.
const MaxDatagram = 2048

// Datagram is one received UDP payload.
type Datagram struct {
	Data []byte
	Path Path
}

// Path holds the remote and the local address of a datagram.
type Path struct {
	Remote netip.AddrPort
	// Local is the address that the datagram was sent to, if the socket listens
	// on all. A reply must come from it.
	Local netip.Addr
}

// bindUDP opens a socket with a receive buffer as close to the wanted size as
// the kernel allows. For a multicast group, package net binds all addresses.
func bindUDP(u URL, receiveBuffer int) (*net.UDPConn, error) {
	network := "udp"
	host, _ := splitZone(u.Host)
	if host.Is4() {
		network, u.Host = "udp4", host.String()
	}
	addr, err := net.ResolveUDPAddr(network, net.JoinHostPort(u.Host, strconv.Itoa(int(u.Port))))
	if err != nil {
		return nil, err
	}
	conn, err := net.ListenUDP(network, addr)
	if err != nil {
		return nil, err
	}
	// Linux lowers a size that is above its limit, but other systems refuse it.
	for size := receiveBuffer; size >= MaxDatagram && conn.SetReadBuffer(size) != nil; {
		size /= 2
	}
	return conn, nil
}

// UDPConn is a Conn over a connected UDP socket.
type UDPConn struct{ *net.UDPConn }

// DialUDP returns a connected socket that reports every ICMP error.
func DialUDP(ctx context.Context, addr netip.AddrPort) (Conn, error) {
	dialer := net.Dialer{Control: ReportICMP}
	conn, err := dialer.DialUDP(ctx, "udp", netip.AddrPort{}, addr)
	if err != nil {
		return nil, err
	}
	return UDPConn{conn}, nil
}

// Overhead returns 0, as UDP adds nothing to the payload.
func (UDPConn) Overhead() int { return 0 }

// Write sends one datagram. It retries for up to a second while the interface's queue is
// full, which happens quickly on a slow radio.
func (c UDPConn) Write(message []byte) error {
	for tries := 0; ; tries++ {
		if _, err := c.UDPConn.Write(message); !errors.Is(err, syscall.ENOBUFS) || tries == 50 {
			return err
		}
		time.Sleep(20 * time.Millisecond)
	}
}
