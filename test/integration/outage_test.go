//go:build linux

package integration

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func TestReadingsOutlastAClosedPortAndAKill(t *testing.T) {
	t.Parallel()
	c, m := closedCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector, c)
	began := now()
	m.sendNumbered(n, 1000)
	n.awaitAccepted(1000)
	if down := n.awaitState(0, "down"); !strings.Contains(down.Error, "nothing listens") || down.Backlog != 1000 || down.Delivered != 0 {
		t.Errorf("while the port is closed: %+v", down)
	}
	n.kill()
	killed := awaitNextSecond(t)

	n.start()
	equal(t, "backlog after the kill", n.awaitState(0, "down").Backlog, 1000)
	m.sendNumbered(n, 100)
	ended := now()
	c.open()
	equal(t, "delivered", n.awaitDrained(100).Upstreams[0].Delivered, 1100)
	readings := c.awaitCount(1100)
	equalLists(t, "readings", numbers(readings), span(0, 1100))
	expectTimes(t, readings[:1000], began, killed)
	expectTimes(t, readings[1000:], killed+1, ended)
	equal(t, "meters", len(byMeter(readings)), 1)
}

func TestCollectorThatRestartsGetsTemplatesAndWhatItMissed(t *testing.T) {
	t.Parallel()
	c, m := newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector, c)
	m.sendNumbered(n, 100)
	n.awaitDrained(100)
	c.awaitCount(100)
	c.close()
	m.sendNumbered(n, 100)
	n.awaitState(0, "down")
	c.open()
	equal(t, "error once it is up", n.awaitState(0, "up").Error, "")
	n.awaitDrained(200)
	equalLists(t, "readings", numbers(c.awaitCount(200)), span(0, 200))
}

// twoHosts is a node with a meter, and its collector at the end of a cable.
type twoHosts struct {
	near, far *namespace
	n         *node
	m         *meter
	c         *collector
}

// newTwoHosts returns once the node has delivered 100 readings.
func newTwoHosts(t *testing.T, settle string) twoHosts {
	t.Helper()
	h := twoHosts{near: newNamespace(t), far: newNamespace(t)}
	connect("uplink", h.near, "10.0.0.1/24", h.far, "10.0.0.2/24")
	h.c, h.m = newCollectorAt(t, h.far, netip.MustParseAddrPort("10.0.0.2:4739")), newMeterAt(t, h.near, "127.0.0.1:0")
	h.n = newNode(t, onLoopback+quickBuffer+"upstreams: [{url: '%s', delivery: plain, max_delay: 20ms, rate: 64KiB/s%s}]", h.c, settle)
	h.n.ns = h.near
	h.n.start()
	h.m.sendNumbered(h.n, 100)
	h.c.awaitCount(100)
	h.c.expectLoss()
	return h
}

// vanish leaves the link up, with nobody to answer or to refuse.
func (h twoHosts) vanish() { h.far.ip("address flush dev uplink") }

// expectAllAfterReturn brings the host back, after a kill of the node if asked.
func (h twoHosts) expectAllAfterReturn(t *testing.T, began uint32, kill bool) {
	t.Helper()
	accepted := h.m.next
	h.n.awaitAccepted(accepted)
	if kill {
		h.n.kill()
	}
	ended := awaitNextSecond(t)
	if _, readings := h.c.received(); len(readings) != 100 {
		t.Fatalf("%d readings reached a host that was gone", len(readings)-100)
	}
	h.far.addAddress("uplink", "10.0.0.2/24")
	if kill {
		h.n.start()
	}
	readings := h.c.awaitNumber(accepted - 1)
	equalLists(t, "readings", distinct(numbers(readings)), span(0, accepted))
	expectTimes(t, readings, began, ended)
	t.Logf("%d readings, %d of them repeated", accepted, len(readings)-accepted)
}

func withAndWithoutKill(t *testing.T, test func(t *testing.T, kill bool)) {
	for name, kill := range map[string]bool{"node lives": false, "node is killed": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, kill)
		})
	}
}

