//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// drive is a filesystem that keeps its files while it is not at its mount point.
type drive struct {
	t              testing.TB
	content, point string
}

func newDrive(t testing.TB) drive {
	t.Helper()
	d := drive{t, mounted(t, "tmpfs", "tmpfs", "size=16m"), t.TempDir()}
	t.Cleanup(func() { _ = unix.Unmount(d.point, unix.MNT_DETACH) }) // It may not be mounted.
	return d
}

func (d drive) mount() {
	d.t.Helper()
	must(d.t, unix.Mount(d.content, d.point, "", unix.MS_BIND, ""))
}

func (d drive) unmount() {
	d.t.Helper()
	must(d.t, unix.Unmount(d.point, unix.MNT_DETACH))
}

func (d drive) bufferPath() string { return filepath.Join(d.point, "concentrator", "buffer.db") }

// node takes more keys for the buffer, and the rest of the config. The admin socket
// is beside the buffer.
func (d drive) node(keys, rest string) *node {
	return newNode(d.t, "%sbuffer: {path: '%s', commit_interval: 20ms, trust_ram: true, %s}\n%s", onFixedPort(d.t), d.bufferPath(), keys, rest)
}

func (d drive) expectNoHiddenBuffer() {
	d.t.Helper()
	d.unmount()
	if _, err := os.Stat(d.bufferPath()); err == nil {
		d.t.Error("a buffer is left under the mount point")
	}
}

// awaitTakeover waits until the node runs on the file that has appeared at its path.
func (n *node) awaitTakeover() {
	n.t.Helper()
	eventually(n.t, "the node to open the other file", func() bool { return len(n.logged(`"message":"ready"`)) > 1 })
	n.fed = 0
}

// awaitStorageProblem waits until a problem has the text, or with want false until
// none has. The node need not answer meanwhile.
func (n *node) awaitStorageProblem(text string, want bool) {
	n.t.Helper()
	eventually(n.t, fmt.Sprintf("the problem %q to be %v", text, want), func() bool {
		var s struct{ Problems []string }
		err := json.Unmarshal([]byte(cli(n.t, nil, "status", "--json", "--config", n.path("config.yaml")).stdout), &s)
		return err == nil && slices.ContainsFunc(s.Problems, func(p string) bool { return strings.Contains(p, text) }) == want
	})
}

func TestBacklogIsFoundOnADriveThatIsMountedLate(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		keys string
		// early is how many readings are delivered before the drive comes.
		early int
	}{
		"no state file":                         {"", 50},
		"state file":                            {"state_file: state", 50},
		"state file, parent ahead of the drive": {"state_file: state", 500},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			keys := c.keys
			d, top := newDrive(t), startNode(t, "%s", onLoopback+quickBuffer+toJSONFile)
			uplink := newRelay(t, top.addr(0), radio{})
			n, m := d.node("max_size: 1MiB, "+keys, toParent(uplink, "rate: unlimited")), newMeter(t)
			d.mount()
			n.start()
			m.sendNumbered(n, 100)
			n.awaitDrained(100)
			uplink.setCut(true)
			m.sendNumbered(n, 200)
			n.stop()

			// The first of these readings are delivered before the drive comes, and
			// the rest are more than one commit holds. Without a state file, the first
			// wait for a template that only the drive has.
			d.unmount()
			uplink.setCut(false)
			n.start()
			m.sendNumbered(n, 10)
			other := newMeter(t)
			other.next = m.next
			other.send(n, numberTemplate)
			other.sendNumbered(n, c.early)
			accepted := c.early
			if keys != "" {
				accepted += 10
				n.awaitStorageProblem("missing at the start", true)
			}
			n.awaitDrained(accepted)
			uplink.setCut(true)
			for range 4 {
				other.sendNumbered(n, 5000)
				accepted += 5000
				n.awaitAccepted(accepted)
			}

			d.mount()
			n.awaitTakeover()
			uplink.setCut(false)
			m.next = other.next
			m.sendNumbered(n, 10)
			n.await("an empty backlog", func(s status) bool { return s.Accepted >= 10 && s.Upstreams[0].Backlog == 0 })
			var got []int
			eventually(t, "every reading", func() bool {
				got = lineNumbers(t, parseLines(t, top.read(jsonFile)))
				return len(distinct(got)) == m.next
			})
			// With a state file both buffers have one identity. The parent then seems to
			// lack the first 100 readings, which the drive still has.
			if repeats := len(got) - m.next; repeats > 100 || repeats > 0 && keys == "" {
				t.Errorf("%d readings are repeated", repeats)
			}
			n.awaitStorageProblem("buffer", false)
			n.stop()
			d.expectNoHiddenBuffer()
		})
	}
}

func TestLateDriveGetsReadingsThatWaitInMemoryOrInAWindow(t *testing.T) {
	t.Parallel()
	const summarising = "admin: {socket: admin.sock}\nelements: [{name: number, pen: 32473, id: 103, type: unsigned32}]\n" +
		"aggregate: [{fields: [number], window: 24h, functions: [sum], by: meter}]\n"
	d, m := newDrive(t), newMeter(t)
	n := d.node("", summarising+toJSONFile)
	d.mount()
	n.start()
	n.stop()
	d.unmount()
	must(t, unix.Mount("tmpfs", d.point, "tmpfs", unix.MS_RDONLY, "size=1m"))
	n.start()
	m.sendNumbered(n, 10)
	n.awaitLog(cannotWrite)
	d.mount()
	defer d.unmount()
	n.awaitTakeover()
	eventually(t, "summaries of all readings", func() bool {
		sum := 0
		for text := range strings.Lines(n.read(jsonFile)) {
			var l struct {
				Values struct {
					Sum int `json:"number_sum"`
				}
			}
			must(t, json.Unmarshal([]byte(text), &l))
			sum += l.Values.Sum
		}
		return sum == 45
	})
}

