package transport

import (
	"net/netip"
	"slices"
)

// AllowList says which senders a listener accepts. An empty list accepts loopback,
// link-local and private addresses.
type AllowList []netip.Prefix

// Allows reports whether the list accepts the address.
func (l AllowList) Allows(addr netip.Addr) bool {
	if len(l) == 0 {
		return addr.IsLoopback() || addr.IsLinkLocalUnicast() || addr.IsPrivate()
	}
	addr = addr.WithZone("")
	return slices.ContainsFunc(l, func(p netip.Prefix) bool { return p.Contains(addr) })
}
