//go:build linux

package integration

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// steadyMeter sends numbered readings in the background.
type steadyMeter struct {
	sent   atomic.Int64
	cancel context.CancelFunc
	done   sync.WaitGroup
}

func startSteadyMeter(n *node, m *meter) *steadyMeter {
	n.t.Helper()
	m.send(n, numberTemplate)
	ctx, cancel := context.WithTimeout(n.t.Context(), 2*patience)
	s, to := &steadyMeter{cancel: cancel}, n.addr(0)
	n.t.Cleanup(func() { s.stop() })
	s.done.Go(func() {
		ticker := time.NewTicker(10 * time.Millisecond)
		defer ticker.Stop()
		for ; ctx.Err() == nil; <-ticker.C {
			if _, err := m.conn.WriteToUDPAddrPort(m.numbered(3, 3)[0], to); err != nil {
				n.t.Error(err)
			}
			s.sent.Add(3)
		}
	})
	return s
}

// flow returns once the node has accepted readings that were sent after the call.
func (s *steadyMeter) flow(n *node) {
	n.t.Helper()
	goal := int(s.sent.Load()) + 12
	n.await("more readings", func(s status) bool { return s.Accepted >= goal })
}

func (s *steadyMeter) stop() (sent int) {
	s.cancel()
	s.done.Wait()
	return int(s.sent.Load())
}

// reloadTo writes a config and has the command put it into effect.
func (n *node) reloadTo(config string, args ...any) outcome {
	n.t.Helper()
	n.configure(config, args...)
	out := n.askTo("reload")
	if out.code != 0 {
		n.t.Fatalf("reload: %+v", out)
	}
	return out
}

// hangUpTo is reloadTo by SIGHUP.
func (n *node) hangUpTo(config string) {
	n.t.Helper()
	n.write("config.yaml", config)
	reloads := func() int { return len(n.logged(`"message":"reloaded"`)) }
	before := reloads()
	n.signal(syscall.SIGHUP)
	eventually(n.t, "a reload", func() bool { n.mustRun(); return reloads() > before })
}

func upstreamList(entries ...string) string {
	return "upstreams: [" + strings.Join(entries, ", ") + "]\n"
}

func plainEntry(name string, to *collector) string {
	return fmt.Sprintf("{name: %s, url: '%s', %s}", name, to, plainAndQuick)
}

func fileEntry(name, more string) string {
	return fmt.Sprintf("{name: %s, url: 'file://%[1]s.jsonl', %s}", name, more)
}

