package transport

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	batchSize = 32
	// maxPause is the longest sleep between two reads, during which datagrams queue up in
	// the kernel. Waking up costs far more CPU than reading, so reading in batches is
	// several times cheaper.
	maxPause = 50 * time.Millisecond
	// replyPause is the longest sleep after a reply was sent. It is shorter because the
	// peer may be waiting for the next acknowledgement before it can send more.
	replyPause = 10 * time.Millisecond
	// The sleep is shortened so that the receive buffer cannot overflow in a burst of one
	// datagram per burstGap. Each takes about datagramCost bytes of that buffer.
	burstGap     = 4 * time.Microsecond
	datagramCost = 1024
)

// Socket is a listening UDP socket that is read in batches. It is kept out of
// Go's poller, which would wake up for every datagram.
type Socket struct {
	addr  netip.AddrPort
	pause time.Duration
	zones zoneCache
	// membership is nil unless the socket listens on a multicast group.
	membership *membership
	// replied says that something was sent since the last pause.
	replied atomic.Bool

	// mu keeps the descriptor from being closed, and its number reused, during a call.
	mu sync.RWMutex
	fd int
}

// ListenUDP opens a socket.
func ListenUDP(u URL, receiveBuffer int) (*Socket, error) {
	conn, err := bindUDP(u, receiveBuffer)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }() // The duplicate keeps the socket open.
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := &Socket{addr: LocalAddr(conn), membership: newMembership(u.Host)}
	var dupErr error
	err = raw.Control(func(fd uintptr) { s.fd, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	err = errors.Join(err, dupErr)
	if err != nil {
		return nil, err
	}
	// These options are optional, so their errors are ignored.
	_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer)
	if s.addr.Addr().IsUnspecified() && s.addr.Addr().Is4() {
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
	} else if s.addr.Addr().IsUnspecified() {
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
	}
	granted, _ := unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
	s.pause = min(time.Duration(granted/datagramCost)*burstGap, maxPause)
	return s, nil
}

// Addr returns the address that the socket is bound to.
func (s *Socket) Addr() netip.AddrPort { return s.addr }

// Close closes the socket. Serve must have returned.
func (s *Socket) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	fd := s.fd
	s.fd = -1
	return unix.Close(fd)
}

// Drops returns how many datagrams the kernel has dropped because the receive buffer was
// full. Unlike SO_RXQ_OVFL, SO_MEMINFO also counts drops since the last read.
func (s *Socket) Drops() uint32 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return 0
	}
	return info[unix.SK_MEMINFO_DROPS]
}

// Serve calls handle with each batch of datagrams until the context ends, and then with
// those that have already arrived. A batch is valid during the call only.
func (s *Socket) Serve(ctx context.Context, handle func([]Datagram)) error {
	var wake [2]int
	if err := unix.Pipe2(wake[:], unix.O_CLOEXEC); err != nil {
		return err
	}
	closeWake := sync.OnceFunc(func() { _ = unix.Close(wake[1]) })
	stop := context.AfterFunc(ctx, closeWake)
	defer func() {
		stop()
		closeWake()
		_ = unix.Close(wake[0])
	}()

	b := newBatch()
	fds := []unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}, {Fd: int32(wake[0]), Events: unix.POLLIN}}
	// After the context has ended, only this many more batches are read, as a flood would
	// never leave the socket empty.
	for left := 1024; left > 0; {
		stopping := ctx.Err() != nil
		datagrams, err := b.read(s)
		if len(datagrams) > 0 {
			handle(datagrams)
		}
		switch {
		case err != nil:
			return err
		case stopping && b.used < batchSize:
			return nil
		case stopping:
			left--
		case b.used == 0:
			if _, err := unix.Ppoll(fds, nil, nil); err != nil && !errors.Is(err, unix.EINTR) {
				return err
			}
		case b.used < batchSize && s.replied.Swap(false):
			time.Sleep(min(s.pause, replyPause))
		case b.used < batchSize:
			time.Sleep(s.pause)
		}
	}
	return nil
}

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	header unix.Msghdr
	length uint32
}

// batch holds the buffers for one recvmmsg call.
type batch struct {
	headers   [batchSize]mmsghdr
	vectors   [batchSize]unix.Iovec
	names     [batchSize][unix.SizeofSockaddrInet6]byte
	controls  [batchSize][8]uint64 // Aligned for cmsghdr.
	data      *[batchSize][MaxDatagram]byte
	datagrams [batchSize]Datagram
	// used is the number of datagrams in the last read, including those that the multicast
	// filter dropped.
	used int
}

