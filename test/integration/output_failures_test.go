//go:build linux

package integration

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const toStdoutUpstream = "upstreams: [{name: out, url: stdout}]\n"

// openPipeReader does not wait for a writer, and its reads never see the end.
func openPipeReader(t testing.TB, path string) *os.File {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	t.Cleanup(func() { _ = file.Close() }) // The test may have closed it.
	return file
}

// takeLines reads exactly so many lines, and returns their numbers.
func takeLines(t testing.TB, from *os.File, count int) []int {
	t.Helper()
	must(t, from.SetReadDeadline(time.Now().Add(patience)))
	var text bytes.Buffer
	for next := make([]byte, 1); count > 0; text.Write(next) {
		_, err := from.Read(next)
		must(t, err)
		if next[0] == '\n' {
			count--
		}
	}
	return lineNumbers(t, parseLines(t, text.String()))
}

// awaitUnread waits until there is something to read.
func awaitUnread(t testing.TB, from *os.File) {
	t.Helper()
	raw, err := from.SyscallConn()
	must(t, err)
	eventually(t, "lines to read", func() bool {
		var size uint32
		controlErr := raw.Control(func(fd uintptr) { size, err = unix.IoctlGetUint32(int(fd), unix.TIOCINQ) })
		must(t, errors.Join(controlErr, err))
		return size > 0
	})
}

// awaitDownOrDrained returns the first upstream's status once it has stopped moving.
func (n *node) awaitDownOrDrained() upstreamStatus {
	n.t.Helper()
	return n.await("a failure or an empty backlog", func(s status) bool {
		return s.Upstreams[0].State == "down" || s.Upstreams[0].Backlog == 0
	}).Upstreams[0]
}

// startWithStdout is start with another standard output, which it closes.
func (n *node) startWithStdout(stdout *os.File) {
	n.t.Helper()
	n.run, n.fed = n.run+1, 0
	cmd, exited := command(context.Background(), n.t, n.args...), make(chan struct{})
	stderr, err := os.Create(n.path(n.outputName("stderr")))
	must(n.t, err)
	cmd.Env = append(cmd.Env, "TMPDIR="+n.dir)
	cmd.Stdout, cmd.Stderr = stdout, stderr
	must(n.t, errors.Join(cmd.Start(), stdout.Close(), stderr.Close()))
	n.cmd, n.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // ProcessState says how it ended.
		close(exited)
	}()
	var ready struct{ Listen []string }
	must(n.t, json.Unmarshal([]byte(n.awaitLog(`"message":"ready"`)), &ready))
	n.urls = ready.Listen
}

func TestReadingsWaitForTheReaderOfANamedPipe(t *testing.T) {
	t.Parallel()
	n := newNode(t, onLoopback+quickBuffer+toJSONFile)
	must(t, syscall.Mkfifo(n.path(jsonFile), 0o600))
	n.start()
	newMeter(t).sendNumbered(n, 100)
	n.awaitAccepted(100)
	s := n.awaitDownOrDrained()
	if s.Backlog != 100 || !strings.Contains(s.Error, "has no reader") {
		t.Fatalf("without a reader: %+v", s)
	}

	first := openPipeReader(t, n.path(jsonFile))
	equalLists(t, "first reader", takeLines(t, first, 30), span(0, 30))
	_, err := first.Read(make([]byte, 10))
	must(t, errors.Join(err, first.Close()))
	n.await("what the reader left", func(s status) bool { return s.Upstreams[0].Backlog == 70 })
	// The kernel discards the unread lines when the node closes the pipe too.
	eventually(t, "the pipe to be closed", func() bool { return !n.hasOpen(n.path(jsonFile)) })

	equalLists(t, "second reader", takeLines(t, openPipeReader(t, n.path(jsonFile)), 70), span(30, 100))
	equal(t, "delivered", n.awaitDrained(100).Upstreams[0].Delivered, 100)
}

func (n *node) hasOpen(path string) bool {
	links, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", n.cmd.Process.Pid))
	must(n.t, err)
	return slices.ContainsFunc(links, func(link string) bool {
		target, _ := os.Readlink(link) // It may have been closed meanwhile.
		return target == path
	})
}

func TestLinesThatTheReaderOfStdoutLeftAreNotDelivered(t *testing.T) {
	t.Parallel()
	reader, writer, err := os.Pipe()
	must(t, err)
	n := newNode(t, onLoopback+quickBuffer+toStdoutUpstream)
	n.startWithStdout(writer)
	newMeter(t).sendNumbered(n, 100)
	n.awaitAccepted(100)
	takeLines(t, reader, 30)
	must(t, reader.Close())
	equal(t, "backlog", n.awaitDownOrDrained().Backlog, 70)
}

