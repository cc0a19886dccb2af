//go:build linux

package integration

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// nameServer gives one IPv4 address for every name, or fails while it has none.
type nameServer struct {
	answer   atomic.Pointer[netip.Addr]
	failures atomic.Int64
}

// withResolvConf runs f on a thread that sees the file as /etc/resolv.conf, as do
// the processes that it starts. The thread must go home and live on: its end would
// kill the nodes that other tests once started from it.
func withResolvConf(t *testing.T, file string, f func()) {
	t.Helper()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open("/proc/thread-self/ns/mnt")
	must(t, err)
	defer func() { _ = home.Close() }()
	dir, err := os.Getwd()
	must(t, err)
	if err = unix.Unshare(unix.CLONE_NEWNS); err == nil {
		defer func() {
			if err := errors.Join(unix.Setns(int(home.Fd()), unix.CLONE_NEWNS), unix.Chdir(dir)); err != nil {
				panic(err) // Other tests would run on this thread.
			}
		}()
		err = unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
	}
	if err == nil {
		err = unix.Mount(file, "/etc/resolv.conf", "", unix.MS_BIND, "")
	}
	if err != nil {
		testenv.Missing(t, "it needs a mount namespace with its own resolv.conf: "+err.Error())
	}
	f()
}

func newNameServer(t *testing.T, ns *namespace) *nameServer {
	t.Helper()
	conn, err := ns.listenUDP(netip.MustParseAddrPort("127.0.0.1:53"))
	must(t, err)
	s := new(nameServer)
	var serving sync.WaitGroup
	serving.Go(func() {
		query := make([]byte, 1500)
		for {
			size, from, err := conn.ReadFromUDPAddrPort(query)
			if err != nil {
				return
			}
			_, _ = conn.WriteToUDPAddrPort(s.reply(query[:size]), from) // The node asks again.
		}
	})
	t.Cleanup(func() {
		_ = conn.Close()
		serving.Wait()
	})
	return s
}

// reply follows RFC 1035, section 4.1.
func (s *nameServer) reply(query []byte) []byte {
	const header, response, serverFailure, typeA, internet, sameName = 12, 0x8180, 2, 1, 1, 0xc00c
	nameEnd := header + bytes.IndexByte(query[header:], 0) + 1
	id, question := query[:2], query[header:nameEnd+4]
	switch addr := s.answer.Load(); {
	case addr == nil:
		s.failures.Add(1)
		return slices.Concat(id, be16(response|serverFailure, 1, 0, 0, 0), question)
	case query[nameEnd+1] != typeA:
		return slices.Concat(id, be16(response, 1, 0, 0, 0), question)
	default:
		return slices.Concat(id, be16(response, 1, 1, 0, 0), question, be16(sameName, typeA, internet, 0, 0, 4), addr.AsSlice())
	}
}

func (s *nameServer) pointAt(c *collector) { s.answer.Store(new(c.addr.Addr())) }

func startNodeWithNamedCollector(t *testing.T, ns *namespace) *node {
	t.Helper()
	n := newNode(t, onLoopback+quickBuffer+toCollector, "udp://collector.test:4739")
	n.ns = ns
	n.write("resolv.conf", "nameserver 127.0.0.1\n")
	withResolvConf(t, n.path("resolv.conf"), n.start)
	return n
}

// The collector fails the test if data comes before its template.
func TestTrafficFollowsANameToItsNewAddress(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t)
	dns, m := newNameServer(t, ns), newMeterAt(t, ns, "127.0.0.1:0")
	old, moved := newCollectorAt(t, ns, netip.MustParseAddrPort("127.0.0.2:4739")), newCollectorAt(t, ns, netip.MustParseAddrPort("127.0.0.3:4739"))
	dns.pointAt(old)
	n := startNodeWithNamedCollector(t, ns)
	m.sendNumbered(n, 100)
	n.awaitDrained(100)
	equalLists(t, "at the old address", numbers(old.awaitCount(100)), span(0, 100))
	dns.pointAt(moved)
	old.close()
	m.sendNumbered(n, 100)
	equalLists(t, "at the new address", numbers(moved.awaitNumber(199)), span(100, 200))
}

func TestNodeWaitsForDNSAndThenKeepsTheLastGoodAddress(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t)
	dns, m := newNameServer(t, ns), newMeterAt(t, ns, "127.0.0.1:0")
	c := newCollectorAt(t, ns, netip.MustParseAddrPort("127.0.0.2:4739"))
	n := startNodeWithNamedCollector(t, ns)
	m.sendNumbered(n, 100)
	equal(t, "backlog", n.awaitAccepted(100).Upstreams[0].Backlog, 100)
	expectText(t, "the error", n.awaitState(0, "down").Error, "collector.test", "DNS")

	dns.pointAt(c)
	n.awaitDrained(100)
	c.awaitCount(100)

	dns.answer.Store(nil)
	failures := dns.failures.Load()
	c.close()
	m.sendNumbered(n, 100)
	eventually(t, "another lookup", func() bool { return dns.failures.Load() > failures })
	c.open()
	equalLists(t, "readings", numbers(c.awaitNumber(199)), span(0, 200))
}
