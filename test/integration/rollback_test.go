//go:build linux

package integration

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"testing"
)

const sendingAgain = "the parent lacks readings that it had confirmed"

// toParent returns the config of an acknowledged upstream over UDP.
func toParent(parent fmt.Stringer, more string) string {
	return fmt.Sprintf("upstreams: [{name: parent, url: 'udp://%s', delivery: acknowledged, max_delay: 20ms, %s}]\n", parent, more)
}

// onFixedPort returns the config of a listener that keeps its port over restarts.
func onFixedPort(t testing.TB) string {
	t.Helper()
	return fmt.Sprintf("listen: [{url: 'udp://%s'}]\n", unusedPort(t))
}

// backup stops a node, and returns its buffer.
func (n *node) backup() []byte {
	n.t.Helper()
	n.stop()
	image, err := os.ReadFile(n.path("buffer.db"))
	must(n.t, err)
	return image
}

func TestChildRestoredFromABackupLosesAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	top, m := startNode(t, "%s", onLoopback+quickBuffer+toJSONFile), newMeter(t)
	link := newRelay(t, top.addr(0), radio{})
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(link, "rate: unlimited"))
	m.sendNumbered(child, 100)
	child.awaitDrained(100)
	link.setCut(true)
	m.sendNumbered(child, 100)
	child.awaitAccepted(200)
	image := child.backup()
	link.setCut(false)
	child.start()
	m.sendNumbered(child, 300)
	child.awaitDrained(300)
	child.stop()

	// The parent has the backup's backlog, and 300 readings in the places that the
	// next ones take. First those are fewer, and then more.
	for _, count := range []int{50, 400} {
		child.write("buffer.db", string(image))
		child.start()
		m.sendNumbered(child, count)
		child.awaitDrained(count)
		top.expectNumbered(m.next)
		child.stop()
	}
}

func TestRestoredChildSkipsNothingThatTheParentHasNotHad(t *testing.T) {
	t.Parallel()
	top, m := startNode(t, "%s", onLoopback+quickBuffer+toJSONFile), newMeter(t)
	online, offline := toParent(top.addr(0), "rate: unlimited"), toParent(unusedPort(t), "rate: unlimited")
	child := startNode(t, "%s", onLoopback+quickBuffer+offline)
	m.sendNumbered(child, 100)
	early := child.backup()
	child.start()
	m.sendNumbered(child, 100)
	late := child.backup()

	// The parent gets far past the place of readings that only the late backup has.
	child.configure("%s", onLoopback+quickBuffer+online)
	child.write("buffer.db", string(early))
	child.start()
	m.sendNumbered(child, 300)
	child.awaitDrained(300)
	child.stop()
	child.write("buffer.db", string(late))
	child.start()
	child.awaitNoBacklog()
	equalLists(t, "readings", lineNumbers(t, top.finalLines(500)), slices.Concat(span(0, 100), span(200, 500), span(100, 200)))
}

func TestChildWhoseLastCommitIsUndoneLosesNoNewReading(t *testing.T) {
	t.Parallel()
	top, m := startNode(t, "%s", onLoopback+quickBuffer+toJSONFile), newMeter(t)
	// Cursors alone get no commit in this time, so the last one holds readings.
	child := startNode(t, "%s", onLoopback+"buffer: {path: buffer.db, commit_interval: 1h}\n"+toParent(top.addr(0), "rate: unlimited"))
	for range 2 {
		m.sendNumbered(child, 100)
		top.lines(jsonFile, m.next)
	}
	child.kill()
	image, err := os.ReadFile(child.path("buffer.db"))
	must(t, err)
	// With the older of bbolt's two meta pages in both places, nothing looks damaged.
	const page, commitID = 4096, 64
	older, newer := image[:page], image[page:2*page]
	if binary.NativeEndian.Uint64(older[commitID:]) > binary.NativeEndian.Uint64(newer[commitID:]) {
		older, newer = newer, older
	}
	copy(newer[16:], older[16:])
	child.write("buffer.db", string(image))
	child.start()
	m.sendNumbered(child, 150)
	top.expectNumbered(350)
}

func TestChildSendsAgainWhatARestoredParentLacks(t *testing.T) {
	t.Parallel()
	// The parent keeps what it gets until the end, so the top sees only what it
	// has after the restore.
	listen, m := onFixedPort(t), newMeter(t)
	top := startNode(t, "%s", onLoopback+quickBuffer+toJSONFile)
	parent := startNode(t, "%s", listen+quickBuffer+toParent(unusedPort(t), "rate: unlimited"))
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(parent.addr(0), "rate: unlimited"))
	m.sendNumbered(child, 100)
	child.awaitDrained(100)
	image := parent.backup()
	parent.start()
	m.sendNumbered(child, 200)
	child.awaitDrained(300)
	equalLists(t, "repeats after a plain restart", child.logged(sendingAgain), nil)

	parent.stop()
	parent.write("buffer.db", string(image))
	parent.configure("%s", listen+quickBuffer+toParent(top.addr(0), "rate: unlimited"))
	parent.start()
	m.sendNumbered(child, 50)
	// Of the 200, the child still has those that share a block with later ones.
	var again struct{ Readings int }
	must(t, json.Unmarshal([]byte(child.awaitLog(sendingAgain)), &again))
	want := append(span(0, 100), span(300-again.Readings, 350)...)
	equalLists(t, "readings", lineNumbers(t, top.finalLines(len(want))), want)
	if again.Readings < 1 || again.Readings > 200 {
		t.Errorf("it sent %d readings again", again.Readings)
	}
}

func TestReturnToTheFirstParentIsNotTakenForARestore(t *testing.T) {
	t.Parallel()
	first, second := startNode(t, "%s", onFixedPort(t)+quickBuffer+toJSONFile), startNode(t, "%s", onLoopback+quickBuffer+toJSONFile)
	m := newMeter(t)
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(first.addr(0), fmt.Sprintf("fallback: ['%s'], failback: 300ms", second.urls[0])))
	deliver := func() {
		t.Helper()
		m.sendNumbered(child, 50)
		child.awaitDrained(m.next)
	}
	awaitFirst := func() {
		t.Helper()
		child.awaitMesh("the first parent", func(s meshStatus) bool { return s.Upstreams[0].State == "up" && s.Upstreams[0].URL == first.urls[0] })
	}
	deliver()
	first.stop()
	deliver()
	first.start()
	awaitFirst()
	// A second session finds the parent's position still before what the other got.
	child.stop()
	child.start()
	awaitFirst()
	m.sendNumbered(child, 50)
	child.awaitDrained(50)
	equalLists(t, "at the first parent", lineNumbers(t, first.finalLines(100)), append(span(0, 50), span(100, 150)...))
	equalLists(t, "at the fallback", lineNumbers(t, second.finalLines(50)), span(50, 100))
	equalLists(t, "repeats", child.logged(sendingAgain), nil)
}
