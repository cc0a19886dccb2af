//go:build !linux

package transport

import (
	"net"
	"net/netip"
)

func peerAddr(socket *net.TCPConn) netip.AddrPort { return unmapped(socket.RemoteAddr()) }
