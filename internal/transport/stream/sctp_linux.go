package stream

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A one-to-one SCTP socket takes the same system calls as a TCP socket, so once
// it is open, package net drives it as one.

// These are from linux/sctp.h.
const (
	sctpRTOInfo   = 0
	sctpAssocInfo = 1
	sctpNoDelay   = 3
	sctpStatus    = 14

	sctpEstablished = 4
	sctpStatusSize  = 176
)

// With these settings, the association with a peer that has vanished fails after about a
// minute if data is waiting, and otherwise after a few of the kernel's heartbeats.
const (
	sctpMaxTimeout = 20 * time.Second
	sctpMaxResends = 6
)

var errNoSCTP = errors.New("this kernel has no SCTP; load it with 'modprobe sctp' " +
	"(on OpenWrt, install kmod-sctp), or use tcp:// or tls:// instead")

// sctpSocket returns a socket for the family of an address, and that address.
func sctpSocket(addr netip.AddrPort, noDelay bool) (*os.File, int, unix.Sockaddr, error) {
	family, port := unix.AF_INET6, int(addr.Port())
	var sockaddr unix.Sockaddr
	if addr.Addr().Is4() {
		family, sockaddr = unix.AF_INET, &unix.SockaddrInet4{Addr: addr.Addr().As4(), Port: port}
	} else {
		zone, err := zoneIndex(addr.Addr().Zone())
		if err != nil {
			return nil, 0, nil, err
		}
		sockaddr = &unix.SockaddrInet6{Addr: addr.Addr().As16(), Port: port, ZoneId: zone}
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_SCTP)
	if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.ESOCKTNOSUPPORT) {
		return nil, 0, nil, errNoSCTP
	} else if err != nil {
		return nil, 0, nil, os.NewSyscallError("socket", err)
	}
	// These options are optional, so their errors are ignored. A zero field in either struct
	// keeps the kernel's value.
	var timeouts [16]byte
	var association [20]byte
	binary.NativeEndian.PutUint32(timeouts[8:], uint32(sctpMaxTimeout.Milliseconds()))
	binary.NativeEndian.PutUint16(association[4:], sctpMaxResends)
	_ = unix.SetsockoptString(fd, unix.IPPROTO_SCTP, sctpRTOInfo, string(timeouts[:]))
	_ = unix.SetsockoptString(fd, unix.IPPROTO_SCTP, sctpAssocInfo, string(association[:]))
	if noDelay {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_SCTP, sctpNoDelay, 1)
	}
	return os.NewFile(uintptr(fd), "sctp"), fd, sockaddr, nil
}

func listenSCTP(addr netip.AddrPort) (*net.TCPListener, error) {
	all := !addr.Addr().IsValid()
	if all {
		addr = netip.AddrPortFrom(netip.IPv6Unspecified(), addr.Port())
	}
	file, fd, sockaddr, err := sctpSocket(addr, true)
	if all && errors.Is(err, unix.EAFNOSUPPORT) {
		return listenSCTP(netip.AddrPortFrom(netip.IPv4Unspecified(), addr.Port()))
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()                               // The listener has a duplicate.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1) // It only speeds up a restart.
	if err := unix.Bind(fd, sockaddr); err != nil {
		return nil, os.NewSyscallError("bind", err)
	}
	if err := unix.Listen(fd, unix.SOMAXCONN); err != nil {
		return nil, os.NewSyscallError("listen", err)
	}
	listener, err := net.FileListener(file)
	tcp, _ := listener.(*net.TCPListener)
	return tcp, err
}

func dialSCTP(ctx context.Context, addr netip.AddrPort, coalesce bool) (*net.TCPConn, error) {
	file, fd, sockaddr, err := sctpSocket(addr, !coalesce)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }() // The connection has a duplicate.
	err = unix.Connect(fd, sockaddr)
	if errors.Is(err, unix.EINPROGRESS) {
		err = awaitAssociation(ctx, file)
	}
	if err != nil {
		return nil, fmt.Errorf("dial sctp %s: %w", addr, err)
	}
	conn, err := net.FileConn(file)
	tcp, _ := conn.(*net.TCPConn)
	return tcp, err
}

func awaitAssociation(ctx context.Context, file *os.File) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = file.SetWriteDeadline(time.Unix(1, 0)) })()
	var failure error
	err = raw.Write(func(fd uintptr) (done bool) {
		state, alive := sctpState(int(fd))
		if errno, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ERROR); errno != 0 {
			failure = unix.Errno(errno)
		} else if !alive {
			failure = unix.ECONNRESET
		}
		return failure != nil || state >= sctpEstablished
	})
	return errors.Join(failure, err)
}

// sctpState returns the state of a socket's association, or false if it has none.
func sctpState(fd int) (uint32, bool) {
	var status [sctpStatusSize / 4]uint32
	ok := getsockoptWords(fd, unix.IPPROTO_SCTP, sctpStatus, status[:])
	return status[1], ok
}

// sctpQueued stands in for SIOCOUTQ, which SCTP lacks. The kernel charges a socket
// for each chunk, and its bookkeeping, until the peer has acknowledged it. An
// association that fails also frees its chunks, so the state is read afterwards.
func sctpQueued(fd int) (uint64, bool) {
	var memory [unix.SK_MEMINFO_VARS]uint32
	ok := getsockoptWords(fd, unix.SOL_SOCKET, unix.SO_MEMINFO, memory[:])
	state, alive := sctpState(fd)
	return uint64(memory[unix.SK_MEMINFO_WMEM_QUEUED]), ok && alive && state == sctpEstablished
}

func getsockoptWords(fd, level, option int, words []uint32) bool {
	size := uint32(4 * len(words))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(level), uintptr(option),
		uintptr(unsafe.Pointer(&words[0])), uintptr(unsafe.Pointer(&size)), 0)
	return errno == 0
}

func zoneIndex(zone string) (uint32, error) {
	if n, err := strconv.ParseUint(zone, 10, 32); zone == "" || err == nil {
		return uint32(n), nil
	}
	ifi, err := net.InterfaceByName(zone)
	if err != nil {
		return 0, fmt.Errorf("interface %s: %w", zone, err)
	}
	return uint32(ifi.Index), nil
}
