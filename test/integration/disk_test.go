//go:build linux

package integration

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// disk is a filesystem in a mount namespace of its own, so it vanishes with the
// tests however they end. Others reach it through the process that holds it.
type disk struct {
	t      testing.TB
	holder int
	dir    string
}

// newDisk runs a script that mounts something on the folder "disk".
func newDisk(t testing.TB, script string) *disk {
	t.Helper()
	testenv.Tool(t, "nsenter")
	d := &disk{t: t, dir: t.TempDir()}
	cmd := exec.Command(testenv.Tool(t, "unshare"), "--mount", "sh", "-ec", "mkdir disk; "+script+"; echo mounted; exec cat")
	var stderr strings.Builder
	cmd.Dir, cmd.Stderr = d.dir, &stderr
	stdin, err1 := cmd.StdinPipe()
	stdout, err2 := cmd.StdoutPipe()
	must(t, errors.Join(err1, err2, cmd.Start()))
	if _, err := bufio.NewReader(stdout).ReadString('\n'); err != nil {
		testenv.Missing(t, fmt.Sprintf("it needs root, to mount a filesystem: %v: %s", cmd.Wait(), &stderr))
	}
	t.Cleanup(func() { must(t, errors.Join(stdin.Close(), cmd.Wait())) })
	d.holder = cmd.Process.Pid
	return d
}

const (
	onTmpfs = "mount -t tmpfs -o size=4m none disk"
	onExt4  = "truncate -s 8m image; mkfs.ext4 -q -m 0 -b 4096 -O ^has_journal image >&2; mount -o loop image disk"
)

func (d *disk) path(name string) string {
	return fmt.Sprintf("/proc/%d/root%s/%s", d.holder, d.dir, name)
}

func (d *disk) command(script string) *exec.Cmd {
	return exec.Command("nsenter", "--mount", "--target", fmt.Sprint(d.holder), "sh", "-ec", `cd "$0"; `+script, d.dir)
}

func (d *disk) run(script string) {
	d.t.Helper()
	if out, err := d.command(script).CombinedOutput(); err != nil {
		d.t.Fatalf("%s: %v: %s", script, err, out)
	}
}

// fill takes all the free space for a file.
func (d *disk) fill(name string) {
	d.t.Helper()
	file, err := os.OpenFile(d.path(name), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(d.t, err)
	for _, size := range []int{64 << 10, 4 << 10} {
		for err = nil; err == nil; {
			_, err = file.Write(make([]byte, size))
		}
	}
	if must(d.t, errors.Join(file.Sync(), file.Close())); !errors.Is(err, syscall.ENOSPC) {
		d.t.Fatal(err)
	}
}

// node returns a node that has only its buffer on the disk.
func (d *disk) node(maxSize string, c *collector) *node {
	return newNode(d.t, onLoopback+"admin: {socket: admin.sock}\nbuffer: {path: '%s', max_size: %s, commit_interval: 5ms}\n"+toBackloggedParent,
		d.path("disk/buffer.db"), maxSize, c)
}

const (
	cannotWrite = "cannot write the buffer"
	writesAgain = "the buffer can be written again"
)

func TestFullDiskDrainsAndCollectsAgain(t *testing.T) {
	t.Parallel()
	for name, mount := range map[string]string{"tmpfs": onTmpfs, "ext4": onExt4} {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint(name, "/restart=", restart), func(t *testing.T) {
				t.Parallel()
				d, c, m := newDisk(t, mount), closedCollector(t), newMeter(t)
				n := d.node("2MiB", c)
				n.start()
				m.sendNumbered(n, 10_000)
				n.awaitAccepted(m.next)
				d.fill("disk/ballast")
				earlier := 0
				if restart {
					n.kill()
					n.start()
					earlier = m.next
				}
				// This is more than both the file and the queue in memory hold.
				busy := m.sendNumbered(n, 50_000).Dropped["buffer_busy"]
				n.awaitLog(cannotWrite, "no space left")
				if busy == 0 {
					t.Error("the queue in memory has no bound")
				}

				c.open()
				n.awaitLog(writesAgain)
				n.awaitDrained(m.next - busy - earlier)
				for range 8 {
					m.sendNumbered(n, 2000)
					n.awaitDrained(m.next - busy - earlier)
				}
				got := numbers(c.awaitNumber(m.next - 1))
				equal(t, "readings", len(distinct(got)), m.next-busy)
				equalLists(t, "the backlog", got[:10_000], span(0, 10_000))
				equal(t, "evicted", n.status().Upstreams[0].Evicted, 0)
				n.expectDropped(reasons{"buffer_busy": busy})
			})
		}
	}
}

func TestStartOnADiskThatTakesNothing(t *testing.T) {
	t.Parallel()
	const readOnly, writable = "mount -o remount,ro disk", "mount -o remount,rw disk"
	for name, c := range map[string]struct {
		backlog, damaged, full bool
	}{
		"read-only, no file":  {},
		"read-only":           {backlog: true},
		"read-only, damaged":  {backlog: true, damaged: true},
		"full, no file":       {full: true},
		"full, file damaged ": {backlog: true, damaged: true, full: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d, parent, m := newDisk(t, onTmpfs), closedCollector(t), newMeter(t)
			n := d.node("2MiB", parent)
			if c.backlog {
				n.start()
				m.sendNumbered(n, storedReadings)
				n.awaitAccepted(m.next)
				n.stop()
			}
			if c.damaged {
				d.run("dd if=/dev/zero of=disk/buffer.db bs=4096 count=2 conv=notrunc")
			}
			if c.full {
				d.fill("disk/ballast")
			} else {
				d.run(readOnly)
			}
			n.start()
			n.awaitLog(cannotWrite)
			equal(t, "accepted", m.sendNumbered(n, 100).Accepted, 0)
			if parent.open(); c.backlog {
				parent.awaitCount(storedReadings)
			}
			// A damaged file's delivered readings make the room for a new one.
			if !c.full {
				d.run(writable)
			} else if !c.damaged {
				d.run("rm disk/ballast")
			}
			n.awaitLog(writesAgain)
			equalLists(t, "readings", numbers(parent.awaitCount(m.next)), span(0, m.next))
		})
	}
}

