//go:build linux

package integration

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// outsider is another project's program, killed when the test ends.
type outsider struct {
	t    testing.TB
	cmd  *exec.Cmd
	path string // Of its output.
}

func startOutsider(t testing.TB, name string, args ...string) *outsider {
	t.Helper()
	o := &outsider{t, exec.Command(testenv.Tool(t, name), args...), filepath.Join(t.TempDir(), "output")}
	out, err := os.Create(o.path)
	must(t, err)
	o.cmd.Stdout, o.cmd.Stderr, o.cmd.SysProcAttr = out, out, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, errors.Join(o.cmd.Start(), out.Close()))
	t.Cleanup(func() {
		o.kill()
		if text := o.output(); t.Failed() {
			t.Logf("the output of %s ends:\n%s", name, text[max(0, len(text)-1000):])
		}
	})
	return o
}

func (o *outsider) kill() {
	_ = o.cmd.Process.Kill() // It may be gone already.
	_ = o.cmd.Wait()
}

func (o *outsider) signal(sig syscall.Signal) { must(o.t, o.cmd.Process.Signal(sig)) }

// output returns the finished lines.
func (o *outsider) output() string {
	data, err := os.ReadFile(o.path)
	must(o.t, err)
	return string(data[:strings.LastIndexByte(string(data), '\n')+1])
}

func (o *outsider) await(text string) {
	o.t.Helper()
	eventually(o.t, text, func() bool { return strings.Contains(o.output(), text) })
}

var brokerPorts atomic.Int32

// brokerPort returns a free port below those that the kernel hands out, so that
// no other socket gets it while a server is starting or down.
func brokerPort(t testing.TB) int {
	t.Helper()
	for range 100 {
		port := 10000 + os.Getpid()%100*200 + int(brokerPorts.Add(1))%200
		if l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			must(t, l.Close())
			return port
		}
	}
	t.Fatal("no free port")
	return 0
}

func tempFile(t testing.TB, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// brokerCertificates makes a CA, and certificates named server and client, in a
// folder whose name it returns.
func brokerCertificates(t testing.TB) string {
	t.Helper()
	dir := t.TempDir()
	for _, args := range [][]string{{"ca"}, {"cert", "server", "--host", "127.0.0.1"}, {"cert", "client"}} {
		if out := cli(t, nil, append([]string{"keygen", "--dir", dir}, args...)...); out.code != 0 {
			t.Fatalf("keygen: %+v", out)
		}
	}
	return dir
}

// toBroker is a config with the keys of one upstream to fill in.
const toBroker = onLoopback + quickBuffer + "upstreams: [{name: broker, %s}]\n"

// awaitUpstreamError waits until the first upstream is down for a reason.
func (n *node) awaitUpstreamError(text string) upstreamStatus {
	n.t.Helper()
	return n.await("an error with "+text, func(s status) bool { return strings.Contains(s.Upstreams[0].Error, text) }).Upstreams[0]
}

// awaitMidStream waits until this run has delivered some readings, but not all.
func (n *node) awaitMidStream(delivered int) {
	n.t.Helper()
	s := n.await("some deliveries", func(s status) bool { return s.Upstreams[0].Delivered >= delivered })
	if s.Upstreams[0].Backlog == 0 {
		n.t.Fatal("all was delivered too soon")
	}
}

// loginCase is the keys of an upstream, and the error they bring, if any.
type loginCase struct{ name, keys, failure string }

const (
	rightSecret = "correct horse"
	wrongSecret = "battery staple"
)

// tryLogins gives each case one reading, and the files right and wrong.
func tryLogins(t *testing.T, cases []loginCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			n := newNode(t, toBroker, c.keys)
			n.write("right", rightSecret+"\n")
			n.write("wrong", wrongSecret+"\n")
			n.start()
			newMeter(t).sendNumbered(n, 1)
			if n.awaitAccepted(1); c.failure == "" {
				equal(t, "delivered", n.awaitDrained(1).Upstreams[0].Delivered, 1)
			} else {
				equal(t, "backlog", n.awaitUpstreamError(c.failure).Backlog, 1)
			}
			if shown := n.log() + fmt.Sprint(n.status()); strings.Contains(shown, rightSecret) || strings.Contains(shown, wrongSecret) {
				t.Errorf("a secret is shown: %s", shown)
			}
		})
	}
}

// hostileNames holds names, and the level that each must become.
var hostileNames = [][2]string{
	{"a/b", "a%2Fb"}, {"a.b", "a%2Eb"}, {"a%2Fb", "a%252Fb"}, {"a b", "a%20b"}, {"a_b", "a_b"}, {"+", "%2B"}, {"#", "%23"},
	{"*", "%2A"}, {">", "%3E"}, {"$SYS", "%24SYS"}, {"x\r\nPUB y 0\x00\x1b", "x%0D%0APUB%20y%200%00%1B"},
	{"{node}", "%7Bnode%7D"}, {"Küche", "Küche"}, {"16", "%316"}, {"\u2028", "%E2%80%A8"}, {"", "16"},
}

// hostileNode returns the level of a meter's node. The nameless meter is not
// announced, so it counts as the top node's.
func hostileNode(meter int) string {
	if hostileNames[meter][0] == "" {
		return "top%2F1%2E%23"
	}
	return "%24child%2F%2B%2E%3E"
}

// startWithHostileNames has a child announce meters 1 and up, and send a reading of each.
func startWithHostileNames(t testing.TB, keys string) {
	t.Helper()
	child := newMeter(t)
	n := startNode(t, "node: {name: 'top/1.#'}\nmeters: [{address: '%s', concentrator: true}]\n"+toBroker, child, keys)
	meterID, pad := field{0, 405, 4}, func(s string) []byte { return append([]byte(s), make([]byte, 16-len(s))...) }
	child.send(n, templateMessage(128, meterID, field{0, 322, 4}, numberField),
		templateMessage(129, meterID, field{0, 322, 4}, field{exampleEnterprise, 50, 16}, field{exampleEnterprise, 51, 16}))
	for i, name := range hostileNames {
		head := be16(0, i+1, int(now()>>16), int(now()&0xffff))
		if name[0] != "" {
			child.write(n, dataMessage(129, 2*i, slices.Concat(head, pad("$child/+.>"), pad(name[0]))))
		}
		child.write(n, dataMessage(128, 2*i+1, slices.Concat(head, be16(0, i))))
	}
	n.awaitDrained(len(hostileNames))
}
