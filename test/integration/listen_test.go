//go:build linux

package integration

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func TestBurstIntoASmallSocketBufferIsAccountedFor(t *testing.T) {
	t.Parallel()
	const burst = 2000
	m := newMeter(t)
	n := startNode(t, "listen: [{url: 'udp://127.0.0.1:0', receive_buffer: 8KiB}]\n"+quickBuffer)
	m.send(n, numberTemplate)
	// For half of the burst the node is frozen, so that some drops are certain.
	n.signal(syscall.SIGSTOP)
	eventually(t, "the node to freeze", func() bool { return strings.Contains(n.proc("status"), "T (stopped)") })
	for i, message := range m.numbered(burst, 1) {
		if m.write(n, message); i == burst/2 {
			n.signal(syscall.SIGCONT)
		}
	}
	s := n.await("every datagram to be counted", func(s status) bool { return s.Accepted+s.Dropped["kernel"] >= burst })
	t.Logf("%d sent, %d accepted, %d dropped by the kernel", burst, s.Accepted, s.Dropped["kernel"])
	n.expectDropped(reasons{"kernel": burst - s.Accepted})
	equal(t, "the listener's drops", s.Listeners[0].KernelDrops, burst-s.Accepted)
	n.awaitLog(`"reason":"kernel"`, "receive_buffer")
}

func TestLinkLocalAddressesKeepTheirZones(t *testing.T) {
	t.Parallel()
	gateway, left, right := newNamespace(t), newNamespace(t), newNamespace(t)
	connect("radio0", gateway, "fe80::1/64", left, "fe80::2/64")
	connect("radio1", gateway, "fe80::1/64", right, "fe80::2/64")
	// The two meters have the same address and port, on different links.
	meterOn := func(ns *namespace, device string) *meter {
		m := newMeterAt(t, ns, fmt.Sprintf("[fe80::2%%%s]:40001", ns.zone(device)))
		m.to = netip.MustParseAddrPort(fmt.Sprintf("[fe80::1%%%s]:4739", ns.zone(device)))
		return m
	}
	a, b := meterOn(left, "radio0"), meterOn(right, "radio1")
	c := newCollectorAt(t, right, netip.MustParseAddrPort("[::]:5000"))
	n := newNode(t, quickBuffer+`
listen: [{url: 'udp://[::]:4739'}, {url: 'udp://[fe80::1%%radio0]:4800'}]
upstreams: [{url: 'udp://[fe80::2%%radio1]:5000', `+plainAndQuick+`}]
meters: [{address: '[fe80::2%%radio0]:40001', id: 1}, {address: '[fe80::2%%radio1]:40001', id: 2}]`)
	n.ns = gateway
	n.start()
	equal(t, "bound URL", n.urls[1], "udp://[fe80::1%radio0]:4800")
	a.send(n, templateMessage(128, temperatureField))
	b.send(n, templateMessage(128, field{0, 2, 2}))
	a.send(n, dataMessage(128, 0, be16(1)))
	b.send(n, dataMessage(128, 0, be16(2)))
	a.to = netip.AddrPortFrom(a.to.Addr(), 4800)
	equal(t, "messages at the zoned listener", a.send(n, dataMessage(128, 1, be16(3))).Listeners[1].Messages, 1)
	got := byMeter(c.awaitCount(3))
	equalLists(t, "on radio0", got[1], []string{"32473/100=0001", "32473/100=0003"})
	equalLists(t, "on radio1", got[2], []string{"0/2=0002"})
}