func TestReloadsUnderTrafficLoseAndRepeatNothing(t *testing.T) {
	t.Parallel()
	m, second, extra := newMeter(t), newMeter(t), unusedPort(t)
	parts := map[string]string{
		"listen":    onLoopback,
		"upstreams": upstreamList(fileEntry("raw", "readings: raw")),
		"elements":  "elements: [{name: number, pen: 32473, id: 103, type: unsigned32}, {name: level, pen: 32473, id: 104, type: unsigned8}]\n",
	}
	text := func() string {
		config := quickBuffer
		for _, part := range parts {
			config += part
		}
		return config
	}
	n := startNode(t, "%s", text())
	n.write("level", "7\n")
	traffic := startSteadyMeter(n, m)
	for i, change := range [][2]string{
		{"rules", "rules: [{name: sane, range: {number: [0, 1000000]}}]\n"},
		{"upstreams", upstreamList(fileEntry("raw", "readings: raw"), fileEntry("sums", "readings: summaries"))},
		{"aggregate", "aggregate: [{fields: [number], window: 1h, functions: [min, max]}]\n"},
		{"sensors", "sensors: [{element: level, file: level, every: 1h}]\n"},
		{"listen", fmt.Sprintf("listen: [{url: 'udp://127.0.0.1:0', allow: [127.0.0.1]}, {url: 'udp://%s'}]\n", extra)},
		{"meters", fmt.Sprintf("meters: [{address: '%s', name: boiler}]\n", m)},
		{"upstreams", upstreamList(fileEntry("raw", "readings: raw, rate: 1MiB/s"), fileEntry("sums", "readings: summaries"))},
		{"aggregate", "aggregate: [{fields: [number], window: 2h, functions: [min, max]}]\n"},
		{"aggregate", ""},
	} {
		traffic.flow(n)
		if parts[change[0]] = change[1]; i%2 == 0 {
			n.hangUpTo(text())
		} else {
			n.reloadTo("%s", text())
		}
	}
	traffic.flow(n)
	sent := traffic.stop()
	n.awaitAccepted(sent)
	second.to, second.next = extra, sent
	second.write(n, numberTemplate)
	second.write(n, second.numbered(1, 1)[0])
	n.awaitDrained(sent + 1)
	n.expectDropped(reasons{})
	n.await("the windows to close", func(status) bool { return n.overview().Summaries.Open == 0 })
	summarised := n.overview().Summaries.Readings

	var got []int
	var levels []string
	for _, l := range n.lines("raw.jsonl", sent+2) {
		if number, err := strconv.Atoi(string(l.Values["number"])); err == nil {
			got = append(got, number)
		} else {
			levels = append(levels, string(l.Values["level"]))
		}
	}
	equalLists(t, "readings", got, span(0, sent+1))
	equalLists(t, "the sensor's readings", levels, []string{"7"})
	expectText(t, "the file", n.read("raw.jsonl"), `"name":"boiler"`)

	// The summaries cover each reading of their time once.
	eventually(t, "every summary", func() bool {
		covered := 0
		for _, l := range parseLines(t, n.read("sums.jsonl")) {
			least, err := strconv.Atoi(string(l.Values["number_min"]))
			must(t, err)
			most, err := strconv.Atoi(string(l.Values["number_max"]))
			must(t, err)
			covered += most - least + 1
		}
		return covered == summarised && covered > 0
	})
}

func TestANewPeerGetsTemplatesAndGoesOnWhereTheOldStopped(t *testing.T) {
	t.Parallel()
	// A collector fails the test if data comes before its template.
	peers := []*collector{newCollector(t), newCollector(t), newCollector(t)}
	n := startNode(t, "%s", onLoopback+quickBuffer+upstreamList(plainEntry("parent", peers[0])))
	traffic := startSteadyMeter(n, newMeter(t))
	for i, name := range []string{"parent", "renamed"} {
		peers[i].awaitCount(10)
		n.hangUpTo(onLoopback + quickBuffer + upstreamList(plainEntry(name, peers[i+1])))
	}
	peers[2].awaitCount(10)
	traffic.flow(n)
	sent := traffic.stop()
	peers[2].awaitNumber(sent - 1)
	var got []int
	for _, peer := range peers {
		got = append(got, numbers(peer.awaitCount(1))...)
	}
	equalLists(t, "readings", got, span(0, sent))
}

