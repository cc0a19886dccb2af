//go:build linux

package integration

import (
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
)

// reloadUpstream changes a setting of a plain upstream, which ends its session.
func (n *node) reloadUpstream() {
	n.t.Helper()
	config, err := os.ReadFile(n.path("config.yaml"))
	must(n.t, err)
	n.reloadTo("%s", strings.Replace(string(config), "delivery: plain", "delivery: plain, template_every: 50", 1))
}

// While Linux trusts its neighbour entry, a short silence proves nothing.
func TestPlainUDPKeepsWhatAVanishedHostMissedOverAReloadOrAStop(t *testing.T) {
	t.Parallel()
	for name, endSession := range map[string]func(*node){
		"reload": (*node).reloadUpstream,
		"stop":   (*node).stop,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newTwoHosts(t, ", settle: 500ms")
			// The entry must not fail, however slow the machine is.
			h.near.ip("neighbour change 10.0.0.2 dev uplink nud permanent")
			h.vanish()
			h.m.sendNumbered(h.n, 100)
			h.n.awaitDrained(200)
			endSession(h.n)
			if h.n.cmd != nil {
				h.n.stop()
			}
			warnings := h.n.logged(repeatWarning, `"readings":200`)
			h.far.addAddress("uplink", "10.0.0.2/24")
			h.n.start()
			h.m.sendNumbered(h.n, 1)
			equalLists(t, "readings", distinct(numbers(h.c.awaitNumber(200))), span(0, 201))
			equal(t, "the log tells of the repeats", len(warnings) > 0, true)
		})
	}
}

func TestPlainUDPWithAProbeRepeatsNothingAfterAStop(t *testing.T) {
	t.Parallel()
	probe, setPassing := fileProbe(t)
	setPassing(true)
	h := newTwoHosts(t, ", settle: 500ms, probe: {every: 1h, "+probe+"}")
	h.n.stop()
	h.n.start()
	h.m.sendNumbered(h.n, 1)
	equalLists(t, "readings", numbers(h.c.awaitNumber(100)), span(0, 101))
}

func TestPlainStreamKeepsWhatACollectorHasNotReadAtAStop(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, k streamKind) {
		c, m := k.newCollector(), newMeter(t)
		c.stall.Lock()
		resume := sync.OnceFunc(c.stall.Unlock)
		defer resume()
		n := startNode(t, "%s", onLoopback+quickBuffer+k.sending(c.streamServer.addr, "delivery: plain, settle: 1h"))
		m.sendNumbered(n, 5)
		n.await("a template and data", func(s status) bool { return s.Upstreams[0].Packets >= 2 })
		n.stop()
		warnings := n.logged(repeatWarning)
		n.start()
		equal(t, "backlog", n.status().Upstreams[0].Backlog, 5)
		equal(t, "warnings", len(warnings), 1)
		n.kill()
	})
}

func TestPlainStreamRepeatsNothingThatACollectorHasReadAtAStop(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, k streamKind) {
		parent, m := k.startListener("", ""), newMeter(t)
		n := startNode(t, "%s", onLoopback+quickBuffer+k.sending(parent.addr(0), "delivery: plain, settle: 1h"))
		m.sendNumbered(n, 100)
		parent.expectNumbered(100)
		n.stop()
		n.start()
		equal(t, "backlog", n.status().Upstreams[0].Backlog, 0)
	})
}

func TestRepeatingTheSameReadingsIsAProblem(t *testing.T) {
	t.Parallel()
	k := newStreamKind(t, "tcp")
	hangUp := k.newServer(func(conn net.Conn) {
		_, _ = io.CopyN(io.Discard, conn, 200)
		_ = conn.Close()
	})
	n := startNode(t, "%s", onLoopback+quickBuffer+k.sending(hangUp.addr, "delivery: plain, settle: 2s"))
	newMeter(t).sendNumbered(n, 100)
	eventually(t, "the problem", func() bool { return strings.Contains(n.statusOutput(), "sent again and again") })
}
