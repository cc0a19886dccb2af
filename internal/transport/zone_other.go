//go:build !linux

package transport

import (
	"net"
	"net/netip"
)

// PeerAddr returns a connection's remote address.
func PeerAddr(socket *net.TCPConn) netip.AddrPort { return TCPAddrPort(socket.RemoteAddr()) }
