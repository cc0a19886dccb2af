//go:build linux

package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

const anyRate = "rate: unlimited"

// restoredSite is a parent that is restored from a backup. It passes nothing on
// until then, so the top gets only what it has after the restore.
type restoredSite struct {
	top, parent *node
	listen      string
}

func newRestoredSite(t *testing.T) restoredSite {
	t.Helper()
	s := restoredSite{top: startNode(t, "%s", onLoopback+quickBuffer+toJSONFile), listen: onFixedPort(t)}
	s.parent = startNode(t, "%s", s.listen+quickBuffer+toParent(unusedPort(t), anyRate))
	return s
}

func (s restoredSite) backUp() []byte {
	image := s.parent.backup()
	s.parent.start()
	return image
}

// restore needs a parent that is stopped.
func (s restoredSite) restore(image []byte) {
	s.parent.write("buffer.db", string(image))
	s.parent.configure("%s", s.listen+"buffer: {path: buffer.db, commit_interval: 1s}\n"+toParent(s.top.addr(0), anyRate))
	s.parent.start()
}

// deliverNumbered returns once a child has had so many more readings confirmed.
func deliverNumbered(child *node, m *meter, readings int) {
	child.t.Helper()
	before := child.status().Accepted
	m.sendNumbered(child, readings)
	child.awaitAccepted(before + readings)
	child.awaitNoBacklog()
}

// keepingAll is toParent with a second upstream that is down, so that the child
// goes on holding what it has delivered.
func keepingAll(t *testing.T, parent fmt.Stringer) string {
	t.Helper()
	const upstream = "{name: %s, url: 'udp://%s', delivery: acknowledged, max_delay: 20ms, " + anyRate + "}"
	return fmt.Sprintf("upstreams: ["+upstream+", "+upstream+"]\n", "parent", parent, "down", unusedPort(t))
}

func restartChild(n *node) {
	n.t.Helper()
	n.stop()
	n.start()
}

// parentProblems returns the status's problems that are about the upstream "parent".
func parentProblems(n *node) []string {
	n.t.Helper()
	var s struct{ Problems []string }
	must(n.t, json.Unmarshal([]byte(n.statusOutput("--json")), &s))
	return slices.DeleteFunc(s.Problems, func(p string) bool { return !strings.HasPrefix(p, "upstream parent") })
}

func TestChildThatHasRestartedTwiceGoesOnAfterItsParentIsRestored(t *testing.T) {
	t.Parallel()
	site, m := newRestoredSite(t), newMeter(t)
	child := startNode(t, "%s", onLoopback+quickBuffer+keepingAll(t, site.parent.addr(0)))
	deliverNumbered(child, m, 10)
	image := site.backUp()
	for range 2 {
		restartChild(child)
		deliverNumbered(child, m, 10)
	}
	site.parent.stop()
	site.restore(image)
	deliverNumbered(child, m, 10)
	site.top.expectNumbered(40)
	if problems := strings.Join(parentProblems(child), "\n"); strings.Contains(problems, "lacks") {
		t.Errorf("nothing is lost, but the status says: %s", problems)
	}
}

func TestCloneThatIsAheadGoesOnAfterARestartAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	top, m := startNode(t, "%s", onLoopback+quickBuffer+toJSONFile), newMeter(t)
	config := onLoopback + quickBuffer + keepingAll(t, top.addr(0))
	ahead, behind := startNode(t, "%s", config), newNode(t, "%s", config)
	deliverNumbered(ahead, m, 10)
	behind.write("buffer.db", string(ahead.backup()))
	ahead.start()
	deliverNumbered(ahead, m, 40)
	ahead.stop()
	behind.start()
	deliverNumbered(behind, m, 5)
	ahead.start()
	deliverNumbered(ahead, m, 10)
	top.expectNumbered(65)
	equalLists(t, "repeats", ahead.logged(sendingAgain), nil)
}

func TestFailoverBetweenParentsFromOneImageRepeatsNothing(t *testing.T) {
	t.Parallel()
	first, m := startNode(t, "%s", onFixedPort(t)+quickBuffer+toJSONFile), newMeter(t)
	spare := unusedPort(t)
	second := newNode(t, "listen: [{url: 'udp://%s'}]\n%s", spare, quickBuffer+toJSONFile)
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(first.addr(0), fmt.Sprintf("%s, fallback: ['udp://%s']", anyRate, spare)))
	deliverNumbered(child, m, 50)
	first.finalLines(50)
	second.write("buffer.db", string(first.backup()))
	first.start()
	deliverNumbered(child, m, 50)

	first.stop()
	second.start()
	deliverNumbered(child, m, 50)
	atSecond := lineNumbers(t, second.finalLines(50))
	second.stop()
	first.start()
	deliverNumbered(child, m, 50)
	equalLists(t, "at the fallback", atSecond, span(100, 150))
	equalLists(t, "at the first parent", lineNumbers(t, first.finalLines(150)), append(span(0, 100), span(150, 200)...))
}

