//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// mounted returns a folder with a filesystem of its own.
func mounted(t testing.TB, source, kind, options string) string {
	t.Helper()
	dir := t.TempDir()
	if err := unix.Mount(source, dir, kind, 0, options); err != nil {
		testenv.Missing(t, fmt.Sprintf("it needs root, to mount %s: %v", kind, err))
	}
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func overlayOn(t testing.TB, dir string) string {
	t.Helper()
	for _, name := range []string{"upper", "work"} {
		must(t, os.Mkdir(filepath.Join(dir, name), 0o700))
	}
	return mounted(t, "overlay", "overlay", fmt.Sprintf("lowerdir=%s,upperdir=%s/upper,workdir=%[2]s/work", t.TempDir(), dir))
}

// router is a node whose buffer is on an 8 MiB tmpfs.
type router struct {
	*node
	ram string
}

// startRouter takes more keys for the buffer, and the rest of the config.
func startRouter(t testing.TB, keys, rest string) router {
	t.Helper()
	ram := mounted(t, "tmpfs", "tmpfs", "size=8m")
	return router{startNode(t, "admin: {socket: admin.sock}\nbuffer: {path: '%s/buffer.db', commit_interval: 20ms, %s}\n%s", ram, keys, rest), ram}
}

func (r router) cutPower() {
	r.t.Helper()
	r.kill()
	must(r.t, os.Remove(filepath.Join(r.ram, "buffer.db")))
}

// name returns what the node calls itself.
func (n *node) name() string {
	n.t.Helper()
	var ready struct{ Node string }
	must(n.t, json.Unmarshal([]byte(n.awaitLog(`"message":"ready"`)), &ready))
	return ready.Node
}

func (n *node) expectInRAM(maxSize int) {
	n.t.Helper()
	var s struct {
		Buffer struct {
			InRAM   bool `json:"in_ram"`
			MaxSize int  `json:"max_size"`
		} `json:"buffer"`
	}
	must(n.t, json.Unmarshal([]byte(n.statusOutput("--json")), &s))
	equal(n.t, "in_ram", s.Buffer.InRAM, true)
	equal(n.t, "max_size", s.Buffer.MaxSize, maxSize)
}

// awaitInFile waits until a binary file has the text, and returns all of it.
func awaitInFile(t testing.TB, path, text string) (data []byte) {
	t.Helper()
	eventually(t, fmt.Sprintf("%q in %s", text, path), func() bool {
		data, _ = os.ReadFile(path) // It may not be there yet.
		return strings.Contains(string(data), text)
	})
	return data
}

func TestBufferInRAMIsReportedAndSized(t *testing.T) {
	t.Parallel()
	const tooLarge = "buffer.max_size is more than its filesystem"
	r := startRouter(t, "", onLoopback)
	r.expectInRAM(4 << 20)
	expectText(t, "the log", r.log(), "the buffer is in RAM", "set buffer.state_file", "takes an upstream or buffer.trust_ram")
	expectText(t, "the status", r.statusOutput(), "in RAM")
	equalLists(t, "warnings of the size", r.logged(tooLarge), nil)

	n := startNode(t, onLoopback+"admin: {socket: admin.sock}\nbuffer: {path: '%s/new/buffer.db', state_file: '%[1]s/state', max_size: 9MiB}", r.ram)
	n.expectInRAM(9 << 20)
	expectText(t, "the log", n.log(), tooLarge, "buffer.state_file is in RAM too")

	var info unix.Sysinfo_t
	must(t, unix.Sysinfo(&info))
	const step = 256 << 10
	n = startNode(t, onLoopback+"admin: {socket: admin.sock}\nbuffer: {path: '%s/buffer.db'}", mounted(t, "tmpfs", "tmpfs", "size=0"))
	n.expectInRAM(int(min(64<<20, int64(info.Totalram)*int64(info.Unit)/8/step*step)))
}

func TestRAMIsFoundBehindALinkAndUnderAnOverlay(t *testing.T) {
	t.Parallel()
	ram := mounted(t, "tmpfs", "tmpfs", "size=8m")
	n := newNode(t, "%s", onLoopback+quickBuffer)
	must(t, os.Symlink(filepath.Join(ram, "buffer.db"), n.path("buffer.db")))
	n.start()
	n.expectInRAM(4 << 20)
	startNode(t, onLoopback+"admin: {socket: admin.sock}\nbuffer: {path: '%s/buffer.db'}", overlayOn(t, ram)).expectInRAM(4 << 20)
}

func TestStateFileKeepsIdentityAndTemplates(t *testing.T) {
	t.Parallel()
	keepsState(t, filepath.Join(t.TempDir(), "state"))
}

func keepsState(t *testing.T, state string) {
	top, m := startNode(t, "%s", onLoopback+quickBuffer+toJSONFile), newMeter(t)
	r := startRouter(t, fmt.Sprintf("state_file: '%s'", state), onLoopback+toParent(top.addr(0), "rate: unlimited"))
	name := r.name()
	m.sendNumbered(r.node, 100)
	r.awaitDrained(100)
	awaitInFile(t, state, m.String())
	before, err := os.Stat(state)
	must(t, err)

	r.cutPower()
	r.start()
	equal(t, "the node's name", r.name(), name)
	for i := range 3 {
		m.sendNumbered(r.node, 10)
		r.awaitDrained(10 * (i + 1))
	}
	top.expectNumbered(130)
	equal(t, "meters", len(linesByMeter(top.finalLines(130))), 1)
	r.stop()
	after, err := os.Stat(state)
	must(t, err)
	equal(t, "the last write, after a start, commits and a stop", after.ModTime(), before.ModTime())
}

func TestFloodOfSendersWritesTheStateFileSeldomAndHidesNoNewTemplate(t *testing.T) {
	t.Parallel()
	flash, m := t.TempDir(), newMeter(t)
	state := filepath.Join(flash, "state")
	watch, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	must(t, err)
	defer func() { must(t, unix.Close(watch)) }()
	// Events that are alike would be merged if none came between them.
	_, err = unix.InotifyAddWatch(watch, flash, unix.IN_MOVE)
	must(t, err)
	r := startRouter(t, fmt.Sprintf("state_file: '%s'", state), onLoopback+toJSONFile)
	m.sendNumbered(r.node, 1)
	awaitInFile(t, state, m.String())
	for round := range 15 {
		var datagrams []datagram
		for range 20 {
			sender := newMeter(t)
			datagrams = append(datagrams, sender.datagrams(append([][]byte{numberTemplate}, sender.numbered(1, 1)...))...)
		}
		r.feed(datagrams)
		r.awaitAccepted(1 + 20*(round+1))
	}
	m.send(r.node, templateMessage(128, field{exampleEnterprise, 0x7a7a, 4}))
	awaitInFile(t, state, "\xfa\x7a\x00\x04\x00\x00\x7e\xd9")
	events := make([]byte, 1<<16)
	size, err := unix.Read(watch, events)
	must(t, err)
	writes, commits := strings.Count(string(events[:size]), "state.new"), r.status().Buffer.Commits
	if t.Logf("%d writes in %d commits", writes, commits); writes > 8 {
		t.Error("those are too many")
	}
}

func TestDamagedOrUnwritableStateFileIsHarmless(t *testing.T) {
	t.Parallel()
	state, m := filepath.Join(t.TempDir(), "state"), newMeter(t)
	r := startRouter(t, fmt.Sprintf("state_file: '%s'", state), onLoopback+toJSONFile)
	m.sendNumbered(r.node, 10)
	r.awaitDrained(10)
	r.stop()
	data := awaitInFile(t, state, m.String())
	data[len(data)-9] ^= 1 // This is in the template.
	must(t, os.WriteFile(state, data, 0o600))
	must(t, os.Remove(filepath.Join(r.ram, "buffer.db")))
	r.start()
	r.awaitLog("buffer.state_file is unreadable or damaged")
	equal(t, "held", m.sendNumbered(r.node, 10).Held > 0, true)
	m.send(r.node, numberTemplate)
	r.expectNumbered(20)
	r.stop()
	r.start()
	equalLists(t, "warnings once it is written anew", r.logged("damaged"), nil)

	r.stop()
	must(t, os.Remove(state))
	must(t, os.Mkdir(state, 0o700))
	r.start()
	r.awaitLog("cannot write buffer.state_file")
	m.sendNumbered(r.node, 10)
	r.expectNumbered(30)
}

func TestWipingARouterInTheMiddleLosesNothing(t *testing.T) {
	t.Parallel()
	top, m := startNode(t, "%s", onLoopback+quickBuffer+toJSONFile), newMeter(t)
	onward := newRelay(t, top.addr(0), radio{})
	middle := startRouter(t, "state_file: state", onFixedPort(t)+toParent(onward, "rate: unlimited"))
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(middle.addr(0), "rate: unlimited"))
	m.sendNumbered(child, 100)
	child.awaitDrained(100)
	onward.setCut(true)
	m.sendNumbered(child, 200)
	middle.awaitAccepted(300)
	onward.awaitSwallowed(1)
	equal(t, "the child's backlog", child.status().Upstreams[0].Backlog, 200)

	// A restart that keeps the buffer must not count as storing either.
	middle.kill()
	middle.start()
	m.sendNumbered(child, 50)
	middle.awaitAccepted(50)
	equal(t, "the child's backlog after a restart", child.status().Upstreams[0].Backlog, 250)

	middle.cutPower()
	onward.setCut(false)
	middle.start()
	child.awaitDrained(350)
	top.expectNumbered(350)
	equalLists(t, "repeats of what was confirmed", child.logged(sendingAgain), nil)
}

