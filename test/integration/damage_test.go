//go:build linux

package integration

import (
	"bytes"
	"encoding/binary"
	"encoding/csv"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// toBackloggedParent takes a collector.
const toBackloggedParent = "upstreams: [{name: parent, url: '%s', delivery: plain, packet_size: 1000, max_delay: 0s, settle: 50ms, rate: 4MiB/s}]\n"

const (
	storedReadings = 20_000
	boltPageSize   = 4096
	// blockReadings is the most numbered readings that a block holds.
	blockReadings = 250
)

// bufferFile is a buffer as bytes.
type bufferFile []byte

// storeBacklog returns the buffer of a stopped node that holds numbered readings.
func storeBacklog(t testing.TB) bufferFile {
	t.Helper()
	n, m := startNode(t, onLoopback+quickBuffer+toBackloggedParent, closedCollector(t)), newMeter(t)
	for m.next < storedReadings {
		m.sendNumbered(n, storedReadings/4)
		n.awaitAccepted(m.next)
	}
	n.stop()
	return n.bufferFile()
}

func (n *node) bufferFile() bufferFile {
	n.t.Helper()
	file, err := os.ReadFile(n.path("buffer.db"))
	must(n.t, err)
	return file
}

func (n *node) buffer(args ...string) outcome {
	n.t.Helper()
	return cli(n.t, nil, slices.Concat([]string{"buffer"}, args, []string{"--config", n.path("config.yaml")})...)
}

func (f bufferFile) number(at int) int { return int(binary.NativeEndian.Uint64(f[at:])) }

// newestMeta returns the page that says where the last commit is.
func (f bufferFile) newestMeta() int {
	if f.number(boltPageSize+64) > f.number(64) {
		return 1
	}
	return 0
}

func (f bufferFile) freelist() int { return f.number(f.newestMeta()*boltPageSize + 48) }

// branch returns the root of the blocks, which is the first bucket.
func (f bufferFile) branch() int {
	element := f.number(f.newestMeta()*boltPageSize+32)*boltPageSize + 16
	return f.number(element + int(binary.NativeEndian.Uint32(f[element+4:])) + 1)
}

// leaf returns a page of blocks in the midst of the backlog.
func (f bufferFile) leaf() int { return f.number(f.branch()*boltPageSize + 16 + 10*16 + 8) }

func (f bufferFile) zeroed(pages ...int) bufferFile {
	f = slices.Clone(f)
	for _, page := range pages {
		clear(f[page*boltPageSize:][:boltPageSize])
	}
	return f
}

func (f bufferFile) flipped() bufferFile {
	f = slices.Clone(f)
	f[f.leaf()*boltPageSize+1000] ^= 4
	return f
}

func TestDamagedBuffer(t *testing.T) {
	t.Parallel()
	f := storeBacklog(t)
	for name, damage := range map[string]struct {
		file bufferFile
		// most is how many readings may be lost, and counted whether they are known.
		most    int
		counted bool
	}{
		"freelist":         {f.zeroed(f.freelist()), 0, true},
		"branch":           {f.zeroed(f.branch()), 0, true},
		"leaf":             {f.zeroed(f.leaf()), 2 * blockReadings, true},
		"both meta pages":  {f.zeroed(0, 1), 0, true},
		"newest meta page": {f.zeroed(f.newestMeta()), 0, true},
		"one byte":         {f.flipped(), blockReadings, true},
		"halved":           {f[:f.number(f.newestMeta()*boltPageSize+56)*boltPageSize/2], storedReadings * 3 / 4, false},
		"emptied":          {nil, storedReadings, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, m := newCollector(t), newMeter(t)
			n := newNode(t, onLoopback+quickBuffer+toBackloggedParent, c)
			n.write("buffer.db", string(damage.file))
			n.start()
			m.write(n, numberTemplate)
			m.next = storedReadings
			m.sendNumbered(n, 1)
			got := numbers(c.awaitNumber(storedReadings))
			equalLists(t, "readings, in order", got, distinct(got))
			lost := storedReadings + 1 - len(got)
			if lost > damage.most || lost < 0 {
				t.Errorf("%d readings are lost", lost)
			}
			if line := n.awaitLog("the buffer is damaged"); damage.counted && !strings.Contains(line, fmt.Sprintf(" %d readings are lost", lost)) {
				t.Errorf("with %d readings lost it says %s", lost, line)
			}
			n.awaitLog("the buffer is repaired")
			if damage.file != nil && n.fileSize("buffer.db.damaged") < int64(len(damage.file)) {
				t.Error("the damaged file is not kept")
			}
			n.stop()
			equal(t, "exit code of check", n.buffer("check").code, 0)
		})
	}

	t.Run("on many starts running", func(t *testing.T) {
		t.Parallel()
		n := newNode(t, onLoopback+quickBuffer+toBackloggedParent, closedCollector(t))
		n.write("buffer.db", string(f))
		for range 4 {
			n.write("buffer.db", string(n.bufferFile().zeroed(0, 1)))
			n.start()
			equal(t, "backlog", n.status().Upstreams[0].Backlog, storedReadings)
			n.stop()
		}
		names, err := filepath.Glob(n.path("buffer.db.*"))
		must(t, err)
		equalLists(t, "copies", names, []string{n.path("buffer.db.damaged"), n.path("buffer.db.damaged.old")})
	})

	t.Run("offline", func(t *testing.T) {
		t.Parallel()
		n := newNode(t, onLoopback+quickBuffer+toBackloggedParent, closedCollector(t))
		n.write("buffer.db", string(f.flipped()))
		dump := n.buffer("dump")
		kept := lineNumbers(t, parseLines(t, dump.stdout))
		lost := storedReadings - len(kept)
		if dump.code != 1 || lost == 0 || lost > blockReadings || !slices.Equal(kept, distinct(kept)) {
			t.Errorf("dump lacks %d readings and ends with %d: %s", lost, dump.code, dump.stderr)
		}
		for command, code := range map[string]int{"info": 0, "check": 1, "salvage": 0} {
			out := n.buffer(command)
			equal(t, "exit code of "+command, out.code, code)
			for _, text := range []string{fmt.Sprintf("%d, from %d-", len(kept), time.Now().UTC().Year()), fmt.Sprintf("%d readings are lost", lost), `"parent"`} {
				if !strings.Contains(out.stdout, text) {
					t.Errorf("%s does not say %q: %+v", command, text, out)
				}
			}
		}
		equal(t, "exit code of compact", n.buffer("compact").code, 1)
		equal(t, "exit code of salvage onto a file", n.buffer("salvage").code, 1)
		equal(t, "the file is unchanged", bytes.Equal(n.bufferFile(), f.flipped()), true)
		saved := cli(t, nil, "buffer", "dump", n.path("buffer.db.salvaged"))
		equal(t, "the salvaged file is sound and has the same", saved == outcome{stdout: dump.stdout}, true)
	})
}

