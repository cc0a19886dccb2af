package transport

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// membership records on which interfaces a socket has joined a multicast group.
type membership struct {
	group netip.Addr
	// zone names the interface. Empty means all.
	zone string

	mu     sync.Mutex
	joined []int // Indexes of interfaces.
}

// newMembership returns nil unless the host is a multicast group.
func newMembership(host string) *membership {
	group, zone := splitZone(host)
	if !group.IsMulticast() {
		return nil
	}
	return &membership{group: group.Unmap(), zone: zone}
}

// Join joins the socket's multicast group, if it has one, on the current interfaces.
// Call it after ListenUDP and whenever they change, but not during Close. The error says
// where the group could not be joined.
func (s *Socket) Join() error {
	m := s.membership
	if m == nil {
		return nil
	}
	wanted, failure := m.interfaces()
	var joined []int
	for _, index := range m.joined {
		if slices.ContainsFunc(wanted, func(ifi net.Interface) bool { return ifi.Index == index }) {
			joined = append(joined, index)
		} else {
			// Memberships on deleted interfaces would count toward the kernel's limit.
			_ = m.setOption(s.fd, index, unix.IP_DROP_MEMBERSHIP, unix.IPV6_LEAVE_GROUP)
		}
	}
	for _, ifi := range wanted {
		if slices.Contains(joined, ifi.Index) {
			continue
		}
		err := m.setOption(s.fd, ifi.Index, unix.IP_ADD_MEMBERSHIP, unix.IPV6_JOIN_GROUP)
		if err != nil {
			failure = fmt.Errorf("cannot join the group on %s: %w; "+
				"name one interface that carries IP after the group, as in %s%%eth0", ifi.Name, err, m.group)
			continue
		}
		joined = append(joined, ifi.Index)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.joined = joined
	return failure
}

// interfaces returns the interfaces on which to join. It may return some together with
// an error.
func (m *membership) interfaces() ([]net.Interface, error) {
	if m.zone != "" {
		ifi, err := findInterface(m.zone)
		if err != nil {
			return nil, err
		}
		return []net.Interface{ifi}, checkRunning(ifi)
	}
	all, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	all = slices.DeleteFunc(all, func(ifi net.Interface) bool { return !m.eligible(ifi) })
	if len(all) == 0 {
		return nil, missingError("no interface can join the group; " +
			"bring up one that has multicast and an address of the group's IP version")
	}
	return all, nil
}

// eligible reports whether an interface is up, has multicast, and has an address of the
// group's IP version. That leaves out the ports of a bridge.
func (m *membership) eligible(ifi net.Interface) bool {
	if ifi.Flags&net.FlagUp == 0 || ifi.Flags&net.FlagMulticast == 0 {
		return false
	}
	addrs, _ := ifi.Addrs() // After a failure there are none.
	return slices.ContainsFunc(addrs, func(addr net.Addr) bool {
		prefix, ok := addr.(*net.IPNet)
		return ok && (prefix.IP.To4() != nil) == m.group.Is4()
	})
}

// setOption applies the socket option for the group's IP version to one interface.
func (m *membership) setOption(fd, index, option4, option6 int) error {
	if m.group.Is4() {
		return unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, option4, &unix.IPMreqn{Multiaddr: m.group.As4(), Ifindex: int32(index)})
	}
	request := &unix.IPv6Mreq{Multiaddr: m.group.As16(), Interface: uint32(index)}
	return unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, option6, request)
}

// excludes reports, from a datagram's control message, whether it was sent to
// another group or on another interface. Linux gives a socket the datagrams for
// its port of every group that any socket has joined.
func (m *membership) excludes(control []byte) bool {
	if m == nil || len(control) < unix.CmsgLen(unix.SizeofInet4Pktinfo) {
		return false
	}
	data := control[unix.CmsgLen(0):]
	to, index := netip.AddrFrom4([4]byte(data[8:])), binary.NativeEndian.Uint32(data)
	if (*unix.Cmsghdr)(unsafe.Pointer(&control[0])).Level == unix.IPPROTO_IPV6 && len(data) >= unix.SizeofInet6Pktinfo {
		to, index = netip.AddrFrom16([16]byte(data)).Unmap(), binary.NativeEndian.Uint32(data[16:])
	}
	if !to.IsMulticast() {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return to != m.group || m.zone != "" && !slices.Contains(m.joined, int(index))
}
