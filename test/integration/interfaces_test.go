//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

func startNodeInNamespace(ns *namespace, config string) *node {
	ns.t.Helper()
	n := newNode(ns.t, "%s", config)
	n.ns = ns
	n.start()
	return n
}

// listenProblems returns the problems of the listeners and the page as one text.
func (n *node) listenProblems() string {
	n.t.Helper()
	n.mustRun()
	var s struct{ Problems []string }
	must(n.t, json.Unmarshal([]byte(n.statusOutput("--json")), &s))
	return strings.Join(slices.DeleteFunc(s.Problems, func(p string) bool {
		return !strings.HasPrefix(p, "listener ") && !strings.HasPrefix(p, "admin.http ")
	}), "\n")
}

func (n *node) awaitListenProblem(text string) {
	n.t.Helper()
	eventually(n.t, "the problem "+text, func() bool { return strings.Contains(n.listenProblems(), text) })
}

func (n *node) awaitListening() {
	n.t.Helper()
	eventually(n.t, "the end of the listeners' problems", func() bool { return n.listenProblems() == "" })
}

// scheme is a network scheme with the keys that its two ends need.
type scheme struct {
	name                  string
	parentKeys, childKeys string
}

func newScheme(t *testing.T, name string) scheme {
	t.Helper()
	switch name {
	case "dtls":
		keys := newPSKs(t, "child")
		return scheme{name, keys.psk("children"), keys.psk("child")}
	case "tls":
		keys := newStreamKind(t, name)
		return scheme{name, keys.certificate("parent") + ", allow_names: [child]", keys.certificate("child") + ", server_name: parent"}
	}
	return scheme{name: name}
}

func overEveryScheme(t *testing.T, test func(*testing.T, scheme)) {
	t.Parallel()
	for _, name := range []string{"udp", "dtls", "tcp", "tls"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newScheme(t, name))
		})
	}
}

func (s scheme) parentConfig(hostPort string) string {
	return fmt.Sprintf("listen: [{url: '%s://%s', %s}]\n", s.name, hostPort, s.parentKeys) + quickBuffer + toJSONFile
}

func (s scheme) childConfig(hostPort string) string {
	return onLoopback + quickBuffer + fmt.Sprintf("upstreams: [{url: '%s://%s', delivery: acknowledged, max_delay: 20ms, %s}]\n", s.name, hostPort, s.childKeys)
}

// deliverOne has a new child deliver one reading, which takes replies too.
func (s scheme) deliverOne(from *namespace, hostPort string) {
	from.t.Helper()
	child := startNodeInNamespace(from, s.childConfig(hostPort))
	newMeterAt(from.t, from, "127.0.0.1:0").sendNumbered(child, 1)
	child.awaitDrained(1)
	child.stop()
}

func TestListenerFollowsAnInterfaceThatIsMadeAgain(t *testing.T) { overEveryScheme(t, followInterface) }

func followInterface(t *testing.T, s scheme) {
	const hostPort = "[fe80::1%wpan0]:4739"
	gateway, field := newNamespace(t), newNamespace(t)
	connect("wpan0", gateway, "fe80::1/64", field, "fe80::2/64")
	n := startNodeInNamespace(gateway, s.parentConfig(hostPort))
	s.deliverOne(field, hostPort)

	gateway.ip("link delete wpan0")
	n.awaitListenProblem(hostPort + ": the interface wpan0 is missing")
	connect("wpan0", gateway, "fe80::1/64", field, "fe80::2/64")
	n.awaitListening()
	s.deliverOne(field, hostPort)
	n.awaitAccepted(2)

	field.ip("link set wpan0 down")
	n.awaitListenProblem("the interface wpan0 has no carrier")
	gateway.ip("link set wpan0 down")
	n.awaitListenProblem("the interface wpan0 is down")
}

func TestListenerWaitsForItsAddress(t *testing.T) { overEveryScheme(t, waitForAddress) }

func waitForAddress(t *testing.T, s scheme) {
	for _, addr := range []string{"10.0.0.1", "fd00::1"} {
		hostPort := net.JoinHostPort(addr, "4739")
		ns := newNamespace(t)
		n := startNodeInNamespace(ns, s.parentConfig(hostPort))
		missing := "the address " + addr + " is missing"
		expectText(t, "the problems", n.listenProblems(), missing)
		equal(t, "warnings", len(n.logged(missing)), 1)
		ns.addAddress("lo", addr)
		n.awaitListening()
		s.deliverOne(ns, hostPort)
	}
}

func TestListenerWaitsForItsInterfaceAndForDuplicateAddressDetection(t *testing.T) {
	t.Parallel()
	const hostPort = "[fe80::1%wpan0]:4739"
	gateway, field, udp := newNamespace(t), newNamespace(t), newScheme(t, "udp")
	n := startNodeInNamespace(gateway, udp.parentConfig(hostPort))
	expectText(t, "the problems", n.listenProblems(), "the interface wpan0 is missing")
	connect("wpan0", gateway, "fd00::1/64", field, "fe80::2/64")
	n.awaitListenProblem("the address fe80::1 is missing")
	gateway.ip("address add fe80::1/64 dev wpan0")
	n.awaitListening()
	udp.deliverOne(field, hostPort)
}

