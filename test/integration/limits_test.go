//go:build linux

package integration

import (
	"net/netip"
	"strings"
	"syscall"
	"testing"
)

func TestMeterThatKeepsRedefiningLeavesLayoutsAndTemplateIDsForOthers(t *testing.T) {
	t.Parallel()
	const redefinitions, allowed = 5000, 64
	c, odd, other := closedCollector(t), newMeter(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector, c)
	var messages [][]byte
	for i := range redefinitions {
		messages = append(messages, templateMessage(128, field{exampleEnterprise, 1000 + i, 2}), dataMessage(128, i, be16(i)))
	}
	odd.send(n, messages...)
	other.sendNumbered(n, 10)
	n.awaitAccepted(allowed + 10)
	n.expectDropped(reasons{"layout_limit": redefinitions - allowed})
	n.awaitLog("layout_limit", odd.String())

	n.awaitState(0, "down")
	c.open()
	equal(t, "meters at the collector", len(byMeter(c.awaitCount(allowed+10))), 2)
	packets, _ := c.received()
	sessions := map[netip.AddrPort]bool{}
	for _, p := range packets {
		sessions[p.from] = true
	}
	equal(t, "sessions", len(sessions), 1)
}

func TestChildPastTheLimitIsToldAndTheOtherGoesOn(t *testing.T) {
	t.Parallel()
	parent := startNode(t, onLoopback+quickBuffer+toJSONFile+"limits: {children: 1}")
	const child = onLoopback + quickBuffer + "upstreams: [{url: '%s', delivery: acknowledged, " + briskly + "}]"
	first, m := startNode(t, child, parent.urls[0]), newMeter(t)
	m.sendNumbered(first, 5)
	first.awaitDrained(5)

	second := startNode(t, child, parent.urls[0])
	newMeter(t).sendNumbered(second, 3)
	parent.awaitLog("child_limit", "limits.children")
	second.await("the refusal, with the readings kept", func(s status) bool {
		return strings.Contains(s.Upstreams[0].Error, "limits.children") && s.Upstreams[0].Backlog == 3
	})
	m.sendNumbered(first, 5)
	first.awaitDrained(10)
	equalLists(t, "readings", lineNumbers(t, parent.lines(jsonFile, 10)), span(0, 10))
}

func TestTemplatePastTheLimitIsRefusedAndTheOthersGoOn(t *testing.T) {
	t.Parallel()
	n, m := startNode(t, onLoopback+quickBuffer+toJSONFile), newMeter(t)
	m.sendNumbered(n, 1)
	for id := range byte(64) {
		m.write(n, templateMessage(129+id, temperatureField))
	}
	m.sendNumbered(n, 1)
	n.awaitLog("layout_limit", "64 templates", m.String())
	n.expectDropped(reasons{"layout_limit": 1})
	equalLists(t, "readings", lineNumbers(t, n.lines(jsonFile, 2)), span(0, 2))
}

func TestConfigPastTheLimitIsRefusedAndTheNodeGoesOn(t *testing.T) {
	t.Parallel()
	const config, limit = onLoopback + quickBuffer + toJSONFile, 4 << 20
	n, m := startNode(t, config), newMeter(t)
	m.sendNumbered(n, 1)
	n.write("config.yaml", config+strings.Repeat("#", limit))
	out := cli(t, nil, "check", "--config", n.path("config.yaml"))
	equal(t, "exit code", out.code, 1)
	expectText(t, "the refusal", out.stderr, "config.yaml", "larger than")
	n.signal(syscall.SIGHUP)
	n.awaitLog("did not reload", "larger than")
	n.write("config.yaml", config)
	m.sendNumbered(n, 1)
	equalLists(t, "readings", lineNumbers(t, n.lines(jsonFile, 2)), span(0, 2))
}