func TestHelloBeforeARestoredParentsFirstCommitLosesNothing(t *testing.T) {
	t.Parallel()
	// The smaller packets leave no room for the welcome's detail.
	for _, size := range []int{102, 40} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			site, m := newRestoredSite(t), newMeter(t)
			path := newNarrowPath(t, site.parent.addr(0), size)
			child := startNode(t, "%s", onLoopback+quickBuffer+toParent(path, fmt.Sprint(anyRate, ", packet_size: ", size)))
			deliverNumbered(child, m, 10)
			image := site.backUp()
			deliverNumbered(child, m, 40)
			site.parent.stop()
			restartChild(child)
			site.restore(image)
			deliverNumbered(child, m, 10)
			site.parent.awaitNoBacklog()
			equalLists(t, "readings", lineNumbers(t, site.top.finalLines(20)), span(0, 60))
		})
	}
}

func TestParentRestoredFromBeforeItKnewTheChildGetsItsReadingsAgain(t *testing.T) {
	t.Parallel()
	site, m := newRestoredSite(t), newMeter(t)
	image := site.backUp()
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(site.parent.addr(0), anyRate))
	deliverNumbered(child, m, 40)
	site.parent.stop()
	site.restore(image)
	deliverNumbered(child, m, 10)
	site.top.expectNumbered(50)
}

func TestReadingsThatARestoredParentLacksForGoodAreAProblem(t *testing.T) {
	t.Parallel()
	site, m := newRestoredSite(t), newMeter(t)
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(site.parent.addr(0), anyRate))
	deliverNumbered(child, m, 10)
	image := site.backUp()
	for range 4 { // Each commit reuses the room of delivered readings.
		deliverNumbered(child, m, 1000)
	}
	site.parent.stop()
	site.restore(image)
	deliverNumbered(child, m, 10)
	var again struct{ Readings int }
	must(t, json.Unmarshal([]byte(child.awaitLog(sendingAgain)), &again))
	gone := 4*1000 - again.Readings
	expectText(t, "the problems", strings.Join(parentProblems(child), "\n"), fmt.Sprintf("the parent lacks up to %d readings", gone))
}

func TestPathThatDropsLargePacketsIsNamedAndLeftForTheFallback(t *testing.T) {
	t.Parallel()
	top, m := startNode(t, "%s", onLoopback+quickBuffer+toJSONFile), newMeter(t)
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(unusedPort(t), anyRate))
	m.sendNumbered(child, 100)
	child.stop()
	path := newNarrowPath(t, top.addr(0), 80)
	child.configure("%s", onLoopback+quickBuffer+toParent(path, fmt.Sprintf("%s, fallback: ['%s']", anyRate, top.urls[0])))
	child.start()
	top.expectNumbered(100)
	expectText(t, "the problems", strings.Join(parentProblems(child), "\n"), "lower packet_size")
}

// newNarrowPath relays between one child and its parent, and returns the address
// for the child. It drops the child's datagrams above a size. It repeats an
// unanswered hello every few milliseconds, so that a parent gets it as it starts.
func newNarrowPath(t *testing.T, parent netip.AddrPort, largest int) net.Addr {
	t.Helper()
	conn, err := relaySocket()
	must(t, err)
	var relaying sync.WaitGroup
	t.Cleanup(func() {
		_ = conn.Close()
		relaying.Wait()
	})
	relaying.Go(func() {
		const controlLookup, helloKind = 0x38, 0x11
		var child netip.AddrPort
		var hello []byte
		buf := make([]byte, 2048)
		// A datagram that cannot be written is one more loss.
		for conn.SetReadDeadline(time.Now().Add(5*time.Millisecond)) == nil {
			size, from, err := conn.ReadFromUDPAddrPort(buf)
			switch {
			case err != nil && hello != nil:
				_, _ = conn.WriteToUDPAddrPort(hello, parent)
			case err != nil || size < 3:
			case from == parent:
				hello = nil
				_, _ = conn.WriteToUDPAddrPort(buf[:size], child)
			case size <= largest:
				if buf[0] == controlLookup && buf[2] == helloKind {
					hello = bytes.Clone(buf[:size])
				}
				child = from
				_, _ = conn.WriteToUDPAddrPort(buf[:size], parent)
			}
		}
	})
	return conn.LocalAddr()
}