func TestChildLosesNothingWhenItsParentsDriveIsLate(t *testing.T) {
	t.Parallel()
	d, top, m := newDrive(t), startNode(t, "%s", onLoopback+quickBuffer+toJSONFile), newMeter(t)
	uplink := newRelay(t, top.addr(0), radio{})
	uplink.setCut(true)
	parent := d.node("state_file: state", toParent(uplink, "rate: unlimited"))
	d.mount()
	parent.start()
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(parent.addr(0), "rate: unlimited"))
	send := func() {
		m.sendNumbered(child, 100)
		child.awaitDrained(m.next)
	}
	send()
	parent.stop()
	d.unmount()
	parent.start()
	send()
	d.mount()
	parent.awaitTakeover()
	uplink.setCut(false)
	send()
	eventually(t, "every reading", func() bool { return len(distinct(lineNumbers(t, parseLines(t, top.read(jsonFile))))) == m.next })
}

func TestBufferIsWrittenAgainWhenItsFileGoes(t *testing.T) {
	t.Parallel()
	for name, remove := range map[string]func(drive){
		"deleted":             func(d drive) { must(d.t, os.Remove(d.bufferPath())) },
		"folder moved":        func(d drive) { must(d.t, os.Rename(filepath.Dir(d.bufferPath()), d.point+"/old")) },
		"empty drive mounted": drive.mount,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d, c, m := newDrive(t), closedCollector(t), newMeter(t)
			n := d.node("max_size: 1MiB", fmt.Sprintf(toBackloggedParent, c))
			n.start()
			name := n.name()
			m.sendNumbered(n, 1000)
			n.awaitAccepted(m.next)
			remove(d)
			n.awaitStorageProblem("has been written again", true)
			m.sendNumbered(n, 1000)
			n.awaitAccepted(m.next)
			n.kill()
			c.open()
			n.start()
			equal(t, "the node's name", n.name(), name)
			equalLists(t, "readings", numbers(c.awaitCount(m.next)), span(0, m.next))
			n.stop()
			if unix.Unmount(d.point, unix.MNT_DETACH) == nil {
				d.mount()
				d.expectNoHiddenBuffer()
			}
		})
	}
}

func TestUnmountedDriveIsAProblemUntilItIsBack(t *testing.T) {
	t.Parallel()
	d, c, m := newDrive(t), closedCollector(t), newMeter(t)
	n := d.node("", fmt.Sprintf(toBackloggedParent, c))
	d.mount()
	n.start()
	m.sendNumbered(n, 100)
	d.unmount()
	n.awaitStorageProblem("its drive has been unmounted", true)
	m.sendNumbered(n, 100)
	d.mount()
	n.awaitStorageProblem("buffer", false)
	c.open()
	equalLists(t, "readings", numbers(c.awaitCount(m.next)), span(0, m.next))
	n.stop()
	d.expectNoHiddenBuffer()
}

// A drive that is unplugged and comes back shows the same readings in another file.
func TestOlderCopyInTheBuffersPlaceRepeatsNothing(t *testing.T) {
	t.Parallel()
	c, m := closedCollector(t), newMeter(t)
	n := startNode(t, onFixedPort(t)+quickBuffer+toBackloggedParent, c)
	m.sendNumbered(n, 1010)
	image := n.backup()
	n.start()
	m.sendNumbered(n, 1000)

	n.write("buffer.db", "someone else's file\n")
	n.awaitStorageProblem("another file has taken its place", true)
	m.sendNumbered(n, 1000)
	n.write("buffer.db", string(image))
	n.awaitTakeover()
	equal(t, "backlog", n.status().Upstreams[0].Backlog, m.next)
	c.open()
	equalLists(t, "readings", numbers(c.awaitCount(m.next)), span(0, m.next))
}

func TestDeletedAdminSocketIsMadeAgain(t *testing.T) {
	t.Parallel()
	n := startNode(t, "%s", onLoopback+quickBuffer+toJSONFile)
	for range 2 {
		must(t, os.Remove(n.path("buffer.db.sock")))
		n.awaitStorageProblem("buffer", false)
	}
}

func TestStateFileThatCannotBeWrittenIsAProblem(t *testing.T) {
	t.Parallel()
	state, m := filepath.Join(t.TempDir(), "state"), newMeter(t)
	must(t, os.Mkdir(state, 0o700))
	r := startRouter(t, fmt.Sprintf("state_file: '%s'", state), onLoopback+toJSONFile)
	m.sendNumbered(r.node, 10)
	r.awaitStorageProblem("buffer.state_file: cannot be written", true)
	must(t, os.Remove(state))
	r.awaitStorageProblem("buffer.state_file", false)
	awaitInFile(t, state, m.String())

	must(t, os.Remove(state))
	r.stop()
	awaitInFile(t, state, m.String())
}

func TestDamageToTheBufferIsAProblem(t *testing.T) {
	t.Parallel()
	n := newNode(t, "%s", onLoopback+quickBuffer+toJSONFile)
	n.write("buffer.db", "")
	n.start()
	n.awaitStorageProblem("the buffer is damaged", true)
}