func TestAnUnchangedOrBadFileDisturbsNothing(t *testing.T) {
	t.Parallel()
	peer, other, free := newCollector(t), newCollector(t), unusedPort(t)
	busy, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer func() { _ = busy.Close() }()
	const own = "rules: [{name: sane, range: {32473/103: [0, 1000000]}}]\nsensors: [{system: uptime, every: 1h}]\n"
	good := onLoopback + quickBuffer + own + upstreamList(plainEntry("parent", peer))
	moved := quickBuffer + upstreamList(plainEntry("parent", other))
	n := startNode(t, "%s", good)
	traffic := startSteadyMeter(n, newMeter(t))
	traffic.flow(n)
	n.hangUpTo(good)

	for _, c := range []struct{ config, why string }{
		{onLoopback + moved + "lisen: []\n", "config.yaml:4"},
		{moved + fmt.Sprintf("listen: [{url: 'udp://%s'}, {url: 'udp://%s'}]\n", free, newMeter(t)), "stop the program that has this port"},
		{onLoopback + moved + fmt.Sprintf("admin: {http: '%s'}\n", busy.Addr()), "already in use"},
		{onLoopback + moved + "node: {name: other}\n", "node.name has changed, which takes a restart"},
	} {
		n.configure("%s", c.config)
		out := n.askTo("reload")
		equal(t, "exit code of reload", out.code, 1)
		expectText(t, "the error", out.stderr, "not reloaded", c.why)
		n.awaitLog("last good settings", c.why)
		out = n.askTo("status")
		equal(t, "exit code of status", out.code, 2)
		expectText(t, "the status", out.stdout, "config not reloaded", c.why)
		traffic.flow(n)
	}
	n.configure("listen: [")
	n.signal(syscall.SIGHUP)
	eventually(t, "a fifth refusal", func() bool { return len(n.logged("last good settings")) == 5 })
	n.reloadTo("%s", good)
	equal(t, "exit code of status", n.askTo("status").code, 0)
	newMeterAt(t, nil, free.String()) // The port that a failed reload opened is free again.

	sent := traffic.stop()
	s := n.awaitDrained(sent)
	equal(t, "messages on the one listener", s.messages(), 1+sent/3)
	equal(t, "measurements", s.Own, 1)
	equal(t, "readings that the rule saw", n.overview().Rules[0].Matched >= sent, true)
	readings := slices.DeleteFunc(slices.Clone(peer.awaitCount(sent+1)), func(r record) bool { return !strings.Contains(r.String(), numberField.key()) })
	equalLists(t, "readings", numbers(readings), span(0, sent))
	packets, _ := peer.received()
	equal(t, "one session throughout", packets[0].from, packets[len(packets)-1].from)
	packets, _ = other.received()
	equal(t, "packets at the other peer", len(packets), 0)
}

func TestKeysChangeUnderTrafficAndARemovedKeyEndsItsSession(t *testing.T) {
	t.Parallel()
	keys, spare, port := newPSKs(t, "gateway"), newPSKs(t, "gateway", "other"), unusedPort(t)
	parent := func(more string) string {
		return fmt.Sprintf("listen: [{url: 'dtls://%s', psk_file: children.psk, %s}]\n", port, more) + quickBuffer + toJSONFile
	}
	top := newNode(t, "%s", parent(""))
	top.write("children.psk", keys.read("gateway.psk"))
	top.start()
	child := onLoopback + quickBuffer + upstreamList(fmt.Sprintf("{url: 'dtls://%s', psk_file: own.psk, delivery: acknowledged, %s}", port, briskly))
	gateway := newNode(t, "%s", child)
	gateway.write("own.psk", keys.read("gateway.psk"))
	gateway.start()
	traffic := startSteadyMeter(gateway, newMeter(t))
	traffic.flow(top)

	top.write("children.psk", keys.read("gateway.psk")+spare.read("other.psk"))
	top.hangUpTo(parent(""))
	traffic.flow(top)
	equal(t, "connections after a key was added", len(gateway.logged("upstream is up")), 1)

	top.write("children.psk", spare.read("other.psk"))
	top.reloadTo("%s", parent(""))
	top.awaitMesh("the session to end", func(s meshStatus) bool { return s.Listeners[0].Sessions == 0 })
	top.await("a refusal", func(s status) bool { return s.Dropped["unknown_identity"] > 0 })

	// Another allow list takes a new socket on the same port.
	top.write("children.psk", spare.read("gateway.psk"))
	top.reloadTo("%s", parent("allow: [127.0.0.1]"))
	gateway.write("own.psk", spare.read("gateway.psk"))
	gateway.reloadTo("%s", child)
	traffic.flow(top)
	sent := traffic.stop()
	gateway.awaitDrained(sent)
	top.expectNumbered(sent)
}

