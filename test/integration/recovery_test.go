//go:build linux

package integration

import (
	"fmt"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// A long silence ends the session. The kill does that without the wait.
func TestAcknowledgedReadingsOutlastAPathThatDropsSilently(t *testing.T) {
	t.Parallel()
	withAndWithoutKill(t, func(t *testing.T, kill bool) {
		keys, m := newPSKs(t, "child"), newMeter(t)
		top := keys.startTop()
		link := newRelay(t, top.addr(0), radio{})
		child := keys.startGateway("child", link, briskly)
		m.sendNumbered(child, 100)
		child.awaitDrained(100)
		link.setCut(true)
		m.sendNumbered(child, 500)
		child.awaitAccepted(600)
		link.awaitSwallowed(100)
		accepted := 1100
		if kill {
			child.kill()
			child.start()
			accepted = 500
		}
		m.sendNumbered(child, 500)
		child.awaitAccepted(accepted)
		link.awaitSwallowed(link.awaitSwallowed(0) + 1)
		// After a kill the backlog may start before the last readings that arrived.
		if backlog := child.status().Upstreams[0].Backlog; backlog < 1000 {
			t.Errorf("the backlog is %d, although 1000 readings have not arrived", backlog)
		}
		link.setCut(false)
		child.awaitDrained(accepted)
		top.expectNumbered(1100)
	})
}

func TestChildThatResetsResumesFromTheSamePort(t *testing.T) {
	t.Parallel()
	keys, m := newPSKs(t, "child"), newMeter(t)
	top := keys.startTop()
	child := keys.startGateway("child", newRelay(t, top.addr(0), radio{onePort: true}), briskly)
	m.sendNumbered(child, 100)
	child.awaitDrained(100)
	address := top.meshStatus().Children[0].Address
	child.kill()
	child.start()
	began := time.Now()
	m.sendNumbered(child, 100)
	child.awaitDrained(100)
	t.Logf("it delivered again after %s", time.Since(began).Round(time.Millisecond))
	top.expectNumbered(200)
	equal(t, "failed attempts", len(child.logged("upstream is down")), 0)
	s := top.meshStatus()
	if len(s.Children) != 1 || s.Children[0].Address != address || s.Children[0].Cloned || s.Listeners[0].Sessions != 1 {
		t.Errorf("the child was at %s, and the parent now shows %+v", address, s)
	}
}

func TestChildNoticesThatItsParentWasKilled(t *testing.T) {
	t.Parallel()
	for name, silent := range map[string]bool{"with ICMP": false, "without ICMP": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			keys, m := newPSKs(t, "child"), newMeter(t)
			top := keys.startTop()
			var path fmt.Stringer = top.addr(0)
			if silent {
				path = newRelay(t, top.addr(0), radio{})
			}
			child := keys.startGateway("child", path, "max_delay: 50ms, rate: 32KiB/s")
			m.sendNumbered(child, 2000)
			top.lines(jsonFile, 1)
			top.kill()
			m.sendNumbered(child, 100)
			top.start()
			child.awaitDrained(2100)
			top.expectNumbered(2100)

			// An idle child finds out with its next reading.
			top.kill()
			top.start()
			m.sendNumbered(child, 1)
			child.awaitDrained(2101)
			top.expectNumbered(2101)
		})
	}
}

func TestReadingsOfAWipedChildAreNotTakenForDuplicates(t *testing.T) {
	t.Parallel()
	keys, m := newPSKs(t, "child"), newMeter(t)
	top := keys.startTop()
	child := keys.startGateway("child", top.addr(0), briskly)
	m.sendNumbered(child, 500)
	child.awaitDrained(500)
	child.kill()
	must(t, os.Remove(child.path("buffer.db")))
	child.start()
	m.write(child, numberTemplate)
	m.sendNumbered(child, 300)
	child.awaitDrained(300)
	top.expectNumbered(800)
	equal(t, "reports of a clone", len(top.logged("copies of one buffer")), 0)
}

