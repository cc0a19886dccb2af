//go:build linux

package integration

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
)

func TestTemplateSentOnceOutlastsRestarts(t *testing.T) {
	t.Parallel()
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toJSONFile)
	m.sendNumbered(n, 1)
	n.awaitAccepted(1)
	for _, end := range []func(){n.kill, n.stop} {
		end()
		n.start()
		m.sendNumbered(n, 1)
		n.awaitAccepted(1)
	}
	lines := n.lines(jsonFile, 3)
	equalLists(t, "readings", lineNumbers(t, lines), span(0, 3))
	equal(t, "meter", lines[2].Meter, lines[0].Meter)
}

func TestDataWaitsForItsTemplateAndKeepsItsArrivalTime(t *testing.T) {
	t.Parallel()
	c, m := newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector, c)
	began := now()
	m.send(n, m.numbered(10, 1)...)
	first := awaitNextSecond(t)
	s := m.send(n, m.numbered(10, 1)...)
	equal(t, "held", s.Held, 20)
	equal(t, "accepted", s.Accepted, 0)
	n.stop()
	second := awaitNextSecond(t)

	n.start()
	equal(t, "held after the template", m.send(n, numberTemplate).Held, 0)
	readings := c.awaitCount(20)
	equalLists(t, "readings", numbers(readings), span(0, 20))
	expectTimes(t, readings[:10], began, first)
	expectTimes(t, readings[10:], first+1, second)
	n.expectDropped(nil)
}

func TestDataWithoutATemplateIsBoundedAndCounted(t *testing.T) {
	t.Parallel()
	const sent = 2000
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+"limits: {held: 16KiB}")
	messages := m.numbered(sent, 1)
	held := m.send(n, messages...).Held
	t.Logf("%d of %d messages are held", held, sent)
	if held < 20 || held*len(messages[0]) > 16<<10 {
		t.Error("that is outside the limit")
	}
	n.expectDropped(reasons{"no_template": sent - held})
	equal(t, "warnings", len(n.logged(`"reason":"no_template"`)), 1)
	m.send(n, numberTemplate)
	equalLists(t, "readings", lineNumbers(t, n.lines(jsonFile, held)), span(sent-held, sent))
}

// hop sends each of a meter's next readings from another port, after a template
// if one is given. Its namespace has all ports free.
func hop(n *node, ports int, template []byte) {
	n.t.Helper()
	m := &meter{t: n.t}
	for i, data := range m.numbered(ports, 1) {
		var err error
		m.conn, err = n.ns.listenUDP(netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), uint16(2000+i)))
		must(n.t, err)
		if template != nil {
			m.write(n, template)
		}
		m.write(n, data)
		must(n.t, m.conn.Close())
		if i%150 == 0 {
			n.awaitRead()
		}
	}
	n.awaitRead()
}

func TestMeterThatKeepsChangingPortCannotLockOthersOut(t *testing.T) {
	t.Parallel()
	const ports = 10_000
	ns := newNamespace(t)
	old, fresh := newMeterAt(t, ns, "127.0.0.3:0"), newMeterAt(t, ns, "127.0.0.4:0")
	n := newNode(t, onLoopback+quickBuffer+toJSONFile+"limits: {meters: 200}")
	n.ns = ns
	n.start()
	old.sendNumbered(n, 1)
	before := n.memoryKiB()
	hop(n, ports, numberTemplate)
	s := n.awaitDrained(1 + ports)
	memory, size := n.memoryKiB()-before, n.fileSize("buffer.db")
	t.Logf("after %d ports: %d meters, %d KiB more memory, a file of %d bytes", ports, s.Meters, memory, size)
	if s.Meters > 200 || memory > memoryAllowance(12<<10) || size > 1<<20 {
		t.Error("that is not bounded")
	}
	old.sendNumbered(n, 1)
	fresh.sendNumbered(n, 1)
	equal(t, "held", n.awaitDrained(ports+3).Held, 0)
	n.expectDropped(nil)
}