func TestSessionOutlastsTheAbsenceOfItsListenersAddress(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t)
	ns.addAddress("lo", "10.0.0.1")
	n := startNodeInNamespace(ns, newScheme(t, "tcp").parentConfig("10.0.0.1:4739"))
	m := streamMeter{t, ns.dialTCP("10.0.0.1:4739")}
	m.send(n, numberTemplate)
	ns.ip("address delete 10.0.0.1/32 dev lo")
	n.awaitListenProblem("the address 10.0.0.1 is missing")
	ns.addAddress("lo", "10.0.0.1")
	n.awaitListening()
	m.send(n, new(meter).numbered(1, 1)...)
	n.expectNumbered(1)
}

func (ns *namespace) dialTCP(hostPort string) (conn net.Conn) {
	ns.t.Helper()
	must(ns.t, ns.do(func() (err error) {
		conn, err = net.DialTimeout("tcp", hostPort, patience)
		return err
	}))
	ns.t.Cleanup(func() { _ = conn.Close() })
	must(ns.t, conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

func TestPortInUseStopsAStartButNotARunningNode(t *testing.T) {
	t.Parallel()
	ns, udp := newNamespace(t), newScheme(t, "udp")
	rival := newMeterAt(t, ns, "0.0.0.0:4739")
	out := cli(t, ns, newNode(t, "%s", udp.parentConfig("127.0.0.1:4739")).args...)
	equal(t, "exit code", out.code, 1)
	expectText(t, "the error", out.stderr, "stop the program that has this port")

	n := startNodeInNamespace(ns, udp.parentConfig("10.0.0.1:4739"))
	ns.addAddress("lo", "10.0.0.1")
	n.awaitListenProblem("stop the program that has this port")
	must(t, rival.conn.Close())
	n.awaitListening()
	udp.deliverOne(ns, "10.0.0.1:4739")
}

func TestListenAddressesThatCanNeverWorkAreErrors(t *testing.T) {
	t.Parallel()
	for url, want := range map[string]string{
		"udp://[fe80::1]:4739":  "needs its interface, as in [fe80::1%eth0]",
		"tcp://[ff03::1]:4739":  "this is a multicast group",
		"udp://10.0.0.1%lo:123": "neither an address nor a host name",
	} {
		out := cli(t, newNamespace(t), newNode(t, "listen: [{url: '%s'}]\n"+quickBuffer, url).args...)
		equal(t, "exit code", out.code, 1)
		expectText(t, "the error", out.stderr, want)
	}
}

func TestListenerWaitsForItsNameAndFollowsIt(t *testing.T) {
	t.Parallel()
	ns, udp := newNamespace(t), newScheme(t, "udp")
	dns := newNameServer(t, ns)
	ns.addAddress("lo", "10.0.0.1")
	n := newNode(t, "%s", udp.parentConfig("gateway.test:4739"))
	n.ns = ns
	n.write("resolv.conf", "nameserver 127.0.0.1\n")
	withResolvConf(t, n.path("resolv.conf"), n.start)
	expectText(t, "the problems", n.listenProblems(), "the name gateway.test does not resolve")
	dns.answer.Store(new(netip.MustParseAddr("10.0.0.1")))
	n.awaitListening()
	udp.deliverOne(ns, "10.0.0.1:4739")

	ns.ip("address delete 10.0.0.1/32 dev lo")
	ns.addAddress("lo", "10.0.0.2")
	n.awaitListenProblem("the address 10.0.0.1 is missing")
	dns.answer.Store(new(netip.MustParseAddr("10.0.0.2")))
	n.awaitListening()
	udp.deliverOne(ns, "10.0.0.2:4739")
}

func TestListenerThatOpensLateHasTheKeysOfTheLastReload(t *testing.T) {
	t.Parallel()
	ns, first, second := newNamespace(t), newScheme(t, "dtls"), newScheme(t, "dtls")
	n := startNodeInNamespace(ns, first.parentConfig("10.0.0.1:4739"))
	n.reloadTo("%s", second.parentConfig("10.0.0.1:4739"))
	ns.addAddress("lo", "10.0.0.1")
	n.awaitListening()
	second.deliverOne(ns, "10.0.0.1:4739")
}

// expectPage asks for /healthz.
func (ns *namespace) expectPage(hostPort string) {
	ns.t.Helper()
	conn := ns.dialTCP(hostPort)
	_, err := io.WriteString(conn, "GET /healthz HTTP/1.0\r\n\r\n")
	must(ns.t, err)
	answer, err := io.ReadAll(conn)
	must(ns.t, err)
	expectText(ns.t, "the answer", string(answer), "200 OK")
}

func TestPageWaitsForItsInterfaceAndFollowsIt(t *testing.T) {
	t.Parallel()
	gateway, field := newNamespace(t), newNamespace(t)
	n := startNodeInNamespace(gateway, onLoopback+quickBuffer+"admin: {http: '[fe80::1%lan]:9739'}\n")
	equal(t, "the page before it is bound", n.overview().Page, "")
	for range 2 {
		n.awaitListenProblem("admin.http [fe80::1%lan]:9739: the interface lan is missing")
		connect("lan", gateway, "fe80::1/64", field, "fe80::2/64")
		n.awaitListening()
		equal(t, "the page", n.overview().Page, "http://[fe80::1%25lan]:9739/")
		field.expectPage("[fe80::1%" + field.zone("lan") + "]:9739")
		gateway.ip("link delete lan")
	}
	n.awaitListenProblem("admin.http")
	n.reloadTo(onLoopback + quickBuffer)
	equal(t, "problems without the page", n.listenProblems(), "")
}

// destroySockets has the kernel abort the namespace's sockets on a port, and waits
// until the node has opened a new one.
func (n *node) destroySockets(port int) {
	n.t.Helper()
	cmd := exec.Command(testenv.Tool(n.t, "ss"), "--kill", "--listening", "--tcp", "--udp", "sport", "=", fmt.Sprint(":", port))
	must(n.t, n.ns.do(cmd.Run))
	n.awaitLog("the socket failed")
	n.awaitLog(`"message":"listening"`)
}

func TestListenerWhoseSocketFailsOpensANewOne(t *testing.T) {
	overEveryScheme(t, func(t *testing.T, s scheme) {
		ns := newNamespace(t)
		n := startNodeInNamespace(ns, s.parentConfig("127.0.0.1:0"))
		n.destroySockets(int(n.addr(0).Port()))
		s.deliverOne(ns, n.addr(0).String())
	})
}

func TestPageWhoseSocketFailsOpensANewOne(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t)
	n := startNodeInNamespace(ns, onLoopback+quickBuffer+"admin: {http: '127.0.0.1:9739'}\n")
	n.destroySockets(9739)
	ns.expectPage("127.0.0.1:9739")
}

func TestMetersZoneFollowsARenamedInterface(t *testing.T) {
	t.Parallel()
	gateway, field := newNamespace(t), newNamespace(t)
	field.sysctl("ipv6/conf/default/addr_gen_mode", "1") // A connection must not come from an automatic address.
	connect("usb0", gateway, "fe80::1/64", field, "fe80::2/64")
	n := startNodeInNamespace(gateway, quickBuffer+toJSONFile+`
listen: [{url: 'udp://[::]:4739'}, {url: 'tcp://[::]:4739'}]
meters: [{address: 'fe80::2%usb0', id: 1}, {address: 'fe80::2%wpan0', id: 2}]`)
	zone := field.zone("usb0")
	udp := newMeterAt(t, field, "[fe80::2%"+zone+"]:0")
	udp.to = netip.MustParseAddrPort("[fe80::1%" + zone + "]:4739")
	sendBothWays := func() {
		udp.send(n, numberTemplate, udp.numbered(1, 1)[0])
		streamMeter{t, field.dialTCP(udp.to.String())}.send(n, numberTemplate, udp.numbered(1, 1)[0])
	}
	sendBothWays()
	gateway.ip("link set usb0 down")
	gateway.ip("link set usb0 name wpan0 up")
	gateway.ip("address replace fe80::1/64 dev wpan0 nodad")
	eventually(t, "the link", func() bool { return strings.Contains(field.ip("link show usb0"), "state UP") })
	sendBothWays()
	got := linesByMeter(n.lines(jsonFile, 4))
	equalLists(t, "before the new name", lineNumbers(t, got[1]), []int{0, 1})
	equalLists(t, "after it", lineNumbers(t, got[2]), []int{2, 3})
}

// contextSwitches counts how often the node's threads have gone to sleep.
func (n *node) contextSwitches() (sum int) {
	n.t.Helper()
	files, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", n.cmd.Process.Pid))
	must(n.t, err)
	for _, file := range files {
		text, _ := os.ReadFile(file) // A thread may have ended.
		_, rest, _ := strings.Cut(string(text), "\nvoluntary_ctxt_switches:")
		count := 0
		_, _ = fmt.Sscan(rest, &count) // As above.
		sum += count
	}
	return sum
}

func TestNodeThatWaitsForAnInterfaceMakesNoWakeUps(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t)
	ns.addAddress("lo", "10.0.0.1")
	n := startNodeInNamespace(ns, quickBuffer+
		"listen: [{url: 'udp://[fe80::1%wpan0]'}, {url: 'tcp://10.0.0.1'}, {url: 'tcp://10.0.0.2'}, {url: 'udp://[ff03::1%wpan0]:4800'}]")
	// This is longer than the longest pause between retries.
	const quiet = 6 * time.Second
	count, since := 0, time.Now()
	eventually(t, "a time without wake-ups", func() bool {
		if latest := n.contextSwitches(); latest != count {
			count, since = latest, time.Now()
		}
		return time.Since(since) > quiet
	})
}
