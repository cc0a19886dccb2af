//go:build linux

package integration

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func TestStreamListenerTakesMessagesCutAndJoinedAnywhere(t *testing.T) { overTCPAndTLS(t, cutAndJoin) }

func cutAndJoin(_ *testing.T, k streamKind) {
	n := k.startListener("", "")
	conn, source := k.dial(n), new(meter)
	// Each write ends within the next message, and that the node has the one before
	// shows that it has read the piece alone.
	rest := numberTemplate
	for cut := 0; len(rest) > 0; cut++ {
		next := source.numbered(2, 2)[0]
		conn.send(n, slices.Concat(rest, next[:cut]))
		rest = next[cut:]
	}
	n.fed++
	conn.send(n, source.numbered(3000, 100)...)
	n.expectNumbered(source.next)

	same := source.numbered(1, 1)[0]
	conn.send(n, same, same)
	n.awaitAccepted(source.next + 1)
	n.expectDropped(nil)
}

func TestConnectionsOfOneMeterKeepTheirOwnTemplates(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, k streamKind) {
		n := k.startListener("identify_by: address", "")
		other, late := field{exampleEnterprise, 104, 4}, field{exampleEnterprise, 105, 4}
		data := func(number int) []byte { return dataMessage(128, 0, be16(0, number)) }
		a, b, c := k.dial(n), k.dial(n), k.dial(n)
		c.send(n, data(5))
		a.send(n, numberTemplate, data(1))
		b.send(n, templateMessage(128, other), data(2))
		a.send(n, data(3))

		// New rules make a new collector.
		n.write("config.yaml", n.read("config.yaml")+"meters: [{address: 10.0.0.1, id: 9}]\n")
		n.signal(syscall.SIGHUP)
		n.awaitLog("reloaded")
		equal(t, "held", b.send(n, data(4)).Held, 1)
		c.send(n, templateMessage(128, late))
		lines := n.finalLines(5)
		equal(t, "readings", len(lines), 5)
		for i, f := range []field{numberField, other, numberField, other, late} {
			equal(t, "value of "+f.key(), string(lines[i].Values[f.key()]), fmt.Sprint(i+1))
		}
		equal(t, "meter IDs", len(linesByMeter(lines)), 1)

		s := k.dial(n).send(n, data(6))
		equal(t, "held on a new connection", s.Held, 1)
		equal(t, "meters", s.Meters, 1)
	})
}

func TestStreamListenerEndsAndCountsWhatIsNotTinyIPFIX(t *testing.T) {
	t.Parallel()
	k := newStreamKind(t, "tcp")
	n := k.startListener("allow: [127.0.0.1]", "")
	good := k.dial(n)
	good.send(n, numberTemplate)
	for _, junk := range [][]byte{
		[]byte("GET / HTTP/1.1\r\n\r\n"), make([]byte, 8), unhex(t, "1603 0100 c401"), unhex(t, "0408 00 0203 ff 00 00"),
		unhex(t, "000a 0010 6553f100 00000000 00000001"),
	} {
		conn := k.dial(n)
		conn.write(junk)
		conn.expectEnd()
	}
	cut := k.dial(n)
	cut.write(numberTemplate[:7])
	must(t, cut.Close())
	k.expectRefusal("127.0.0.2", n)
	n.awaitLog("bad_length", "within a message")
	good.send(n, new(meter).numbered(5, 5)...)
	n.expectNumbered(5)
	n.expectDropped(reasons{"bad_stream": 4, "plain_ipfix": 1, "bad_length": 1, "not_allowed": 1})
}

// expectRefusal allows for a reset that comes before the connection is reported.
func (k streamKind) expectRefusal(from string, n *node) {
	k.t.Helper()
	if conn, err := k.dialBelowTLS(from, n.addr(0)); !errors.Is(err, syscall.ECONNRESET) {
		must(k.t, err)
		defer func() { _ = conn.Close() }()
		streamMeter{k.t, conn}.expectEnd()
	}
}

func TestStreamListenerCutsCompressedIPFIXByItsOwnLength(t *testing.T) {
	t.Parallel()
	k := newStreamKind(t, "tcp")
	n := k.startListener("format: compressed-ipfix", "")
	conn := k.dial(n)
	conn.send(n, unhex(t, "810f 00 020c 8001 8067 0004 00007ed9"), unhex(t, "810d 01 800a 00000000 00000001"))
	n.expectNumbered(2)
	conn.write(numberTemplate)
	conn.expectEnd()
	n.expectDropped(reasons{"bad_stream": 1})
}

func (n *node) awaitSessions(count int) {
	n.t.Helper()
	n.awaitMesh(fmt.Sprint(count, " sessions"), func(s meshStatus) bool { return s.Listeners[0].Sessions == count })
}

func TestStreamListenerCapsConnectionsInAllAndPerAddress(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, k streamKind) {
		n := k.startListener("", "limits: {sessions: 3}")
		first := k.dial(n)
		first.send(n, numberTemplate)
		k.dial(n).send(n, numberTemplate)
		k.expectRefusal("127.0.0.1", n)
		k.dialFrom("127.0.0.2", n).send(n, numberTemplate)
		k.expectRefusal("127.0.0.3", n)
		n.expectDropped(reasons{"session_limit": 2})
		n.awaitLog("session_limit", "limits.sessions")

		must(t, first.Close())
		n.awaitSessions(2)
		k.dialFrom("127.0.0.3", n).send(n, numberTemplate)
	})
}

