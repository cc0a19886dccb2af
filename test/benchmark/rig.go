//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// waitTimeout bounds every wait.
const waitTimeout = 2 * time.Minute

// rig holds the files, processes and sockets of one measurement. After the first
// failure its methods do nothing, and close reports it.
type rig struct {
	*bench
	dir     string
	err     error
	cleanup []func()
}

// with runs one measurement in a rig of its own.
func (b *bench) with(measure func(*rig)) error {
	r := &rig{bench: b}
	r.dir, r.err = os.MkdirTemp(b.dir, "")
	if r.err != nil {
		return r.err
	}
	measure(r)
	for _, f := range slices.Backward(r.cleanup) {
		f()
	}
	return errors.Join(r.err, os.RemoveAll(r.dir))
}

// ok notes an error, and reports whether all is well so far.
func (r *rig) ok(err error) bool {
	if r.err == nil {
		r.err = errors.Join(err, r.ctx.Err())
	}
	return r.err == nil
}

func (r *rig) record(name string, value float64) {
	if r.ok(nil) {
		r.bench.record(name, value)
	}
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) write(name, text string) string {
	r.ok(os.WriteFile(r.path(name), []byte(text), 0o600))
	return r.path(name)
}

func (r *rig) sleep(d time.Duration) {
	if r.ok(nil) {
		select {
		case <-time.After(d):
		case <-r.ctx.Done():
		}
	}
}

func (r *rig) await(what string, condition func() bool) {
	for deadline := time.Now().Add(waitTimeout); r.ok(nil) && !condition(); r.sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.ok(fmt.Errorf("gave up waiting for %s", what))
		}
	}
}

// port returns a loopback port that is free for UDP and TCP.
func (r *rig) port() int {
	for r.ok(nil) {
		tcp, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if !r.ok(err) {
			break
		}
		addr, _ := tcp.Addr().(*net.TCPAddr)
		// Below the ephemeral range, so that no meter's socket takes it meanwhile.
		port := 10000 + addr.Port%20000
		_ = tcp.Close()
		if !listening("tcp", port) && !listening("udp", port) {
			return port
		}
	}
	return 0
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// listening checks for a listener without connecting, because the servers would log and count
// a connection.
func listening(protocol string, port int) bool {
	table, _ := os.ReadFile("/proc/net/" + protocol) // An unreadable table counts as empty.
	return strings.Contains(string(table), fmt.Sprintf(":%04X 00000000:0000", port))
}

// process is a program under measurement, or its peer.
type process struct {
	rig  *rig
	cmd  *exec.Cmd
	log  string
	done bool
}

// start runs a program and waits until it listens on the port.
func (r *rig) start(protocol string, port int, program string, args ...string) *process {
	p := &process{rig: r, done: true}
	path, err := exec.LookPath(program)
	if err != nil {
		path, err = exec.LookPath("/usr/sbin/" + program)
	}
	if err != nil {
		err = fmt.Errorf("%s is missing; apt-get install mosquitto nats-server collectd-core nfdump", program)
	}
	if !r.ok(err) {
		return p
	}
	log, err := os.CreateTemp(r.dir, "log")
	if !r.ok(err) {
		return p
	}
	p.cmd, p.log = exec.CommandContext(context.WithoutCancel(r.ctx), path, args...), log.Name()
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.Dir = log, log, r.dir
	if r.ok(errors.Join(p.cmd.Start(), log.Close())) {
		p.done, r.cleanup = false, append(r.cleanup, p.stop)
	}
	r.await(program+" to listen", func() bool { return listening(protocol, port) || !r.ok(p.failure()) })
	return p
}

func (p *process) failure() error {
	if strings.Contains(p.proc("status"), "\tZ (zombie)") {
		return fmt.Errorf("%s has ended: %s", p.cmd.Path, p.output())
	}
	return nil
}

func (p *process) stop() {
	if p.done {
		return
	}
	p.done = true
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // It may have ended.
	defer time.AfterFunc(20*time.Second, func() { _ = p.cmd.Process.Kill() }).Stop()
	_ = p.cmd.Wait()
}

func (p *process) output() string {
	text, _ := os.ReadFile(p.log) // A missing log shows as missing readings.
	return string(text)
}

func (p *process) proc(name string) string {
	if p.done {
		return ""
	}
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.cmd.Process.Pid, name))
	p.rig.ok(err)
	return string(text)
}

// number returns the number after a label, or 0.
func number(text, label string) (n float64) {
	_, rest, _ := strings.Cut(text, label)
	_, _ = fmt.Sscan(strings.ReplaceAll(rest, ",", " "), &n)
	return n
}

func (p *process) mebibytes(kind string) float64 { return number(p.proc("status"), kind+":") / 1024 }

// written returns the bytes that the process has sent toward storage, with those of
// the filesystem's own blocks that it has changed.
func (p *process) written() float64 { return number(p.proc("io"), "\nwrite_bytes:") }

// passed returns the bytes that it has given to write calls.
func (p *process) passed() float64 { return number(p.proc("io"), "wchar:") }

// cpu returns the user and system time of all the process's threads.
func (p *process) cpu() time.Duration {
	var ts unix.Timespec
	if !p.done {
		p.rig.ok(unix.ClockGettime(int32(^p.cmd.Process.Pid<<3|2), &ts)) // As clock_getcpuclockid(3).
	}
	return time.Duration(ts.Nano())
}

func microseconds(d time.Duration, readings int) float64 {
	return d.Seconds() * 1e6 / float64(readings)
}
