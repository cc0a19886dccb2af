//go:build linux

package integration

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// Pieces of config that most tests start from.
const (
	onLoopback  = "listen: [{url: 'udp://127.0.0.1:0'}]\n"
	quickBuffer = "buffer: {path: buffer.db, commit_interval: 20ms}\n"
	// toJSONFile is what node.lines reads.
	toJSONFile = "upstreams: [{name: file, url: 'file://" + jsonFile + "'}]\n"
	jsonFile   = "readings.jsonl"
)

// node is a concentrator with its own folder. It can be started many times, and
// is stopped when the test ends.
type node struct {
	t   testing.TB
	dir string
	// ns is where it runs; nil is the tests' own namespace.
	ns *namespace
	// spawn, if set, runs the function that starts the process, in place of ns.
	spawn func(func() error) error
	// program is the binary that it runs, and args its command line.
	program string
	args    []string

	// These describe the current or last run.
	run    int
	cmd    *exec.Cmd
	exited chan struct{}
	urls   []string
	fed    int
}

// newNode writes a config, formatted as by fmt.Sprintf, and does not start it.
func newNode(t testing.TB, config string, args ...any) *node {
	t.Helper()
	n := &node{t: t, dir: t.TempDir(), program: program}
	n.args = []string{"run", "--config", n.path("config.yaml")}
	n.configure(config, args...)
	t.Cleanup(func() {
		if n.cmd != nil {
			n.stop()
		}
		if t.Failed() && n.run > 0 {
			log := n.log()
			t.Logf("the log of run %d in %s ends:\n%s", n.run, n.dir, log[max(0, len(log)-3000):])
		}
	})
	return n
}

func startNode(t testing.TB, config string, args ...any) *node {
	t.Helper()
	n := newNode(t, config, args...)
	n.start()
	return n
}

func (n *node) configure(config string, args ...any) {
	n.t.Helper()
	n.write("config.yaml", fmt.Sprintf(config, args...))
}

func (n *node) path(name string) string { return filepath.Join(n.dir, name) }

// write replaces a file in the node's folder in one step.
func (n *node) write(name, text string) {
	n.t.Helper()
	must(n.t, os.WriteFile(n.path(name+".new"), []byte(text), 0o600))
	must(n.t, os.Rename(n.path(name+".new"), n.path(name)))
}

// read returns the finished lines of a file in the node's folder, if it exists.
func (n *node) read(name string) string {
	n.t.Helper()
	data, err := os.ReadFile(n.path(name))
	if !errors.Is(err, fs.ErrNotExist) {
		must(n.t, err)
	}
	text := string(data)
	return text[:strings.LastIndexByte(text, '\n')+1]
}

func (n *node) fileSize(name string) int64 {
	n.t.Helper()
	info, err := os.Stat(n.path(name))
	must(n.t, err)
	return info.Size()
}

// log and stdout return what the current or last run has written.
func (n *node) log() string    { return n.read(n.outputName("stderr")) }
func (n *node) stdout() string { return n.read(n.outputName("stdout")) }

func (n *node) outputName(stream string) string { return fmt.Sprintf("%s.%d", stream, n.run) }

// logged returns the log lines that contain all the texts.
func (n *node) logged(texts ...string) []string {
	return slices.DeleteFunc(slices.Collect(strings.Lines(n.log())), func(line string) bool {
		return slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(line, text) })
	})
}

// start returns once the node has logged that it is ready.
func (n *node) start() {
	n.t.Helper()
	n.run, n.fed = n.run+1, 0
	cmd, exited := command(context.Background(), n.t, n.args...), make(chan struct{})
	cmd.Path, cmd.Env = n.program, append(cmd.Env, "TMPDIR="+n.dir)
	stdout, err1 := os.Create(n.path(n.outputName("stdout")))
	stderr, err2 := os.Create(n.path(n.outputName("stderr")))
	must(n.t, errors.Join(err1, err2))
	cmd.Stdout, cmd.Stderr = stdout, stderr
	spawn := n.ns.do
	if n.spawn != nil {
		spawn = n.spawn
	}
	must(n.t, errors.Join(spawn(cmd.Start), stdout.Close(), stderr.Close()))
	n.cmd, n.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // ProcessState says how it ended.
		close(exited)
	}()

	var ready struct{ Listen []string }
	must(n.t, json.Unmarshal([]byte(n.awaitLog(`"message":"ready"`)), &ready))
	n.urls = ready.Listen
}

// awaitLog returns the first log line that contains all the texts.
func (n *node) awaitLog(texts ...string) string {
	n.t.Helper()
	eventually(n.t, fmt.Sprintf("a log line with %q", texts), func() bool {
		n.mustRun()
		return len(n.logged(texts...)) > 0
	})
	return n.logged(texts...)[0]
}

func (n *node) hasExited() bool {
	select {
	case <-n.exited:
		return true
	default:
		return false
	}
}

func (n *node) mustRun() {
	n.t.Helper()
	if n.hasExited() {
		n.t.Fatal("the node is not running")
	}
}

func (n *node) signal(sig syscall.Signal) {
	n.t.Helper()
	if err := n.cmd.Process.Signal(sig); err != nil {
		n.t.Errorf("sending %q: %v", sig, err)
	}
}

// stop sends SIGTERM and expects a clean exit.
func (n *node) stop() {
	n.t.Helper()
	n.signal(syscall.SIGTERM)
	if !poll(n.hasExited) {
		n.t.Error("the node ignores SIGTERM")
		n.kill()
		return
	}
	equal(n.t, "exit code after SIGTERM", n.cmd.ProcessState.ExitCode(), 0)
	n.cmd = nil
}

func (n *node) kill() {
	n.t.Helper()
	n.signal(syscall.SIGKILL)
	<-n.exited
	n.cmd = nil
}

// addr returns where a listener, counted from 0, is bound.
func (n *node) addr(listener int) netip.AddrPort {
	n.t.Helper()
	_, hostPort, _ := strings.Cut(n.urls[listener], "://")
	addr, err := netip.ParseAddrPort(hostPort)
	must(n.t, err)
	return addr
}

// proc returns a file of the node's process, such as "status".
func (n *node) proc(name string) string {
	n.t.Helper()
	data, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", n.cmd.Process.Pid, name))
	must(n.t, err)
	return string(data)
}

// memoryKiB returns the node's resident memory, mapped files aside. The race
// detector multiplies it.
func (n *node) memoryKiB() (size int) {
	n.t.Helper()
	_, rest, _ := strings.Cut(n.proc("status"), "RssAnon:")
	_, err := fmt.Sscan(rest, &size)
	must(n.t, err)
	return size
}

// memoryAllowance scales a bound on memoryKiB for the race detector.
func memoryAllowance(kib int) int {
	if raceDetector() {
		return 8 * kib
	}
	return kib
}
