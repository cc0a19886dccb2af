package transport

import (
	"os"

	"golang.org/x/sys/unix"
)

// maxDiscarded bounds discardEvents while events keep coming.
const maxDiscarded = 1024

// openInterfaceEvents subscribes to netlink's events about links and addresses.
func openInterfaceEvents() (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	groups := uint32(unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR)
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups})
	if err != nil {
		_ = unix.Close(fd) // The first error is the one that matters.
		return nil, err
	}
	return os.NewFile(uintptr(fd), "netlink"), nil
}

// discardEvents reads the events that have arrived, and waits for none.
func discardEvents(events *os.File) {
	raw, err := events.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) { // It fails only after Close.
		var event [1]byte
		for range maxDiscarded {
			_, err := unix.Read(int(fd), event[:])
			if err != nil {
				return
			}
		}
	})
}