func TestABacklogOutlivesItsUpstream(t *testing.T) {
	t.Parallel()
	const base = onLoopback + quickBuffer
	for name, change := range map[string]func(*node, string){
		"reload":  func(n *node, config string) { n.reloadTo("%s", config) },
		"restart": func(n *node, config string) { n.stop(); n.configure("%s", config); n.start() },
	} {
		// start returns a node that has 50 readings waiting for the upstream "old".
		start := func(t *testing.T, others ...string) (*node, *meter, *collector) {
			t.Parallel()
			peer, m := closedCollector(t), newMeter(t)
			n := startNode(t, "%s", base+upstreamList(append(others, plainEntry("old", peer))...))
			m.sendNumbered(n, 50)
			n.awaitAccepted(50)
			n.awaitState(len(others), "down")
			return n, m, peer
		}
		t.Run(name+"/renamed", func(t *testing.T) {
			n, _, _ := start(t)
			change(n, base+upstreamList(fileEntry("new", "")))
			n.awaitLog("takes its place", `"backlog":50`)
			equalLists(t, "readings", lineNumbers(t, n.lines("new.jsonl", 50)), span(0, 50))
			equal(t, "exit code of status", n.askTo("status").code, 0)
		})
		t.Run(name+"/renamed with another", func(t *testing.T) {
			live := newCollector(t)
			n, _, peer := start(t, plainEntry("live", live))
			live.awaitCount(50)
			change(n, base+upstreamList(plainEntry("first", live), plainEntry("second", peer)))
			peer.open()
			equalLists(t, "readings", distinct(numbers(peer.awaitNumber(49))), span(0, 50))
		})
		t.Run(name+"/removed and put back", func(t *testing.T) {
			n, m, _ := start(t)
			change(n, base)
			n.awaitLog("its backlog is kept", `"backlog":50`)
			out := n.askTo("status")
			equal(t, "exit code of status", out.code, 2)
			expectText(t, "the status", out.stdout, "upstream old: no longer in the config, with 50 readings")
			m.sendNumbered(n, 10)
			change(n, base+upstreamList(fileEntry("old", "")))
			equalLists(t, "readings", lineNumbers(t, n.lines("old.jsonl", 60)), span(0, 60))
		})
		t.Run(name+"/removed and discarded", func(t *testing.T) {
			n, m, _ := start(t, fileEntry("other", ""))
			change(n, base+upstreamList(fileEntry("other", "")))
			m.sendNumbered(n, 10)
			equalLists(t, "readings", lineNumbers(t, n.lines("other.jsonl", 60)), span(0, 60))
			expectText(t, "the note", n.askTo("reload").stderr, "its backlog of 50 readings is kept")
			equal(t, "exit code of reload", n.askTo("reload", "--discard-removed").code, 0)
			n.expectDropped(reasons{"discarded": 50})
			equal(t, "exit code of status", n.askTo("status").code, 0)
		})
	}
}

func TestStagedReadingsReachARemovedUpstreamAndNoNewFilteredOne(t *testing.T) {
	t.Parallel()
	const base = onLoopback + "buffer: {path: buffer.db, commit_interval: 1h}\n"
	kept, going := fileEntry("kept", ""), fileEntry("going", "")
	n, m := startNode(t, "%s", base+upstreamList(kept, going)), newMeter(t)
	traffic := startSteadyMeter(n, m)
	traffic.flow(n)
	n.reloadTo("%s", base+upstreamList(kept, going, fileEntry("filtered", "meters: [nobody]")))
	traffic.stop()
	n.await("every message", func(s status) bool { return s.messages() == 1+m.next/3 })
	out := n.reloadTo("%s", base+upstreamList(kept, fileEntry("filtered", "meters: [nobody]")))
	equal(t, "the note", out.stderr, "")
	equalLists(t, "readings", lineNumbers(t, parseLines(t, n.read("going.jsonl"))), span(0, m.next))
	n.awaitDrained(m.next)
	equal(t, "the filtered file", n.read("filtered.jsonl"), "")
}
