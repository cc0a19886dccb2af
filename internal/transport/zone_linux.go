package transport

import (
	"net"
	"net/netip"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// maxZones bounds the cache on a machine whose interfaces come and go.
const maxZones = 256

// zoneCache maps the index of the interface that a datagram came from to its name, and
// back. Addresses carry the name, because an index may change at a reboot.
type zoneCache struct {
	// Only the goroutine that reads the socket uses these. current is the index whose name
	// was read from the kernel during this batch.
	names   map[uint32]string
	current uint32

	mu      sync.Mutex
	indexes map[string]uint32
}

// expire makes name ask the kernel again, as an interface can be renamed.
func (z *zoneCache) expire() { z.current = 0 }

// name returns an interface's name. fd may be any open socket. An interface that is gone
// keeps its last name.
func (z *zoneCache) name(fd int, index uint32) string {
	name, known := z.names[index]
	if index == z.current {
		return name
	}
	fresh, err := interfaceName(fd, index)
	switch {
	case err == nil:
		name = fresh
	case known:
		return name
	default:
		name = strconv.FormatUint(uint64(index), 10)
	}
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.names == nil || max(len(z.names), len(z.indexes)) >= maxZones {
		z.names, z.indexes = map[uint32]string{}, map[string]uint32{}
	}
	z.names[index] = name
	z.indexes[name] = index
	z.current = index
	return name
}

// index returns the index of an interface that name has returned, or 0.
func (z *zoneCache) index(name string) uint32 {
	z.mu.Lock()
	defer z.mu.Unlock()
	return z.indexes[name]
}

// interfaceName takes one system call, which never waits.
func interfaceName(fd int, index uint32) (string, error) {
	var request unix.Ifreq
	request.SetUint32(index)
	err := unix.IoctlIfreq(fd, unix.SIOCGIFNAME, &request)
	return request.Name(), err
}

// PeerAddr returns a connection's remote address, with the current name of its interface
// as the zone. Package net would give a name that is up to a minute old.
func PeerAddr(socket *net.TCPConn) netip.AddrPort {
	addr := TCPAddrPort(socket.RemoteAddr())
	raw, err := socket.SyscallConn()
	if err != nil || addr.Addr().Zone() == "" {
		return addr
	}
	_ = raw.Control(func(fd uintptr) { // After any failure, the name from package net stays.
		peer, _ := unix.Getpeername(int(fd))
		peer6, ok := peer.(*unix.SockaddrInet6)
		if !ok {
			return
		}
		name, err := interfaceName(int(fd), peer6.ZoneId)
		if err == nil {
			addr = netip.AddrPortFrom(addr.Addr().WithZone(name), addr.Port())
		}
	})
	return addr
}
