//go:build linux

package integration

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"sync"
	"syscall"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

const plainStream = "delivery: plain, settle: 300ms"

func TestPlainStreamLosesNothingWhileTheCollectorRestarts(t *testing.T) {
	overTCPAndTLS(t, restartCollector)
}

func restartCollector(t *testing.T, k streamKind) {
	c, source := k.newCollector(), newMeter(t)
	n := startNode(t, "%s", onLoopback+quickBuffer+k.sending(c.streamServer.addr, plainStream))
	source.sendNumbered(n, 500)
	n.awaitDrained(500)
	equalLists(t, "readings", numbers(c.awaitCount(500)), span(0, 500))

	c.streamServer.close()
	source.sendNumbered(n, 500)
	n.awaitAccepted(1000)
	down := n.await("a refusal", func(s status) bool { return s.Upstreams[0].State == "down" }).Upstreams[0]
	equal(t, "backlog", down.Backlog, 500)
	c.streamServer.open()
	equalLists(t, "readings", numbers(c.awaitCount(1000)), span(0, 1000))

	// A clean stop confirms what has not settled yet, so nothing comes twice.
	source.sendNumbered(n, 10)
	n.stop()
	n.start()
	source.sendNumbered(n, 10)
	equalLists(t, "readings", numbers(c.awaitNumber(1019)), span(0, 1020))
}

func TestPlainStreamResendsWhatADyingCollectorNeverRead(t *testing.T) {
	t.Parallel()
	k, source := newStreamKind(t, "tcp"), newMeter(t)
	c := k.newCollector()
	c.streamServer.close()
	read, serve := make(chan struct{}, 1), c.serve
	var first sync.Once
	c.serve = func(conn net.Conn) {
		first.Do(func() {
			_, _ = conn.Read(make([]byte, 1))
			_ = conn.Close()
			read <- struct{}{}
		})
		serve(conn)
	}
	c.streamServer.open()
	n := startNode(t, "%s", onLoopback+quickBuffer+k.sending(c.streamServer.addr, "delivery: plain, settle: 2s"))
	source.sendNumbered(n, 100)
	equalLists(t, "readings", numbers(c.awaitCount(100)), span(0, 100))
	equal(t, "deaths", len(read), 1)
}

func TestPlainStreamCountsOnlyWhatThePeerHasAcknowledged(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, k streamKind) { stallCollector(t, k, 24000) })
}

// stallCollector needs more readings than the two kernels' buffers hold.
func stallCollector(t *testing.T, k streamKind, count int) {
	c := k.newCollector()
	c.stall.Lock()
	resume := sync.OnceFunc(c.stall.Unlock)
	defer resume()
	feed := newStreamKind(t, "tcp")
	n := startNode(t, "%s", feed.listening("127.0.0.1:0", "")+quickBuffer+k.sending(c.streamServer.addr, plainStream))
	feed.dial(n).send(n, wideNumbered(count)...)
	n.awaitAccepted(count)
	packets := -1
	s := n.await("a blocked write", func(s status) bool {
		same := s.Upstreams[0].Packets == packets
		packets = s.Upstreams[0].Packets
		return same && packets > 0
	})
	if s.Upstreams[0].Backlog == 0 {
		t.Fatal("all counts as delivered")
	}
	n.stop()
	equal(t, "complaints", len(n.logged("stuck")), 0)

	// The collector reads what its kernel took, and the rest comes again.
	resume()
	n.start()
	c.await("all readings", func(readings []record) bool {
		return len(readings) >= count && len(distinct(numbers(readings))) == count
	})
}

func TestPlainStreamKeepsWhatAVanishedHostNeverAcknowledged(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, k streamKind) {
		here, there := newNamespace(t), newNamespace(t)
		connect("wire", here, "10.0.0.1/24", there, "10.0.0.2/24")
		parent := newNode(t, "%s", k.listening("10.0.0.2:4739", "")+quickBuffer+toJSONFile)
		child := newNode(t, "%s", onLoopback+quickBuffer+k.sending(netip.MustParseAddrPort("10.0.0.2:4739"), plainStream))
		parent.ns, child.ns = there, here
		parent.start()
		child.start()
		source := newMeterAt(t, here, "127.0.0.1:0")
		source.sendNumbered(child, 10)
		packets := child.awaitDrained(10).Upstreams[0].Packets

		there.ip("address flush dev wire")
		source.sendNumbered(child, 10)
		child.await("a packet", func(s status) bool { return s.Upstreams[0].Packets > packets })
		child.stop()
		there.addAddress("wire", "10.0.0.2/24")
		child.start()
		parent.expectNumbered(20)
	})
}

