package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"syscall"
	"time"
)

// maxDatagram is above the largest message and a DTLS handshake flight at
// Ethernet's MTU. A longer datagram is cut, and then fails its length check.
const maxDatagram = 2048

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
// the kernel allows.
func bindUDP(u URL, receiveBuffer int) (*net.UDPConn, error) {
	network := "udp"
	if addr, err := netip.ParseAddr(u.Host); err == nil && addr.Is4() {
		network = "udp4"
	}
	addr, err := net.ResolveUDPAddr(network, net.JoinHostPort(u.Host, strconv.Itoa(int(u.Port))))
	if err != nil {
		return nil, explainListen(u, err)
	}
	conn, err := net.ListenUDP(network, addr)
	if err != nil {
		return nil, explainListen(u, err)
	}
	// Some systems refuse a size above their limit, where Linux lowers it.
	for size := receiveBuffer; size >= maxDatagram && conn.SetReadBuffer(size) != nil; {
		size /= 2
	}
	return conn, nil
}

func explainListen(u URL, err error) error {
	mend := ""
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		mend = "; stop the program that has this port, or choose another"
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		mend = "; no interface has this address: use one that does, or [::] for all"
	case errors.Is(err, syscall.EACCES):
		mend = "; choose a port above 1023"
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	return fmt.Errorf("listen on %s: %w%s", u, err, mend)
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

type udpConn struct{ *net.UDPConn }

// DialUDP returns a connected socket that reports every ICMP error.
func DialUDP(ctx context.Context, addr netip.AddrPort) (Conn, error) {
	dialer := net.Dialer{Control: reportICMP}
	conn, err := dialer.DialUDP(ctx, "udp", netip.AddrPort{}, addr)
	if err != nil {
		return nil, err
	}
	return udpConn{conn}, nil
}

func (udpConn) Overhead() int { return 0 }

// Write waits for up to a second while the interface's queue is full, as that
// of a slow radio soon is.
func (c udpConn) Write(message []byte) error {
	for tries := 0; ; tries++ {
		if _, err := c.UDPConn.Write(message); !errors.Is(err, syscall.ENOBUFS) || tries == 50 {
			return err
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func localAddr(conn *net.UDPConn) netip.AddrPort {
	udp, _ := conn.LocalAddr().(*net.UDPAddr)
	addr := udp.AddrPort()
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}