func TestAllowListRefusesOthersAndSaysSoOnce(t *testing.T) {
	t.Parallel()
	// Each sender's network has the node at host number 1.
	senders := []struct{ addr, node, bits string }{
		{"192.168.7.2", "192.168.7.1", "/24"},
		{"fd00::2", "fd00::1", "/64"},
		{"203.0.113.2", "203.0.113.1", "/24"},
		{"2001:db8::2", "2001:db8::1", "/64"},
	}
	for name, c := range map[string]struct {
		setting string
		allowed []int
	}{
		"private ranges by default": {"", []int{0, 1}},
		"only what is listed":       {", allow: [203.0.113.0/24, '2001:db8::2']", []int{2, 3}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			gateway, field := newNamespace(t), newNamespace(t)
			n := newNode(t, "listen: [{url: 'udp://[::]:4739'%s}]\n"+quickBuffer+toJSONFile, c.setting)
			n.ns = gateway
			n.start()
			for i, s := range senders {
				connect(fmt.Sprint("link", i), gateway, s.node+s.bits, field, s.addr+s.bits)
				m := newMeterAt(t, field, netip.AddrPortFrom(netip.MustParseAddr(s.addr), 0).String())
				m.to, m.next = netip.AddrPortFrom(netip.MustParseAddr(s.node), 4739), i
				m.send(n, numberTemplate, numberTemplate, m.numbered(1, 1)[0])
				warnings := 1
				if slices.Contains(c.allowed, i) {
					warnings = 0
				}
				equal(t, "warnings about "+s.addr, len(n.logged(`"`+s.addr+`"`, "'allow'")), warnings)
			}
			n.awaitDrained(2)
			n.expectDropped(reasons{"not_allowed": 6})
			equalLists(t, "readings", lineNumbers(t, n.lines(jsonFile, 2)), c.allowed)
		})
	}
}

func TestBadInputIsCountedByReasonAndLoggedOnce(t *testing.T) {
	t.Parallel()
	const times = 200
	bad := map[string][]byte{
		"bad_length":   dataMessage(128, 0, be16(0, 1))[:9],
		"plain_ipfix":  unhex(t, "000a 0010 6553f100 00000000 00000001"),
		"bad_set":      message(128, 0, unhex(t, "80 20 00000001")),
		"bad_template": message(templateSet, 0, unhex(t, "02 08 81 02 0001 0004")),
		"bad_record":   dataMessage(128, 0, unhex(t, "00000001 ff")),
		"reserved_set": message(3, 0, set(3, be16(1, 2))),
	}
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+"meters: [{duplicate_window: 0s}]")
	m.sendNumbered(n, 1)
	want := reasons{}
	for reason, message := range bad {
		m.send(n, slices.Repeat([][]byte{message}, times)...)
		want[reason] = times
		n.expectDropped(want)
		equal(t, "warnings of "+reason, len(n.logged(`"reason":"`+reason+`"`, m.String())), 1)
		m.sendNumbered(n, 1)
	}
	n.awaitDrained(m.next)
	equalLists(t, "readings", lineNumbers(t, n.lines(jsonFile, m.next)), span(0, m.next))
}

func TestMangledDatagramsCostAHealthyMeterNothing(t *testing.T) {
	t.Parallel()
	const rounds = 3000
	c, healthy, broken := newCollector(t), newMeter(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector+"meters: [{address: '%s', id: 1}]", c, healthy)
	random := rand.New(rand.NewPCG(1, 2))
	sound := [][]byte{unhex(t, exampleTemplate), unhex(t, exampleData), numberTemplate, dataMessage(128, 0, be16(1, 2))}
	datagrams := []datagram{{healthy, numberTemplate}}
	for _, message := range healthy.numbered(rounds, 1) {
		mangled := slices.Clone(sound[random.IntN(len(sound))])
		if at := random.IntN(len(mangled)); random.IntN(4) == 0 {
			mangled = mangled[:at]
		} else {
			mangled[at] = byte(random.Uint32())
		}
		datagrams = append(datagrams, datagram{broken, mangled}, datagram{healthy, message})
	}
	s := n.feed(datagrams)
	var got []record
	c.await("the healthy meter's readings", func(readings []record) bool {
		got = slices.DeleteFunc(slices.Clone(readings), func(r record) bool { return r.meter() != 1 })
		return len(got) >= rounds
	})
	equalLists(t, "readings", numbers(got), span(0, rounds))
	t.Logf("%d mangled datagrams: %d log lines, dropped %v", rounds, len(n.logged()), s.Dropped)
	if len(s.Dropped) == 0 || len(n.logged()) > 30 {
		t.Error("they must be counted, and logged at a bounded rate")
	}
}