func TestStopEndsAWriteToAStalledReaderBetweenLines(t *testing.T) {
	t.Parallel()
	socketPair := func() (*os.File, *os.File, error) {
		fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		return os.NewFile(uintptr(fds[0]), "reader"), os.NewFile(uintptr(fds[1]), "writer"), err
	}
	for name, open := range map[string]func() (*os.File, *os.File, error){"pipe": os.Pipe, "socket": socketPair} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const count = 20_000
			reader, writer, err := open()
			must(t, err)
			n := newNode(t, onLoopback+quickBuffer+toStdoutUpstream)
			n.startWithStdout(writer)
			newMeter(t).sendNumbered(n, count)
			n.awaitAccepted(count)
			awaitUnread(t, reader)
			n.stop()
			equal(t, "stuck upstreams", len(n.logged("stuck in a write")), 0)
			text, err := io.ReadAll(reader)
			must(t, errors.Join(err, reader.Close()))
			before := lineNumbers(t, parseLines(t, string(text)))

			n.start()
			n.awaitDrained(0)
			after := lineNumbers(t, parseLines(t, n.stdout()))
			equalLists(t, "readings, repeats aside", distinct(append(before, after...)), span(0, count))
		})
	}
}

// newSmallDisk returns the path of a folder that holds 100 KiB.
func newSmallDisk(t testing.TB) string {
	return newDisk(t, "mount -t tmpfs -o size=100k none disk").path("disk")
}

// takeFile removes a file, and returns what it held.
func takeFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, errors.Join(err, os.Remove(path)))
	return data
}

func TestJSONFileOnAFullDiskHasWholeLinesOnce(t *testing.T) {
	t.Parallel()
	const count = 2000
	path := newSmallDisk(t) + "/" + jsonFile
	n := startNode(t, onLoopback+quickBuffer+"upstreams: [{name: file, url: 'file://%s'}]", path)
	newMeter(t).sendNumbered(n, count)
	n.awaitAccepted(count)
	n.awaitUpstreamError("no space left")
	n.stop()
	text := takeFile(t, path)
	n.start()
	n.awaitDrained(0)
	numbers := lineNumbers(t, append(parseLines(t, string(text)), parseLines(t, string(takeFile(t, path)))...))
	equalLists(t, "readings", numbers, span(0, count))
}

func TestStdoutOnAFullDiskHasWholeLinesOnce(t *testing.T) {
	t.Parallel()
	const count = 1000
	dir := newSmallDisk(t)
	must(t, os.WriteFile(dir+"/ballast", make([]byte, 60<<10), 0o600))
	stdout, err := os.Create(dir + "/out")
	must(t, err)
	n := newNode(t, onLoopback+quickBuffer+toStdoutUpstream)
	n.startWithStdout(stdout)
	newMeter(t).sendNumbered(n, count)
	n.awaitUpstreamError("no space left")
	takeFile(t, dir+"/ballast")
	n.awaitDrained(count)
	equalLists(t, "readings", lineNumbers(t, parseLines(t, string(takeFile(t, dir+"/out")))), span(0, count))
}

func TestIPFIXFilesThatAreTakenAwayAfterAFailureAreNotRepeated(t *testing.T) {
	t.Parallel()
	const count = 3000
	n := startNode(t, onLoopback+quickBuffer+namedNumber+"upstreams: [{"+toIPFIXFiles+", rotate_size: 4KiB}]")
	n.awaitState(0, "up")
	// A folder in the way makes the third file fail, in the middle of a batch.
	obstacle := n.path("readings-0000000003.ipfix.part")
	must(t, os.Mkdir(obstacle, 0o700))
	newMeter(t).sendNumbered(n, count)
	n.awaitAccepted(count)
	n.awaitState(0, "down")
	taken := [][]byte{takeFile(t, n.path("readings-0000000001.ipfix")), takeFile(t, n.path("readings-0000000002.ipfix"))}
	must(t, os.Remove(obstacle))
	n.awaitDrained(count)
	n.stop()
	equalLists(t, "readings", dumpedNumbers(t, ipfixDump(t, append(taken, n.ipfixFiles()...)...)), span(0, count))
}

func TestNoReadingGoesToADeletedIPFIXFile(t *testing.T) {
	t.Parallel()
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+namedNumber+"upstreams: [{"+toIPFIXFiles+"}]")
	m.sendNumbered(n, 10)
	n.awaitDrained(10)
	takeFile(t, n.path(n.ipfixFileNames()[0]))
	m.sendNumbered(n, 10)
	n.awaitDrained(20)
	n.stop()
	if len(n.ipfixFiles()) == 0 {
		t.Fatal("the readings count as delivered, and are in no file")
	}
	equalLists(t, "readings", dumpedNumbers(t, ipfixDump(t, n.ipfixFiles()...)), span(10, 20))
}
