//go:build linux

package integration

import (
	"testing"
	"time"
)

func TestWaitingForTheParentsCommitIsNoStall(t *testing.T) {
	t.Parallel()
	parent := startNode(t, onLoopback+"buffer: {path: buffer.db, commit_interval: 1h}\n"+toJSONFile)
	child := startNode(t, onLoopback+quickBuffer+
		"upstreams: [{name: parent, url: '%s', delivery: acknowledged, max_delay: 50ms, stall_timeout: 1s}]", parent.urls[0])
	m := newMeter(t)
	for range 35 { // This uses up the commits that the parent has saved.
		m.sendNumbered(child, 1)
		time.Sleep(150 * time.Millisecond)
	}
	time.Sleep(2 * time.Second)
	expectText(t, "the status", child.statusOutput(), "All is well")
	equal(t, "stalls in the log", len(child.logged("do not move")), 0)
}
