//go:build !linux

package transport

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"
)

// maxReplyWait is above zero, because a write after its deadline is not even tried.
const maxReplyWait = 10 * time.Millisecond

// Socket is a listening UDP socket. Outside Linux it is read one datagram at a
// time, which is enough for trying the program out.
type Socket struct {
	conn      *net.UDPConn
	multicast bool
}

// ListenUDP opens a socket.
func ListenUDP(u URL, receiveBuffer int) (*Socket, error) {
	conn, err := bindUDP(u, receiveBuffer)
	if err != nil {
		return nil, err
	}
	host, _ := splitZone(u.Host)
	return &Socket{conn, host.IsMulticast()}, nil
}

// Join fails for a multicast group.
func (s *Socket) Join() error {
	if s.multicast {
		return errors.New("multicast groups are supported on Linux only; listen on an address of this machine")
	}
	return nil
}

// Addr returns the address that the socket is bound to.
func (s *Socket) Addr() netip.AddrPort { return LocalAddr(s.conn) }

// Close closes the socket.
func (s *Socket) Close() error { return s.conn.Close() }

// Drops returns 0, because only Linux reports dropped datagrams.
func (s *Socket) Drops() uint32 { return 0 }

// Serve calls handle with each datagram until the context ends.
func (s *Socket) Serve(ctx context.Context, handle func([]Datagram)) error {
	_ = s.conn.SetReadDeadline(time.Time{}) // An earlier Serve has set one.
	defer context.AfterFunc(ctx, func() { _ = s.conn.SetReadDeadline(time.Unix(1, 0)) })()
	buf, batch := make([]byte, MaxDatagram), make([]Datagram, 1)
	for ctx.Err() == nil {
		// An error belongs to one datagram, or to the deadline above.
		if n, from, err := s.conn.ReadFromUDPAddrPort(buf); err == nil {
			batch[0] = Datagram{Data: buf[:n], Path: Path{Remote: unmap(from)}}
			handle(batch)
		}
	}
	return nil
}

// WriteTo sends a reply along a path. It gives up after maxReplyWait.
func (s *Socket) WriteTo(message []byte, path Path) error {
	_ = s.conn.SetWriteDeadline(time.Now().Add(maxReplyWait)) // If it is closed, the write says so.
	_, err := s.conn.WriteToUDPAddrPort(message, path.Remote)
	return err
}

// ReportICMP does nothing, because only Linux needs the option.
func ReportICMP(string, string, syscall.RawConn) error { return nil }