func TestAcknowledgedStreamDeliversOnceThroughCutsAndKills(t *testing.T) {
	overTCPAndTLS(t, acknowledgeOverStream)
}

func acknowledgeOverStream(t *testing.T, k streamKind) {
	parent := startNode(t, "%s", k.listening(unusedPort(t), "")+quickBuffer+toJSONFile)
	chopper, source := k.newChopper(parent.addr(0)), newMeter(t)
	child := startNode(t, "%s", onLoopback+quickBuffer+k.sending(chopper.addr, "delivery: acknowledged"))
	source.sendNumbered(child, 1000)
	child.awaitDrained(1000)
	parent.expectNumbered(1000)
	parent.expectDropped(nil)

	parent.signal(syscall.SIGSTOP)
	source.sendNumbered(child, 1000)
	child.awaitAccepted(2000)
	parent.kill()
	parent.start()
	child.awaitDrained(2000)
	// The file of a killed node may repeat lines, so its own count is what tells.
	parent.awaitAccepted(1000)
	eventually(t, "all readings", func() bool { return len(distinct(lineNumbers(t, parent.lines(jsonFile, 2000)))) == 2000 })
}

func TestRefusedTLSUpstreamSaysWhyAndKeepsItsReadings(t *testing.T) {
	t.Parallel()
	k := newStreamKind(t, "tls")
	parent := k.startListener("", "")
	for credentials, want := range map[string]string{
		k.certificate("stranger") + ", server_name: parent":   "allow_names",
		k.certificate("child"):                                "set server_name",
		"server_name: parent, ca_file: '" + k.path("ca.crt'"): "set cert_file and key_file",
	} {
		child := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: 'tls://%s', delivery: plain, max_delay: 20ms, %s}]", parent.addr(0), credentials)
		newMeter(t).sendNumbered(child, 5)
		child.awaitAccepted(5)
		child.awaitLog("upstream is down", want)
		equal(t, "backlog", child.status().Upstreams[0].Backlog, 5)
		child.stop()
	}
	equal(t, "accepted", parent.status().Accepted, 0)
}

// openSSL starts s_client or s_server, which pass bytes on as they are.
func (k streamKind) openSSL(name string, args ...string) (in io.Writer, out io.Reader) {
	k.t.Helper()
	ctx, cancel := context.WithTimeout(k.t.Context(), 2*patience)
	k.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, testenv.Tool(k.t, "openssl"), append(args, "-quiet", "-verify_return_error",
		"-cert", k.path(name+".crt"), "-key", k.path(name+".key"), "-CAfile", k.path("ca.crt"))...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	in, err := cmd.StdinPipe()
	must(k.t, err)
	out, err = cmd.StdoutPipe()
	must(k.t, err)
	must(k.t, cmd.Start())
	k.t.Cleanup(func() { _ = cmd.Wait() }) // The end of the context has killed it.
	return in, out
}

func TestTLSWithOpenSSL(t *testing.T) {
	t.Parallel()
	for _, version := range []string{"-tls1_2", "-tls1_3"} {
		t.Run("s_client"+version, func(t *testing.T) {
			t.Parallel()
			k := newStreamKind(t, "tls")
			n := k.startListener("", "meters: [{identity: child, id: 7}]")
			in, _ := k.openSSL("child", "s_client", version, "-connect", n.addr(0).String(), "-verify_hostname", "parent")
			expectHeard(t, n, in)
		})
		for _, mutual := range []bool{true, false} {
			t.Run(fmt.Sprint("s_server", version, "-mutual=", mutual), func(t *testing.T) {
				t.Parallel()
				k, c, addr := newStreamKind(t, "tls"), newCollector(t), unusedPort(t)
				args, credentials := []string{"s_server", version, "-accept", addr.String()}, fmt.Sprintf("ca_file: '%s'", k.path("ca.crt"))
				if mutual {
					args, credentials = append(args, "-Verify", "1"), k.certificate("child")
				}
				var reading sync.WaitGroup
				t.Cleanup(reading.Wait)
				_, out := k.openSSL("parent", args...)
				reading.Go(func() { c.takeStream(out, netip.AddrPort{}, false) })
				n := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: 'tls://%s', server_name: parent, max_delay: 20ms, %s, %s}]",
					addr, plainStream, credentials)
				newMeter(t).sendNumbered(n, 1000)
				equalLists(t, "readings", numbers(c.awaitCount(1000)), span(0, 1000))
				n.awaitDrained(1000)
			})
		}
	}
}
