package daemon

import (
	"net/netip"

	"github.com/tinyipfix/concentrator/reading"
)

// These give IPFIX upstreams what their options records say.

func (n *Node) meterOrigin(id reading.MeterID) (node string, addr netip.AddrPort) {
	a := n.directory.Lookup(id)
	return a.Node, a.Addr
}

func (n *Node) dropped() (total uint64) {
	for reason, count := range n.drops.Counts() {
		if reason.Loss() {
			total += count
		}
	}
	return total
}
