//go:build linux

package integration

import (
	"strings"
	"testing"
)

// awaitListed waits until "status" lists a problem that contains the text.
func (n *node) awaitListed(text string) {
	n.t.Helper()
	var out outcome
	listed := poll(func() bool {
		out = n.askTo("status")
		_, problems, _ := strings.Cut(out.stdout, "PROBLEMS")
		return out.code == 2 && strings.Contains(problems, text)
	})
	if !listed {
		n.t.Fatalf("the status lacks the problem %q:\n%s", text, out.stdout)
	}
}

func (n *node) awaitNoneListed() {
	n.t.Helper()
	if !poll(func() bool { return n.askTo("status").code == 0 }) {
		n.t.Fatalf("the status still lists a problem:\n%s", n.statusOutput())
	}
}

func TestEveryLossIsAProblem(t *testing.T) {
	t.Parallel()
	const small = onLoopback + "buffer: {path: buffer.db, commit_interval: 20ms, max_size: 256KiB}\n"
	// fill sends until the condition holds, or far more than the buffer has room for.
	fill := func(n *node, m *meter, full func() bool) {
		for range 200 {
			if m.sendNumbered(n, 2000); full() {
				return
			}
		}
	}
	for name, lose := range map[string]func(*testing.T, *meter){
		"too large for the broker": func(t *testing.T, m *meter) {
			broker := startMosquitto(t, anyone, "max_packet_size 64")
			n := startNode(t, onLoopback+quickBuffer+"upstreams: [{name: broker, url: 'mqtt://127.0.0.1:%d'}]", broker.port)
			m.sendNumbered(n, 3)
			n.awaitListed("upstream broker: skipped a reading that is too large for the server")
		},
		"overwritten": func(t *testing.T, m *meter) {
			n := startNode(t, small)
			fill(n, m, func() bool { return n.status().Dropped["overwritten"] > 0 })
			n.awaitListed("readings are being overwritten")
		},
		"evicted from a removed upstream": func(t *testing.T, m *meter) {
			n := startNode(t, "%s", small+upstreamList(plainEntry("old", closedCollector(t))))
			m.sendNumbered(n, 10)
			n.awaitAccepted(10)
			n.reloadTo(small)
			fill(n, m, func() bool { return !strings.Contains(n.statusOutput("--json"), `"evicted":0`) })
			n.awaitListed("the full buffer is evicting its readings")
		},
		"held": func(t *testing.T, m *meter) {
			n := startNode(t, onLoopback+quickBuffer+toJSONFile)
			m.send(n, m.numbered(3, 1)...)
			n.awaitListed("data waits for a template")
			m.send(n, numberTemplate)
			n.awaitNoneListed()
		},
		"missing": func(t *testing.T, m *meter) {
			n := startNode(t, onLoopback+quickBuffer+toJSONFile)
			m.write(n, numberTemplate)
			m.send(n, m.numbered(100, 1)...)
			m.next++
			m.send(n, m.numbered(5, 1)...)
			equal(t, "exit code with one in a hundred missing", n.askTo("status").code, 0)
			m.next += 20
			m.send(n, m.numbered(5, 1)...)
			n.awaitListed("21 went missing")
		},
		"no time": func(t *testing.T, m *meter) {
			n := startNode(t, "node: {clock: parent}\n"+onLoopback+quickBuffer+toJSONFile)
			m.sendNumbered(n, 1)
			n.awaitListed("readings leave without a time")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lose(t, newMeter(t))
		})
	}
}

// The parent takes the readings, and confirms none until it commits.
func TestAnUpstreamThatIsUpAndDoesNotMoveIsAProblem(t *testing.T) {
	t.Parallel()
	parent := startRouter(t, "", onLoopback+upstreamList(plainEntry("top", closedCollector(t))))
	child := startNode(t, onLoopback+quickBuffer+
		"upstreams: [{name: parent, url: '%s', delivery: acknowledged, max_delay: 50ms, stall_timeout: 1s}]", parent.urls[0])
	newMeter(t).sendNumbered(child, 10)
	child.awaitListed("upstream parent: readings are due and do not move")
	child.awaitLog(`"new_session":true`)

	parent.reloadTo("admin: {socket: admin.sock}\nbuffer: {path: '%s/buffer.db', commit_interval: 20ms}\n"+onLoopback+toJSONFile, parent.ram)
	parent.expectNumbered(10)
	child.awaitNoneListed()
}
