//go:build linux

package integration

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode"
)

// askTo runs a command that asks the node.
func (n *node) askTo(args ...string) outcome {
	n.t.Helper()
	return cli(n.t, nil, append(args, "--config", n.path("config.yaml"))...)
}

// overview is more of what "status --json" prints.
type overview struct {
	Page      string `json:"page"`
	Silent    int    `json:"silent"`
	Summaries struct {
		Readings int `json:"readings"`
		Open     int `json:"open"`
	} `json:"summaries"`
	Rules []struct {
		Matched int `json:"matched"`
	} `json:"rules"`
}

func (n *node) overview() (o overview) {
	n.t.Helper()
	must(n.t, json.Unmarshal([]byte(n.askTo("status", "--json").stdout), &o))
	return o
}

type listedMeter struct {
	ID       uint32             `json:"id"`
	Name     string             `json:"name"`
	Node     string             `json:"node"`
	Address  string             `json:"address"`
	Dialect  string             `json:"dialect"`
	Sequence loss               `json:"sequence"`
	Readings int                `json:"readings"`
	LastSeen *int               `json:"last_seen_seconds"`
	Silent   bool               `json:"silent"`
	Values   map[string]float64 `json:"values"`
}

func (n *node) listedMeters() (list []listedMeter) {
	n.t.Helper()
	must(n.t, json.Unmarshal([]byte(n.askTo("meters", "--json").stdout), &list))
	return list
}

// asConcentrator is a piece of config that takes a meter, whose IDs and names the
// node then believes.
const asConcentrator = "meters: [{address: '%s', concentrator: true}]\n"

// sendNamed announces a meter as a concentrator would, and sends a reading of it.
func (m *meter) sendNamed(n *node, id uint32, node, name string) {
	n.t.Helper()
	stamp := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, id), now())
	names := make([]byte, 96)
	copy(names, node)
	copy(names[48:], name)
	m.send(n,
		templateMessage(129, meterField, timeField, field{exampleEnterprise, 50, 48}, field{exampleEnterprise, 51, 48}),
		templateMessage(130, meterField, timeField, numberField),
		dataMessage(129, m.next, slices.Concat(stamp, names)), dataMessage(130, m.next+1, slices.Concat(stamp, be16(0, 42))))
	m.next += 2
}

func TestStatusIsATableWithAnExitCode(t *testing.T) {
	t.Parallel()
	peer, m := closedCollector(t), newMeter(t)
	n := newNode(t, "node: {name: shed}\n"+onLoopback+quickBuffer+toCollector, peer)
	out := n.askTo("status")
	equal(t, "exit code with no node", out.code, 1)
	expectText(t, "the error", out.stderr, "no node answers")

	n.start()
	info, err := os.Stat(n.path("buffer.db.sock"))
	must(t, err)
	equal(t, "mode of the socket", info.Mode(), fs.ModeSocket|0o600)
	m.sendNumbered(n, 30)
	n.awaitAccepted(30)
	n.awaitState(0, "down")
	out = n.askTo("status")
	equal(t, "exit code with a problem", out.code, 2)
	expectText(t, "the table", strings.Join(strings.Fields(out.stdout), " "), "node shed", "30 accepted", "collector down 30", "PROBLEMS", "nothing listens there")
	equal(t, "exit code of --json", n.askTo("status", "--json").code, 0)

	peer.open()
	n.awaitDrained(30)
	out = n.askTo("status")
	equal(t, "exit code when all is well", out.code, 0)
	expectText(t, "the table", out.stdout, "All is well")
}

func TestMetersAreListedFallSilentAndAreForgotten(t *testing.T) {
	t.Parallel()
	boiler, other := newMeter(t), newMeter(t)
	n := startNode(t, "node: {name: shed}\n"+onLoopback+quickBuffer+"meters: [{address: '%s', id: 7, name: boiler}]\n"+
		"elements: [{name: flow, pen: 32473, id: 103, type: unsigned32, scale: 0.5, unit: l/s}]\n", boiler)
	expectText(t, "the empty list", n.askTo("meters").stdout, "No meter has been heard")
	other.sendNumbered(n, 1)
	messages := boiler.numbered(12, 1)
	boiler.send(n, slices.Concat([][]byte{numberTemplate}, messages[:8], messages[10:11])...)
	// A pause shows the node how often the meter sends.
	paused := time.Now()
	eventually(t, "a pause", func() bool { return time.Since(paused) > 150*time.Millisecond })
	boiler.send(n, messages[11])

	list := n.listedMeters()
	if len(list) != 2 || list[0].LastSeen == nil {
		t.Fatalf("the meters are %+v", list)
	}
	got := list[0]
	equal(t, "the meter", fmt.Sprint(got.ID, got.Name, got.Node, got.Address, got.Dialect, got.Readings, got.Sequence.Missing, got.Values),
		fmt.Sprint(7, "boiler", "shed", boiler.String(), "rfc8272", 10, 2, map[string]float64{"flow": 5.5}))
	eventually(t, "the meter to fall silent", func() bool { return n.overview().Silent == 1 })
	expectText(t, "the table", n.askTo("meters").stdout, "boiler", "rfc8272", "ago SILENT", "flow 5.5 l/s", "2 meters, 1 silent")

	out := n.askTo("meters", "forget", "nobody")
	equal(t, "exit code for an unknown meter", out.code, 1)
	expectText(t, "the error", out.stderr, "no meter has")
	equal(t, "exit code of forget", n.askTo("meters", "forget", "boiler").code, 0)
	n.stop()
	n.start()
	list = n.listedMeters()
	equal(t, "only the other meter is left", len(list) == 1 && list[0].Address == other.String(), true)
	equal(t, "messages that wait for a template", boiler.send(n, boiler.numbered(1, 1)...).Held, 1)
}

