//go:build !linux

package transport

import (
	"net"
	"net/netip"
)

func PeerAddr(socket *net.TCPConn) netip.AddrPort { return Unmapped(socket.RemoteAddr()) }
