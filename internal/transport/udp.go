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

// MaxDatagram is above the largest message and a DTLS handshake flight at
// Ethernet's MTU. A longer datagram is cut, and then fails its length check.
const MaxDatagram = 2048

// Datagram is one received UDP payload.
type Datagram struct {
	Data []byte
	Path Path
}

// Path is the two ends of an exchange.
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
	// Some systems refuse a size above their limit, where Linux lowers it.
	for size := receiveBuffer; size >= MaxDatagram && conn.SetReadBuffer(size) != nil; {
		size /= 2
	}
	return conn, nil
}

// Conn carries whole messages to one peer. One goroutine may read while another
// writes.
type Conn interface {
	Write(message []byte) error
	// Read waits for a message from the peer. It fails when the peer is known to
	// be gone, and after Close.
	Read(buf []byte) (int, error)
	// Overhead returns how many bytes the transport adds to a message within a
	// UDP payload.
	Overhead() int
	Close() error
}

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

func (UDPConn) Overhead() int { return 0 }

// Write waits for up to a second while the interface's queue is full, as that
// of a slow radio soon is.
func (c UDPConn) Write(message []byte) error {
	for tries := 0; ; tries++ {
		if _, err := c.UDPConn.Write(message); !errors.Is(err, syscall.ENOBUFS) || tries == 50 {
			return err
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func LocalAddr(conn *net.UDPConn) netip.AddrPort {
	udp, _ := conn.LocalAddr().(*net.UDPAddr)
	addr := udp.AddrPort()
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}

func Unmapped(addr net.Addr) netip.AddrPort {
	tcp, _ := addr.(*net.TCPAddr)
	return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), tcp.AddrPort().Port())
}