// Linux queues the packets while it asks for the address, and reports an error
// after 3 s. Its timers and the node's settling time are the defaults here.
func TestReadingsOutlastAHostThatCannotBeResolved(t *testing.T) {
	t.Parallel()
	withAndWithoutKill(t, func(t *testing.T, kill bool) {
		began := now()
		h := newTwoHosts(t, "")
		h.vanish()
		h.near.ip("neighbour flush dev uplink")
		h.m.sendNumbered(h.n, 200)
		if down := h.n.awaitState(0, "down"); !strings.Contains(down.Error, "route") || down.Backlog < 200 {
			t.Errorf("while the host is gone: %+v", down)
		}
		h.expectAllAfterReturn(t, began, kill)
	})
}

// While Linux trusts its neighbour entry, packets vanish without an error, for
// longer than any settling time.
func TestReadingsOutlastAHostThatVanishesWhileItsAddressIsCached(t *testing.T) {
	t.Parallel()
	withAndWithoutKill(t, func(t *testing.T, kill bool) {
		began := now()
		h := newTwoHosts(t, ", settle: 500ms")
		h.vanish()
		if entry := h.near.ip("neighbour show dev uplink"); !strings.Contains(entry, "lladdr") {
			t.Fatalf("the neighbour entry is %q", entry)
		}
		h.m.sendNumbered(h.n, 200)
		silent := h.n.await("the settling time", func(s status) bool { return s.Upstreams[0].Delivered == 300 || s.Upstreams[0].State == "down" })
		t.Logf("before Linux notices: %+v", silent.Upstreams[0])

		// The entry would take up to a minute to fail. Age it, and hurry the probes.
		h.near.sysctl("ipv4/neigh/uplink/retrans_time_ms", "30")
		h.near.ip("neighbour change 10.0.0.2 dev uplink nud probe")
		eventually(t, "the upstream to be down", func() bool { return h.m.sendNumbered(h.n, 1).Upstreams[0].State == "down" })
		h.expectAllAfterReturn(t, began, kill)
	})
}

func TestCleanStopResendsNothing(t *testing.T) {
	t.Parallel()
	c, m := newCollector(t), newMeter(t)
	// Neither the cursor's commit nor the settling time is due before the stop.
	n := startNode(t, onLoopback+`
buffer: {path: buffer.db, commit_interval: 1h}
upstreams: [{url: '%s', delivery: plain, max_delay: 0s, settle: 1h, rate: 128KiB/s}]`, c)
	for range 3 {
		m.sendNumbered(n, 500)
		c.awaitNumber(m.next - 1)
		n.stop()
		n.start()
		equal(t, "backlog", n.status().Upstreams[0].Backlog, 0)
	}
	m.sendNumbered(n, 1)
	equalLists(t, "readings", numbers(c.awaitNumber(1500)), span(0, 1501))
}

func TestStopCommitsWhatWaits(t *testing.T) {
	t.Parallel()
	c, m := newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+"buffer: {path: buffer.db, commit_interval: 1h}\n"+toCollector, c)
	// Use up the saved commits, until readings have to wait for the next hour.
	const saved = 30
	for m.next < saved {
		m.sendNumbered(n, 1)
		n.await("a commit", func(s status) bool { return s.Accepted == m.next || s.Buffer.Commits >= saved })
	}
	if s := m.sendNumbered(n, 100); s.Accepted == m.next {
		t.Fatal("nothing waits for a commit")
	}
	n.stop()
	n.start()
	equalLists(t, "readings", numbers(c.awaitNumber(m.next-1)), span(0, m.next))
}

func TestKillResendsOnlyWhatWasNotYetConfirmed(t *testing.T) {
	t.Parallel()
	c, m := newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector, c)
	m.sendNumbered(n, 1000)
	n.awaitDrained(1000)
	// The cursor rides along with the commit of these.
	m.sendNumbered(n, 50)
	c.awaitCount(1050)
	n.kill()
	n.start()
	m.sendNumbered(n, 1)
	got := numbers(c.awaitNumber(1050))
	equalLists(t, "readings", distinct(got), span(0, 1051))
	if first := slices.Min(got[1050:]); first < 1000 {
		t.Errorf("reading %d came again, although it was confirmed before the last commit", first)
	}
	t.Logf("the kill repeated %d readings", len(got)-1051)
}