func TestFilesThatAreNotDamagedAreLeftAlone(t *testing.T) {
	t.Parallel()
	expectRefusal := func(t *testing.T, n *node, text string, args ...string) {
		t.Helper()
		before := n.bufferFile()
		if out := cli(t, nil, args...); out.code != 1 || !strings.Contains(out.stderr, text) {
			t.Errorf("%q does not fail with %q: %+v", args, text, out)
		}
		if copies, _ := filepath.Glob(n.path("buffer.db.[dn]*")); !bytes.Equal(before, n.bufferFile()) || copies != nil {
			t.Errorf("%q has changed the file, or made %q", args, copies)
		}
	}
	t.Run("in use", func(t *testing.T) {
		t.Parallel()
		n := startNode(t, onLoopback+"buffer: {path: buffer.db}")
		second := newNode(t, onLoopback+"buffer: {path: '%s'}\nadmin: {socket: admin.sock}", n.path("buffer.db"))
		newMeter(t).sendNumbered(n, 1)
		n.awaitAccepted(1)
		expectRefusal(t, n, "in use by another process", second.args...)
		expectRefusal(t, n, "a running node", "buffer", "compact", n.path("buffer.db"))
	})
	t.Run("someone else's", func(t *testing.T) {
		t.Parallel()
		n := newNode(t, onLoopback+quickBuffer)
		n.write("buffer.db", strings.Repeat("notes\n", boltPageSize))
		expectRefusal(t, n, "not a buffer", n.args...)
	})
}

