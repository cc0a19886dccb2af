//go:build linux

package integration

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func (n *node) ipfixFileNames() (names []string) {
	n.t.Helper()
	paths, err := filepath.Glob(n.path("readings-*"))
	must(n.t, err)
	for _, path := range paths {
		names = append(names, filepath.Base(path))
	}
	return names
}

func TestIPFIXFilesRotateBySizeAndTheNewestStay(t *testing.T) {
	t.Parallel()
	const count = 3000
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+namedNumber+"upstreams: [{"+toIPFIXFiles+", rotate_size: 4KiB, keep: 3}]")
	n.write("readings-notes.ipfix.txt", "not one of the series")
	m.sendNumbered(n, count)
	n.stop()
	files := n.ipfixFiles()
	equal(t, "files", len(files), 3)
	for _, file := range files {
		equal(t, "near rotate_size", len(file) < 5000, true)
	}
	got := dumpedNumbers(t, ipfixDump(t, files...))
	equalLists(t, "the newest readings", got, span(count-max(len(got), 900), count))

	// A name is not used again when its file has been taken away.
	names := n.ipfixFileNames()
	equal(t, "other files stay", names[3], "readings-notes.ipfix.txt")
	for _, name := range names {
		must(t, os.Remove(n.path(name)))
	}
	n.start()
	m.sendNumbered(n, 1)
	n.stop()
	equal(t, "the next name sorts last", n.ipfixFileNames()[0] > names[2], true)
	equalLists(t, "its readings", dumpedNumbers(t, ipfixDump(t, n.ipfixFiles()...)), []int{count})
}

func TestIdleIPFIXFileIsFinishedInTime(t *testing.T) {
	t.Parallel()
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+namedNumber+"upstreams: [{"+toIPFIXFiles+", rotate_every: 1s}]")
	for files := 1; files <= 2; files++ {
		m.sendNumbered(n, 5)
		eventually(t, "a finished file", func() bool { return len(n.ipfixFiles()) == files })
	}
	n.stop()
	equalLists(t, "files", n.ipfixFileNames(), []string{"readings-0000000001.ipfix", "readings-0000000002.ipfix"})
	equalLists(t, "second file", dumpedNumbers(t, ipfixDump(t, n.ipfixFiles()[1])), span(5, 10))
}

// With a long commit interval the files are far ahead of the stored cursor.
func TestKillsRepeatNoReadingInIPFIXFilesAndLoseNoCommittedOne(t *testing.T) {
	t.Parallel()
	const kills, step = 6, 1000
	m := newMeter(t)
	n := startNode(t, onLoopback+"buffer: {path: buffer.db, commit_interval: 1h}\n"+namedNumber+"upstreams: [{"+toIPFIXFiles+", rotate_size: 12KiB}]")
	random := rand.New(rand.NewPCG(1, 2))
	var committed []int
	for range kills {
		m.sendNumbered(n, step)
		n.awaitAccepted(step)
		committed = append(committed, span(m.next-step, m.next)...)
		for _, message := range m.numbered(step, 250) {
			m.write(n, message)
		}
		time.Sleep(time.Duration(random.IntN(20_000)) * time.Microsecond)
		n.kill()
		// A power cut could also leave the start of a message.
		if names := n.ipfixFileNames(); len(names) > 0 && filepath.Ext(names[len(names)-1]) == ".part" {
			data, err := os.ReadFile(n.path(names[len(names)-1]))
			must(t, err)
			n.write(names[len(names)-1], string(data)+string(data[:min(len(data), 30)]))
		}
		n.start()
	}
	n.awaitDrained(0)
	n.stop()
	equal(t, "finished files", len(n.ipfixFiles()), len(n.ipfixFileNames()))
	got := dumpedNumbers(t, ipfixDump(t, n.ipfixFiles()...))
	equalLists(t, "readings, against each once and in order", got, distinct(got))
	for _, number := range committed {
		if _, found := slices.BinarySearch(got, number); !found {
			t.Fatalf("committed reading %d is missing", number)
		}
	}
}

func TestIPFIXFilesGoOnAfterTheBufferIsRestoredFromABackup(t *testing.T) {
	t.Parallel()
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+namedNumber+"upstreams: [{"+toIPFIXFiles+"}]")
	m.sendNumbered(n, 10)
	n.stop()
	backup, err := os.ReadFile(n.path("buffer.db"))
	must(t, err)
	n.start()
	m.sendNumbered(n, 10)
	n.stop()

	// These readings get the offsets that the last file says it holds. A folder in
	// the way keeps them in the buffer until the next start.
	n.write("buffer.db", string(backup))
	must(t, os.Mkdir(n.path("readings-0000000003.ipfix.part"), 0o700))
	n.start()
	n.awaitState(0, "down")
	m.sendNumbered(n, 20)
	n.stop()
	must(t, os.Remove(n.path("readings-0000000003.ipfix.part")))
	n.start()
	n.awaitDrained(0)
	n.stop()
	equalLists(t, "readings", dumpedNumbers(t, ipfixDump(t, n.ipfixFiles()...)), span(0, 40))
}