func TestRouterDoesNotConfirmWhatIsOnlyInAnOpenWindow(t *testing.T) {
	t.Parallel()
	const summarising = "elements: [{name: number, pen: 32473, id: 103, type: unsigned32}]\n" +
		"aggregate: [{fields: [number], window: 1s, wait: 1s, functions: [sum], by: meter}]\n"
	middle, m := startRouter(t, "", onLoopback+summarising+toJSONFile), newMeter(t)
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(middle.addr(0), "rate: unlimited"))
	m.sendNumbered(child, 10)
	child.awaitDrained(10)
	expectText(t, "what had gone on when the child was told", middle.read(jsonFile), `"number_sum":45`)
}

func TestTrustedRAMConfirmsAtOnce(t *testing.T) {
	t.Parallel()
	middle, m := startRouter(t, "trust_ram: true", onLoopback+toParent(unusedPort(t), "rate: unlimited")), newMeter(t)
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(middle.addr(0), "rate: unlimited"))
	m.sendNumbered(child, 100)
	child.awaitDrained(100)
	equal(t, "the router's backlog", middle.awaitAccepted(100).Upstreams[0].Backlog, 100)
	equalLists(t, "promises to children", middle.logged("children keep theirs"), nil)
}

func TestRouterConfirmsOnceItIsGivenAnUpstream(t *testing.T) {
	t.Parallel()
	middle, m := startRouter(t, "", onFixedPort(t)), newMeter(t)
	child := startNode(t, "%s", onLoopback+quickBuffer+toParent(middle.addr(0), "rate: unlimited"))
	m.sendNumbered(child, 100)
	middle.awaitAccepted(100)
	equal(t, "the child's backlog", child.status().Upstreams[0].Backlog, 100)
	middle.write("config.yaml", middle.read("config.yaml")+toJSONFile)
	middle.signal(syscall.SIGHUP)
	child.awaitDrained(100)
	middle.expectNumbered(100)
}