func TestBufferCommandsOnASoundFile(t *testing.T) {
	t.Parallel()
	c, m := closedCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toBackloggedParent+
		"elements: [{name: number, pen: 32473, id: 103, type: unsigned32}]\nmeters: [{address: '%s', id: 7, name: tank}]", c, m)
	m.sendNumbered(n, storedReadings)
	c.open()
	n.awaitDrained(m.next)
	n.stop()
	c.close()
	n.start()
	m.sendNumbered(n, 2)
	n.awaitAccepted(2)
	n.stop()

	before := n.fileSize("buffer.db")
	if all := strings.Count(n.buffer("dump", "--all").stdout, "\n"); all <= 2 {
		t.Errorf("dump --all has %d readings", all)
	}
	equal(t, "exit code of compact", n.buffer("compact").code, 0)
	if after := n.fileSize("buffer.db"); after > before/2 {
		t.Errorf("compact went from %d to %d bytes", before, after)
	}
	rows, err := csv.NewReader(strings.NewReader(n.buffer("dump", "--format", "csv").stdout)).ReadAll()
	if must(t, err); len(rows) != 3 {
		t.Fatalf("the rows are %q", rows)
	}
	equalLists(t, "last row", rows[2][1:], []string{"", "7", "tank", "", "number", fmt.Sprint(m.next - 1)})

	c.forget()
	c.open()
	n.start()
	m.sendNumbered(n, 1)
	equalLists(t, "readings", numbers(c.awaitCount(3)), span(m.next-3, m.next))
}

// Only committed readings reach the file, and the dead upstream keeps them all.
func TestKilledAtRandomMoments(t *testing.T) {
	t.Parallel()
	m, random := newMeter(t), rand.New(rand.NewPCG(1, 2))
	n := startNode(t, onLoopback+"buffer: {path: buffer.db, commit_interval: 1ms}\n"+
		"upstreams: [{name: dead, url: '%s', delivery: plain}, {name: out, url: stdout}]", closedCollector(t))
	m.sendNumbered(n, 1)
	n.awaitAccepted(1)
	var committed []int
	for range 200 {
		for end := time.Now().Add(time.Duration(random.Int64N(int64(25 * time.Millisecond)))); time.Now().Before(end); {
			m.write(n, m.numbered(10, 10)[0])
			time.Sleep(200 * time.Microsecond) // This paces the load.
		}
		n.kill()
		committed = append(committed, lineNumbers(t, parseLines(t, n.stdout()))...)
		if n.start(); strings.Contains(n.log(), "damaged") {
			t.Fatal("a kill has damaged the buffer")
		}
	}
	n.stop()
	dump := n.buffer("dump")
	equal(t, "exit code of dump", dump.code, 0)
	kept := lineNumbers(t, parseLines(t, dump.stdout))
	equalLists(t, "kept, in order and once each", kept, distinct(kept))
	committed = distinct(committed)
	equalLists(t, "kept and committed", distinct(slices.Concat(kept, committed)), kept)
	if t.Logf("%d sent, %d seen to be committed, %d kept", m.next, len(committed), len(kept)); len(committed) < 200 {
		t.Error("too few commits to tell")
	}
}