func newBatch() *batch {
	b := &batch{data: new([batchSize][MaxDatagram]byte), used: batchSize}
	for i := range b.headers {
		b.vectors[i].Base = &b.data[i][0]
		b.vectors[i].SetLen(MaxDatagram)
		h := &b.headers[i].header
		h.Name, h.Iov, h.Control = &b.names[i][0], &b.vectors[i], (*byte)(unsafe.Pointer(&b.controls[i]))
		h.SetIovlen(1)
	}
	return b
}

func (b *batch) read(s *Socket) ([]Datagram, error) {
	for i := range b.used {
		b.headers[i].header.Namelen = uint32(len(b.names[i]))
		b.headers[i].header.SetControllen(int(unsafe.Sizeof(b.controls[i])))
	}
	// The call does not block, so it can bypass Go's scheduler.
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&b.headers)),
		batchSize, unix.MSG_DONTWAIT, 0, 0)
	switch errno {
	case 0:
	case unix.EAGAIN, unix.EINTR, unix.ENOMEM, unix.ENOBUFS:
		n = 0
	default:
		return nil, errno
	}
	b.used = int(n)
	s.zones.expire()
	datagrams := b.datagrams[:0]
	for i := range b.used {
		control := unsafe.Slice(b.headers[i].header.Control, b.headers[i].header.Controllen)
		if s.membership.excludes(control) {
			continue
		}
		datagrams = append(datagrams, Datagram{
			Data: b.data[i][:min(b.headers[i].length, MaxDatagram)],
			Path: Path{Remote: s.sender(&b.names[i]), Local: destination(control)},
		})
	}
	return datagrams, nil
}

func (s *Socket) sender(name *[unix.SizeofSockaddrInet6]byte) netip.AddrPort {
	port := binary.BigEndian.Uint16(name[2:])
	if binary.NativeEndian.Uint16(name[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(name[4:])), port)
	}
	addr := netip.AddrFrom16([16]byte(name[8:])).Unmap()
	if scope := binary.NativeEndian.Uint32(name[24:]); scope != 0 {
		addr = addr.WithZone(s.zones.name(s.fd, scope))
	}
	return netip.AddrPortFrom(addr, port)
}

// destination returns the local address from a PKTINFO control message, which is the
// only kind that the socket asks for.
func destination(control []byte) netip.Addr {
	if len(control) < unix.CmsgLen(unix.SizeofInet4Pktinfo) {
		return netip.Addr{}
	}
	data := control[unix.CmsgLen(0):]
	if (*unix.Cmsghdr)(unsafe.Pointer(&control[0])).Level == unix.IPPROTO_IP {
		return netip.AddrFrom4([4]byte(data[4:]))
	}
	if len(data) < unix.SizeofInet6Pktinfo {
		return netip.Addr{}
	}
	return netip.AddrFrom16([16]byte(data))
}

// WriteTo sends a reply along a path. It fails rather than block if the send buffer is
// full.
func (s *Socket) WriteTo(message []byte, path Path) error {
	remote, port := path.Remote.Addr(), int(path.Remote.Port())
	reply := path.Local.IsValid() && !path.Local.IsMulticast()
	var to unix.Sockaddr
	var control []byte
	if s.addr.Addr().Is4() {
		to = &unix.SockaddrInet4{Addr: remote.As4(), Port: port}
		if reply {
			control = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: path.Local.As4()})
		}
	} else {
		to = &unix.SockaddrInet6{Addr: remote.As16(), Port: port, ZoneId: s.zones.index(remote.Zone())}
		if reply {
			control = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: path.Local.As16()})
		}
	}
	s.replied.Store(true)
	s.mu.RLock()
	defer s.mu.RUnlock()
	return unix.Sendmsg(s.fd, message, control, to, unix.MSG_DONTWAIT)
}

// ReportICMP is a net.Dialer Control function. It makes a connected socket fail on ICMP
// errors such as "host unreachable", which Linux otherwise does not report.
func ReportICMP(network, _ string, c syscall.RawConn) error {
	level, option := unix.IPPROTO_IP, unix.IP_RECVERR
	if network == "udp6" {
		level, option = unix.IPPROTO_IPV6, unix.IPV6_RECVERR
	}
	var optErr error
	err := c.Control(func(fd uintptr) { optErr = unix.SetsockoptInt(int(fd), level, option, 1) })
	return errors.Join(err, optErr)
}
