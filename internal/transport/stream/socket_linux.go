package stream

import (
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/tinyipfix/concentrator/internal/transport"
)

// setUserTimeout makes a TCP socket fail when bytes stay unacknowledged for giveUpAfter.
// By default Linux would retry for a quarter of an hour.
func setUserTimeout(_, _ string, c syscall.RawConn) error {
	var optErr error
	err := c.Control(func(fd uintptr) {
		optErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(giveUpAfter.Milliseconds()))
	})
	return errors.Join(err, optErr)
}

// unacknowledged returns an upper bound on the written bytes that the peer has yet to
// acknowledge, or false if the connection is gone.
func unacknowledged(socket *net.TCPConn, scheme transport.Scheme) (waiting uint64, ok bool) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0, false
	}
	_ = raw.Control(func(fd uintptr) { // If it fails, ok stays false.
		if scheme == transport.SCTP {
			waiting, ok = sctpQueued(int(fd))
		} else if n, err := unix.IoctlGetUint32(int(fd), unix.SIOCOUTQ); err == nil {
			waiting, ok = uint64(n), true
		}
	})
	return waiting, ok
}
