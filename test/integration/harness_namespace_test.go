//go:build linux

package integration

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// namespace is a network namespace: a host of its own. It has no name, so it
// vanishes with the tests however they end. The methods do and listenUDP take nil
// for the tests' own namespace.
type namespace struct {
	t    testing.TB
	file *os.File
}

const threadNamespace = "/proc/thread-self/ns/net"

func newNamespace(t testing.TB) *namespace {
	t.Helper()
	testenv.Tool(t, "ip")
	ns := &namespace{t: t}
	err := visit(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		ns.file, err = os.Open(threadNamespace)
		return err
	})
	if err != nil {
		testenv.Missing(t, "it needs root, to make network namespaces: "+err.Error())
	}
	t.Cleanup(func() { _ = ns.file.Close() })
	ns.ip("link set lo up")
	return ns
}

// visit runs f on a thread that enter has moved, and then moves it back.
func visit(enter, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(threadNamespace)
	if err != nil {
		return err
	}
	if err = enter(); err == nil {
		defer func() {
			if err := errors.Join(unix.Setns(int(home.Fd()), unix.CLONE_NEWNET), home.Close()); err != nil {
				panic(err) // Other tests would run on this thread.
			}
		}()
		return f()
	}
	return errors.Join(err, home.Close())
}

// do runs f in the namespace. Sockets and processes that it makes stay there.
func (ns *namespace) do(f func() error) error {
	if ns == nil {
		return f()
	}
	return visit(func() error { return unix.Setns(int(ns.file.Fd()), unix.CLONE_NEWNET) }, f)
}

func (ns *namespace) listenUDP(addr netip.AddrPort) (conn *net.UDPConn, err error) {
	err = ns.do(func() error { conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr)); return err })
	return conn, err
}

// ip runs the ip command, with arguments formatted as by fmt.Sprintf.
func (ns *namespace) ip(format string, args ...any) string {
	ns.t.Helper()
	cmd := exec.Command("ip", strings.Fields(fmt.Sprintf(format, args...))...)
	var out []byte
	if err := ns.do(func() (err error) { out, err = cmd.CombinedOutput(); return err }); err != nil {
		ns.t.Fatalf("%s: %v: %s", cmd, err, out)
	}
	return string(out)
}

// sysctl changes one of the namespace's settings under /proc/sys/net.
func (ns *namespace) sysctl(path, value string) {
	ns.t.Helper()
	must(ns.t, ns.do(func() error { return os.WriteFile("/proc/sys/net/"+path, []byte(value), 0) }))
}

// connect joins two namespaces with a cable whose ends are both named device, and
// gives each end an address, such as "10.0.0.1/24".
func connect(device string, a *namespace, addrA string, b *namespace, addrB string) {
	a.t.Helper()
	a.ip("link add %s type veth peer name %[1]s netns /proc/%d/fd/%d", device, os.Getpid(), b.file.Fd())
	for ns, addr := range map[*namespace]string{a: addrA, b: addrB} {
		ns.addAddress(device, addr)
		ns.ip("link set %s up", device)
	}
	for _, ns := range []*namespace{a, b} {
		eventually(ns.t, "the link", func() bool { return strings.Contains(ns.ip("link show %s", device), "state UP") })
	}
}

func (ns *namespace) addAddress(device, addr string) {
	ns.t.Helper()
	if strings.Contains(addr, ":") {
		addr += " nodad" // Else it cannot be used for a second or two.
	}
	ns.ip("address add %s dev %s", addr, device)
}

// zone returns a device's number. The tests' own sockets must use it, because Go
// keeps one table of names for all namespaces.
func (ns *namespace) zone(device string) string {
	ns.t.Helper()
	number, _, _ := strings.Cut(ns.ip("link show %s", device), ":")
	return number
}