func TestTextFromTheWireCannotSteerATerminal(t *testing.T) {
	t.Parallel()
	const name = "a\x1b[2J\u009b2J\u202e\tb\nc\x7f"
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+asConcentrator, m)
	m.sendNamed(n, 7, "one"+name, name)
	m.sendNamed(n, 7, "two"+name, name)
	n.awaitLog("claimed twice")
	equal(t, "the name in JSON", n.listedMeters()[0].Name, name)
	for what, text := range map[string]string{
		"status": n.askTo("status").stdout, "status --json": n.askTo("status", "--json").stdout,
		"meters": n.askTo("meters").stdout, "meters --json": n.askTo("meters", "--json").stdout, "the log": n.log(),
	} {
		if !strings.Contains(text, "[2J") || strings.Contains(text, "\nc") ||
			strings.ContainsFunc(text, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) {
			t.Errorf("%s is %q", what, text)
		}
	}
}

// startTail returns once the tail shows the meter's readings, and has shown all.
func startTail(n *node, m *meter, args ...string) (*exec.Cmd, *bufio.Reader) {
	t := n.t
	t.Helper()
	out, in, err := os.Pipe()
	must(t, err)
	cmd := command(t.Context(), t, append([]string{"tail", "--config", n.path("config.yaml")}, args...)...)
	cmd.Stdout, cmd.Stderr = in, in
	must(t, cmd.Start())
	must(t, in.Close())
	t.Cleanup(func() { _, _ = out.Close(), cmd.Wait() })
	lines := bufio.NewReader(out)
	eventually(t, "the tail to begin", func() bool {
		m.sendNumbered(n, 1)
		must(t, out.SetReadDeadline(time.Now().Add(20*time.Millisecond)))
		_, err := lines.Peek(1)
		return err == nil
	})
	must(t, out.SetReadDeadline(time.Now().Add(patience)))
	for nextTailed(t, lines) != m.next-1 {
		continue
	}
	return cmd, lines
}

func nextTailed(t testing.TB, lines *bufio.Reader) int {
	t.Helper()
	text, err := lines.ReadString('\n')
	must(t, err)
	return lineNumbers(t, parseLines(t, text))[0]
}

func TestTailShowsTheChosenMetersOverAReload(t *testing.T) {
	t.Parallel()
	const config = onLoopback + quickBuffer + "meters: [{address: '%s', name: boiler}]\n"
	boiler, other := newMeter(t), newMeter(t)
	n := startNode(t, config, boiler)
	cmd, lines := startTail(n, boiler, "boil*")
	n.reloadTo(config+toJSONFile, boiler)
	other.sendNumbered(n, 5)
	first := boiler.next
	boiler.sendNumbered(n, 20)
	for _, number := range span(first, boiler.next) {
		equal(t, "reading", nextTailed(t, lines), number)
	}
	n.stop()
	rest, err := io.ReadAll(lines)
	must(t, err)
	expectText(t, "the last words", string(rest), "has stopped")
	equal(t, "the tail fails", cmd.Wait() != nil, true)
}

func TestTailsThatNobodyReadsDisturbNothing(t *testing.T) {
	t.Parallel()
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toJSONFile)
	interrupted, _ := startTail(n, m)
	_, resumed := startTail(n, m)
	startTail(n, m) // This one is still stuck when the node stops.
	m.sendNumbered(n, 10000)
	n.awaitDrained(m.next)
	n.expectNumbered(m.next)

	must(t, interrupted.Process.Signal(syscall.SIGINT))
	must(t, interrupted.Wait())
	for text := ""; !strings.Contains(text, "came too fast to show"); {
		var err error
		text, err = resumed.ReadString('\n')
		must(t, err)
	}
	n.stop()
}

func TestSystemdIsToldOfReadinessLifeAndTheEnd(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "notify") //nolint:usetesting // The test's own folder is too long for a socket address.
	must(t, err)
	defer func() { _ = os.RemoveAll(dir) }()
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: filepath.Join(dir, "socket"), Net: "unixgram"})
	must(t, err)
	defer func() { _ = socket.Close() }()
	must(t, socket.SetReadDeadline(time.Now().Add(patience)))
	await := func(state string) {
		for buf, size := make([]byte, 256), 0; string(buf[:size]) != state; {
			size, err = socket.Read(buf)
			must(t, err)
		}
	}

	n := newNode(t, onLoopback+quickBuffer+"elements: [{name: level, pen: 32473, id: 104, type: unsigned8}]\n"+
		"sensors: [{element: level, command: [sh, -c, 'echo \"<$NOTIFY_SOCKET>\" >%s; echo 1']}]\n", filepath.Join(dir, "seen"))
	cmd := command(t.Context(), t, n.args...)
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+socket.LocalAddr().String(), "WATCHDOG_USEC=150000")
	must(t, cmd.Start())
	await("READY=1")
	equal(t, "exit code of status once ready", n.askTo("status").code, 0)
	for range 3 {
		await("WATCHDOG=1")
	}
	eventually(t, "a sensor that does not see the socket", func() bool {
		seen, _ := os.ReadFile(filepath.Join(dir, "seen"))
		return string(seen) == "<>\n"
	})
	must(t, cmd.Process.Signal(syscall.SIGTERM))
	await("STOPPING=1")
	must(t, cmd.Wait())
}