func TestStreamListenerEndsIdleConnections(t *testing.T) { overTCPAndTLS(t, endIdle) }

func endIdle(_ *testing.T, k streamKind) {
	n := k.startListener("idle_timeout: 500ms", "")
	conn := k.dial(n)
	conn.write(numberTemplate, new(meter).numbered(1, 1)[0])
	conn.expectEnd()
	n.awaitSessions(0)
	n.expectNumbered(1)
	n.expectDropped(nil)
}

func TestTLSListenerRefusesStrangersAndCapsHandshakes(t *testing.T) {
	t.Parallel()
	k := newStreamKind(t, "tls")
	n, inClear := k.startListener("", "limits: {handshakes: 4}"), streamKind{k.keyFolder, "tcp"}
	foreign, anonymous, old := newStreamKind(t, "tls").tlsConfig("child"), k.tlsConfig("child"), k.tlsConfig("child")
	foreign.RootCAs, anonymous.Certificates = anonymous.RootCAs, nil
	old.MinVersion, old.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	for i, config := range []*tls.Config{k.tlsConfig("stranger"), foreign, anonymous, old} {
		conn := tls.Client(inClear.dialFrom(fmt.Sprint("127.0.1.", i+1), n), config)
		_, _ = conn.Write(numberTemplate) // TLS 1.3 refuses later than this.
		streamMeter{t, conn}.expectEnd()
		_ = conn.Close()
	}
	plain := inClear.dialFrom("127.0.1.9", n)
	plain.write(numberTemplate)
	plain.expectEnd()
	must(t, plain.Close())
	want := reasons{"unlisted_name": 1, "bad_certificate": 1, "handshake_failed": 2, "clear_text": 1}
	n.await("the refusals", func(s status) bool { return s.Dropped["handshake_failed"] == 2 && len(s.Dropped) == len(want) })
	n.expectDropped(want)

	n.stop()
	n.start()
	inClear.dialFrom("127.0.0.2", n)
	inClear.dialFrom("127.0.0.2", n)
	k.expectRefusal("127.0.0.2", n)
	n.awaitLog("session_limit", "limits.handshakes")
	child := k.dial(n)
	child.send(n, numberTemplate)

	n.write("config.yaml", strings.Replace(n.read("config.yaml"), "[child]", "[stranger]", 1))
	n.signal(syscall.SIGHUP)
	child.expectEnd()
}

// wideNumbered returns a template and readings that are 250 bytes each, to fill
// buffers with few of them.
func wideNumbered(count int) [][]byte {
	messages := [][]byte{templateMessage(128, numberField, field{exampleEnterprise, 110, 240})}
	for number := range count {
		messages = append(messages, dataMessage(128, number, append(be16(number>>16, number), bytes.Repeat([]byte{'x'}, 240)...)))
	}
	return messages
}

func TestStreamListenerSlowsASenderRatherThanDrop(t *testing.T) {
	t.Parallel()
	k := newStreamKind(t, "tcp")
	// A commit takes an eighth of the buffer at most.
	n := startNode(t, "%s", k.listening("127.0.0.1:0", "")+"buffer: {path: buffer.db, max_size: 1MiB, commit_interval: 20ms}\n")
	k.dial(n).send(n, wideNumbered(10000)...)
	equal(t, "dropped as busy", n.awaitAccepted(10000).Dropped["buffer_busy"], 0)
}

func TestStoppingListenerKeepsWhatItsKernelHasTaken(t *testing.T) {
	overTCPAndTLS(t, func(_ *testing.T, k streamKind) {
		n := k.startListener("", "")
		conn := k.dial(n)
		conn.send(n, numberTemplate)
		n.signal(syscall.SIGSTOP)
		conn.write(new(meter).numbered(2000, 10)...)
		n.signal(syscall.SIGTERM)
		n.signal(syscall.SIGCONT)
		<-n.exited
		n.start()
		n.expectNumbered(2000)
	})
}

func TestStreamAndSerialConfigErrorsSayWhatToDo(t *testing.T) {
	t.Parallel()
	for config, want := range map[string]string{
		"listen: [{url: 'tls://127.0.0.1:0', psk_file: a.psk}]":                            "tls:// cannot use a pre-shared key; use dtls://",
		"listen: [{url: 'tls://127.0.0.1:0'}]":                                             "set cert_file, key_file and ca_file",
		onLoopback + "upstreams: [{url: 'tls://127.0.0.1', delivery: plain, psk_file: a}]": "tls:// cannot use a pre-shared key",
		onLoopback + "upstreams: [{url: 'tls://127.0.0.1', delivery: plain}]":              "tls:// needs ca_file",
		"listen: [{url: 'udp://127.0.0.1:0', idle_timeout: 1m}]":                           "which have connections",
		"listen: [{url: 'udp://127.0.0.1:0', format: compressed-ipfix}]":                   "take both formats",
		"listen: [{url: 'tcp://127.0.0.1:0', baud: 9600}]":                                 "only for serial://",
		"listen: [{url: 'serial://tty', baud: 9601}]":                                      "4800 9600 19200",
		"listen: [{url: 'serial://tty', allow: [127.0.0.1]}]":                              "a serial line has no addresses",
	} {
		n := newNode(t, "%s", quickBuffer+config)
		out := cli(t, nil, "check", "--config", n.path("config.yaml"))
		equal(t, "exit code", out.code, 1)
		expectText(t, config, out.stderr, want)
	}
}