func TestClonedChildIsReportedAndLosesNothing(t *testing.T) {
	t.Parallel()
	keys, meters := newPSKs(t, "child"), []*meter{newMeter(t), newMeter(t)}
	top := keys.startTop()
	link := newRelay(t, top.addr(0), radio{})
	original := keys.startGateway("child", link, briskly)
	meters[0].sendNumbered(original, 100)
	original.awaitDrained(100)
	// Both copies will hold these.
	link.setCut(true)
	meters[0].sendNumbered(original, 100)
	original.awaitAccepted(200)
	original.kill()
	link.setCut(false)

	image, err := os.ReadFile(original.path("buffer.db"))
	must(t, err)
	clone := newNode(t, "%s", original.read("config.yaml"))
	clone.write("buffer.db", string(image))
	original.start()
	clone.start()
	for round := 1; round <= 3; round++ {
		for i, n := range []*node{original, clone} {
			meters[i].sendNumbered(n, 100)
			n.awaitDrained(100 * round)
		}
	}
	var counts []int
	for id, lines := range linesByMeter(top.finalLines(800)) {
		equalLists(t, fmt.Sprint("meter ", id), lineNumbers(t, lines), span(0, len(lines)))
		counts = append(counts, len(lines))
	}
	equalLists(t, "readings by meter", slices.Sorted(slices.Values(counts)), []int{300, 500})
	top.awaitLog("copies of one buffer", `"child":"child"`)
	if s := top.meshStatus(); len(s.Children) != 2 || !s.Children[0].Cloned || !s.Children[1].Cloned {
		t.Errorf("the parent shows %+v", s.Children)
	}
	expectText(t, "the parent's status", top.statusOutput(), "copy of its buffer")
}

func TestChildFallsBackAndReturnsToItsFirstParent(t *testing.T) {
	t.Parallel()
	keys, m := newPSKs(t, "child"), newMeter(t)
	first, second := keys.startTop(), keys.startTop()
	child := keys.startGateway("child", first.addr(0), fmt.Sprintf("fallback: ['%s'], failback: 500ms, %s", second.urls[0], briskly))
	deliver := func(to *node) {
		t.Helper()
		child.awaitMesh("the move to "+to.urls[0], func(s meshStatus) bool { return s.Upstreams[0].State == "up" && s.Upstreams[0].URL == to.urls[0] })
		m.sendNumbered(child, 200)
		child.awaitDrained(m.next)
	}
	deliver(first)
	first.kill()
	m.sendNumbered(child, 200)
	deliver(second)
	first.start()
	deliver(first)
	equalLists(t, "at the first parent", lineNumbers(t, first.finalLines(400)), append(span(0, 200), span(600, 800)...))
	equalLists(t, "at the fallback", lineNumbers(t, second.finalLines(400)), span(200, 600))
}

func TestProbeCoversAPathThatDropsSilently(t *testing.T) {
	t.Parallel()
	// Each returns the probe's config, and a way to make it pass or fail.
	for name, newProbe := range map[string]func(*testing.T) (string, func(bool)){"command": fileProbe, "tcp": tcpProbe} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, m := newCollector(t), newMeter(t)
			c.expectLoss()
			link := newRelay(t, c.addr, radio{})
			probe, setPassing := newProbe(t)
			setPassing(true)
			n := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: 'udp://%s', "+plainAndQuick+", probe: {%s, every: 200ms}}]", link, probe)
			m.sendNumbered(n, 100)
			c.awaitCount(100)
			link.setCut(true)
			setPassing(false)
			m.sendNumbered(n, 200)
			n.awaitAccepted(300)
			down := n.awaitState(0, "down")
			if expectText(t, "the error", down.Error, "probe failed"); down.Backlog < 200 {
				t.Errorf("while the path drops: %+v", down)
			}
			link.setCut(false)
			setPassing(true)
			got := numbers(c.awaitNumber(299))
			equalLists(t, "readings", distinct(got), span(0, 300))
			t.Logf("%d readings were repeated", len(got)-300)
		})
	}
}

func fileProbe(t *testing.T) (config string, setPassing func(bool)) {
	file := t.TempDir() + "/reachable"
	return fmt.Sprintf("command: ['%s', -e, '%s']", testenv.Tool(t, "test"), file), func(pass bool) {
		if pass {
			must(t, os.WriteFile(file, nil, 0o600))
		} else {
			must(t, os.Remove(file))
		}
	}
}

func tcpProbe(t *testing.T) (config string, setPassing func(bool)) {
	addr := unusedPort(t).String()
	var listener net.Listener
	t.Cleanup(func() {
		if listener != nil {
			_ = listener.Close()
		}
	})
	return "tcp: '" + addr + "'", func(pass bool) {
		var err error
		if pass {
			listener, err = net.Listen("tcp", addr)
			must(t, err)
			return
		}
		must(t, listener.Close())
		// A process that is being started holds a copy of the socket for a moment.
		eventually(t, "the port to close", func() bool {
			conn, err := net.Dial("tcp", addr)
			return err != nil || conn.Close() != nil
		})
	}
}