// The device under the filesystem refuses writes for a while, which only a sync shows.
func TestFailedSyncIsNotTrusted(t *testing.T) {
	t.Parallel()
	testenv.Tool(t, "chattr")
	d := newDisk(t, "mkdir under; "+strings.Replace(onExt4, " disk", " under", 1)+"; "+strings.ReplaceAll(onExt4, "image", "under/image"))
	m, n := newMeter(t), d.node("2MiB", closedCollector(t))
	n.start()
	m.sendNumbered(n, 100)
	n.awaitAccepted(m.next)
	d.run("sync -f disk; chattr +i under/image")
	m.sendNumbered(n, storedReadings)
	n.awaitLog(cannotWrite)
	d.run("chattr -i under/image")
	n.awaitAccepted(m.next)
	n.stop()
	d.run("umount disk; mount -o loop under/image disk") // This forgets what only the cache had.
	dump := n.buffer("dump")
	equal(t, "errors of dump", dump.stderr, "")
	equalLists(t, "readings", lineNumbers(t, parseLines(t, dump.stdout)), span(0, m.next))
}

func TestSocketIsReadWhileACommitHangs(t *testing.T) {
	t.Parallel()
	testenv.Tool(t, "fsfreeze")
	d, c, m := newDisk(t, onExt4), newCollector(t), newMeter(t)
	n := d.node("1MiB", c)
	n.start()
	m.sendNumbered(n, 100)
	n.awaitDrained(m.next)

	// The script thaws the disk when its input ends, even if the tests are killed.
	freeze := d.command("fsfreeze -f disk; echo frozen; sleep 2; cat; fsfreeze -u disk")
	thaw, err1 := freeze.StdinPipe()
	frozen, err2 := freeze.StdoutPipe()
	must(t, errors.Join(err1, err2, freeze.Start()))
	defer func() { _ = thaw.Close(); must(t, freeze.Wait()) }()
	_, err := bufio.NewReader(frozen).ReadString('\n')
	must(t, err)

	s := m.sendNumbered(n, 40_000)
	equal(t, "accepted while frozen", s.Accepted, 100)
	equal(t, "kernel drops", s.Listeners[0].KernelDrops, 0)
	busy := s.Dropped["buffer_busy"]
	if busy == 0 || busy > 30_000 {
		t.Errorf("%d readings were refused", busy)
	}
	must(t, thaw.Close())
	n.awaitDrained(m.next - busy)
	equalLists(t, "readings", numbers(c.awaitCount(m.next-busy)), span(0, m.next-busy))
	n.expectDropped(reasons{"buffer_busy": busy})
}

func TestLoweredMaxSize(t *testing.T) {
	t.Parallel()
	const config = onLoopback + "buffer: {path: buffer.db, max_size: %s, overflow: %s, commit_interval: 5ms}\n" + toBackloggedParent
	for _, overflow := range []string{"oldest", "newest"} {
		t.Run(overflow, func(t *testing.T) {
			t.Parallel()
			c, m := closedCollector(t), newMeter(t)
			n := startNode(t, config, "8MiB", overflow, c)
			m.sendNumbered(n, 60_000)
			n.awaitAccepted(m.next)
			n.stop()

			n.configure(config, "256KiB", overflow, c)
			n.start()
			u := n.status().Upstreams[0]
			equal(t, "evicted + backlog", u.Evicted+u.Backlog, m.next)
			n.awaitLog("over its limit of 256KiB", fmt.Sprintf(" %d readings were evicted", u.Evicted))
			if size := n.fileSize("buffer.db"); size > smallest || u.Backlog*8 < smallest/3 {
				t.Errorf("the file has %d bytes and %d readings", size, u.Backlog)
			}
			c.open()
			got := numbers(c.awaitCount(u.Backlog))
			equal(t, "the first reading is kept", slices.Contains(got, 0), overflow == "newest")
			equal(t, "the last readings are kept", slices.Contains(got, m.next-1000), overflow == "oldest")
		})
	}
}

func TestAdminSocketOnAReadOnlyDiskComesLater(t *testing.T) {
	t.Parallel()
	d, m := newDisk(t, onTmpfs), newMeter(t)
	n := d.node("2MiB", closedCollector(t))
	n.write("config.yaml", strings.Replace(n.read("config.yaml"), "admin: {socket: admin.sock}\n", "", 1))
	d.run("mount -o remount,ro disk")
	n.start()
	n.awaitLog("cannot reach this node")
	d.run("mount -o remount,rw disk")
	eventually(t, "the node to answer", func() bool { return cli(t, nil, "status", "--json", "--config", n.path("config.yaml")).code == 0 })
	m.sendNumbered(n, 10)
	n.awaitAccepted(10)
}
