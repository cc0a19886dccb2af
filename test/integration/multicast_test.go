//go:build linux

package integration

import (
	"net/netip"
	"strings"
	"testing"
)

// groupVersion has the addresses for a test of one IP version.
type groupVersion struct {
	group, otherGroup string
	gateway, meter    string // With a prefix length.
}

func overIPv4AndIPv6(t *testing.T, test func(*testing.T, groupVersion)) {
	t.Parallel()
	for name, v := range map[string]groupVersion{
		"IPv4": {"239.1.2.3", "239.1.2.4", "10.0.0.1/24", "10.0.0.2/24"},
		"IPv6": {"ff03::1", "ff03::fc", "fd00::1/64", "fd00::2/64"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, v)
		})
	}
}

// groupListener returns an entry of "listen". The zone is empty or starts with %.
func groupListener(group, zone string) string {
	if strings.Contains(group, ":") {
		return "{url: 'udp://[" + group + zone + "]:4739'}"
	}
	return "{url: 'udp://" + group + zone + ":4739'}"
}

// connectMeter links the gateway to a new meter that sends to the group, and waits
// until the gateway has joined it there.
func (v groupVersion) connectMeter(gateway *namespace, device string) *meter {
	t := gateway.t
	t.Helper()
	field := newNamespace(t)
	// The links of one test share their addresses.
	gateway.sysctl("ipv4/conf/all/rp_filter", "0")
	gateway.sysctl("ipv4/conf/default/rp_filter", "0")
	connect(device, gateway, v.gateway, field, v.meter)
	m := newMeterAt(t, field, netip.AddrPortFrom(netip.MustParsePrefix(v.meter).Addr(), 0).String())
	m.to = netip.AddrPortFrom(netip.MustParseAddr(v.group), 4739)
	eventually(t, "the membership", func() bool { return strings.Contains(gateway.ip("maddress show dev %s", device), v.group) })
	return m
}

func TestListenerJoinsItsGroupAgainOnANewInterface(t *testing.T) {
	overIPv4AndIPv6(t, func(t *testing.T, v groupVersion) {
		gateway := newNamespace(t)
		gateway.sysctl("ipv4/igmp_max_memberships", "1")
		n := startNodeInNamespace(gateway, "listen: ["+groupListener(v.group, "%wpan0")+"]\n"+quickBuffer)
		for round := range 2 {
			m := v.connectMeter(gateway, "wpan0")
			n.awaitListening()
			m.sendNumbered(n, 1)
			n.awaitAccepted(round + 1)
			gateway.ip("link delete wpan0")
			n.awaitListenProblem("the interface wpan0 is missing")
		}
	})
}

func TestGroupWithoutAZoneIsJoinedOnEveryInterface(t *testing.T) {
	overIPv4AndIPv6(t, func(t *testing.T, v groupVersion) {
		gateway := newNamespace(t)
		n := startNodeInNamespace(gateway, "listen: ["+groupListener(v.group, "")+"]\n"+quickBuffer)
		expectText(t, "the problems", n.listenProblems(), "no interface can join the group")
		first := v.connectMeter(gateway, "lan0")
		// The listener also takes what is sent to the gateway's own address.
		group := first.to
		first.to = netip.AddrPortFrom(netip.MustParsePrefix(v.gateway).Addr(), 4739)
		first.sendNumbered(n, 1)
		first.to = group
		second := v.connectMeter(gateway, "lan1")
		second.next = 100
		second.send(n, numberTemplate)
		first.sendNumbered(n, 1)
		second.sendNumbered(n, 1)
		n.awaitAccepted(3)
		n.awaitListening()
	})
}

func TestGroupListenersOnOnePortEachHearOnlyTheirOwn(t *testing.T) {
	overIPv4AndIPv6(t, func(t *testing.T, v groupVersion) {
		gateway := newNamespace(t)
		listeners := []string{groupListener(v.group, "%lan0"), groupListener(v.group, "%lan1"), groupListener(v.otherGroup, "%lan0")}
		n := startNodeInNamespace(gateway, "listen: ["+strings.Join(listeners, ", ")+"]\n"+quickBuffer)
		a, b := v.connectMeter(gateway, "lan0"), v.connectMeter(gateway, "lan1")
		n.awaitListening()
		a.send(n, numberTemplate)
		b.send(n, numberTemplate, numberTemplate)
		a.to = netip.AddrPortFrom(netip.MustParseAddr(v.otherGroup), 4739)
		a.send(n, numberTemplate, numberTemplate, numberTemplate)
		for i, l := range n.status().Listeners {
			equal(t, "messages at "+l.URL, l.Messages, i+1)
		}
	})
}
