package transport

import (
	"net"
	"net/netip"
)

// LocalAddr returns the address that a UDP socket is bound to. An IPv4-mapped address
// is returned as IPv4.
func LocalAddr(conn *net.UDPConn) netip.AddrPort {
	udp, _ := conn.LocalAddr().(*net.UDPAddr)
	return unmap(udp.AddrPort())
}

// TCPAddrPort converts a *net.TCPAddr. An IPv4-mapped address is returned as IPv4.
func TCPAddrPort(addr net.Addr) netip.AddrPort {
	tcp, _ := addr.(*net.TCPAddr)
	return unmap(tcp.AddrPort())
}

func unmap(addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}
