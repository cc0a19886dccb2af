//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
)

// status is what "status --json" prints. Scripts rely on these keys, so they are
// spelt out here and not taken from the product.
type status struct {
	Accepted int     `json:"accepted"`
	Own      int     `json:"own"`
	Dropped  reasons `json:"dropped"`
	Meters   int     `json:"meters"`
	Held     int     `json:"held"`
	Sequence loss    `json:"sequence"`
	Buffer   struct {
		Commits int `json:"commits"`
	} `json:"buffer"`
	Listeners []struct {
		URL         string `json:"url"`
		Messages    int    `json:"messages"`
		KernelDrops int    `json:"kernel_drops"`
	} `json:"listeners"`
	Upstreams []upstreamStatus `json:"upstreams"`
	Sensors   []struct {
		Failures int `json:"failures"`
	} `json:"sensors"`
}

type reasons map[string]int

type loss struct {
	Missing   int `json:"missing"`
	Reordered int `json:"reordered"`
	Reboots   int `json:"reboots"`
	Unknown   int `json:"unknown"`
}

type upstreamStatus struct {
	Name      string `json:"name"`
	State     string `json:"state"`
	Error     string `json:"error"`
	Backlog   int    `json:"backlog"`
	Delivered int    `json:"delivered"`
	Evicted   int    `json:"evicted"`
	TooLarge  int    `json:"too_large"`
	Packets   int    `json:"packets"`
	Bytes     int    `json:"bytes"`
	Oversize  int    `json:"oversize"`
}

func (s status) messages() (sum int) {
	for _, l := range s.Listeners {
		sum += l.Messages
	}
	return sum
}

func (n *node) status() (s status) {
	n.t.Helper()
	n.mustRun()
	out := cli(n.t, nil, "status", "--config", n.path("config.yaml"), "--json")
	if err := json.Unmarshal([]byte(out.stdout), &s); err != nil || out.code != 0 {
		n.t.Fatalf("status: %v: %+v", err, out)
	}
	return s
}

// await returns the first status that meets the condition.
func (n *node) await(what string, condition func(status) bool) (s status) {
	n.t.Helper()
	if !poll(func() bool { s = n.status(); return condition(s) }) {
		n.t.Fatalf("waited in vain for %s; the status is %+v", what, s)
	}
	return s
}

// awaitAccepted waits until this run has committed exactly so many readings.
func (n *node) awaitAccepted(count int) status {
	n.t.Helper()
	s := n.await(fmt.Sprint(count, " accepted readings"), func(s status) bool { return s.Accepted >= count })
	equal(n.t, "accepted", s.Accepted, count)
	return s
}

// awaitDrained waits until this run has committed exactly so many readings, and
// no upstream has a backlog.
func (n *node) awaitDrained(count int) status {
	n.t.Helper()
	n.awaitAccepted(count)
	return n.await("empty backlogs", func(s status) bool {
		return !slices.ContainsFunc(s.Upstreams, func(u upstreamStatus) bool { return u.Backlog > 0 })
	})
}

// awaitState waits for the state of an upstream, counted from 0.
func (n *node) awaitState(upstream int, state string) upstreamStatus {
	n.t.Helper()
	return n.await("state "+state, func(s status) bool { return s.Upstreams[upstream].State == state }).Upstreams[upstream]
}

// expectDropped checks that the node has dropped this and nothing else.
func (n *node) expectDropped(want reasons) {
	n.t.Helper()
	got := n.status().Dropped
	if maps.DeleteFunc(got, func(_ string, count int) bool { return count == 0 }); !maps.Equal(got, want) {
		n.t.Errorf("dropped: got %v, want %v", got, want)
	}
}