func TestMeterWhosePortChangesIsKnownByAddressOnRequest(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer+toJSONFile)
	newMeter(t).send(n, numberTemplate)
	m := newMeter(t)
	equal(t, "held", m.send(n, m.numbered(1, 1)...).Held, 1)
	n.awaitLog("identify_by: address")

	const ports = 10_000
	n = newNode(t, "listen: [{url: 'udp://127.0.0.1:0', identify_by: address}]\n"+quickBuffer+toJSONFile)
	n.ns = newNamespace(t)
	n.start()
	newMeterAt(t, n.ns, "127.0.0.2:1999").send(n, numberTemplate)
	hop(n, ports, nil)
	equal(t, "meters", n.awaitDrained(ports).Meters, 1)
	lines := n.lines(jsonFile, ports)
	equalLists(t, "readings", lineNumbers(t, lines), span(0, ports))
	equal(t, "meter IDs", len(slices.CompactFunc(lines, func(a, b line) bool { return a.Meter == b.Meter })), 1)
}

func TestMetersAtOneAddressMayUseOneTemplateIDDifferently(t *testing.T) {
	t.Parallel()
	c, a, b := newCollector(t), newMeter(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector, c)
	a.send(n, templateMessage(128, field{exampleEnterprise, 100, 2}, field{exampleEnterprise, 101, 2}))
	b.send(n, templateMessage(128, field{0, 1, 4}))
	data := dataMessage(128, 0, unhex(t, "01020304"))
	a.send(n, data)
	b.send(n, data)
	readings := c.awaitCount(2)
	equal(t, "first", readings[0].own().String(), "32473/100=0102 32473/101=0304")
	equal(t, "second", readings[1].own().String(), "0/1=01020304")
	equal(t, "meter IDs", len(byMeter(readings)), 2)
}

func TestMoreLayoutsThanTemplateIDsKeepTheirElementsAndMeters(t *testing.T) {
	t.Parallel()
	const layouts, rounds = 300, 5
	meters, rules := make([]*meter, layouts), "meters:\n"
	var datagrams []datagram
	for i := range meters {
		meters[i] = newMeter(t)
		rules += fmt.Sprintf("- {address: '%s', id: %d}\n", meters[i], i+1)
		datagrams = append(datagrams, datagram{meters[i], templateMessage(128, field{exampleEnterprise, 100 + i, 4})})
	}
	for round := range rounds {
		for i, m := range meters {
			datagrams = append(datagrams, datagram{m, dataMessage(128, round, be16(i, round))})
		}
	}
	c := newCollector(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector+rules, c)
	n.feed(datagrams)
	n.awaitDrained(layouts * rounds)
	got := byMeter(c.awaitCount(layouts * rounds))
	for i := range layouts {
		var want []string
		for round := range rounds {
			want = append(want, fmt.Sprintf("32473/%d=%04x%04x", 100+i, i, round))
		}
		equalLists(t, fmt.Sprint("meter ", i+1), got[uint32(i+1)], want)
	}
	packets, _ := c.received()
	sessions := map[netip.AddrPort]bool{}
	for _, p := range packets {
		sessions[p.from] = true
	}
	t.Logf("%d layouts, %d rounds: %d packets in %d sessions", layouts, rounds, len(packets), len(sessions))
	equal(t, "sessions, which must not grow with the rounds", len(sessions), (layouts+127)/128)
}

func TestStoredReadingsKeepTheirLayoutWhenItsIDIsRedefined(t *testing.T) {
	t.Parallel()
	c, m := closedCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector+"meters: [{address: '%s', id: 1}]", c, m)
	halves, whole := templateMessage(128, temperatureField, field{exampleEnterprise, 101, 2}), templateMessage(128, field{0, 1, 4})
	m.send(n, halves, dataMessage(128, 0, be16(1, 2)), whole, dataMessage(128, 1, be16(3, 4)))
	n.stop()
	n.start()
	m.send(n, dataMessage(128, 2, be16(5, 6)), halves, dataMessage(128, 3, be16(7, 8)))
	c.open()
	equalLists(t, "readings", byMeter(c.awaitCount(4))[1],
		[]string{"32473/100=0001 32473/101=0002", "0/1=00030004", "0/1=00050006", "32473/100=0007 32473/101=0008"})
}
