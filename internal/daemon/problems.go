package daemon

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/status/admin"
	"github.com/tinyipfix/concentrator/internal/util/problem"
)

// watchProblems registers the checks that last as long as the node, the most
// serious first.
func (n *Node) watchProblems() {
	for _, check := range []problem.Check{
		n.bufferProblems, n.listenerProblems, n.reloadProblems, n.upstreamProblems,
		n.meterProblems, n.childProblems, n.measuringProblems, n.lossProblems, n.drops.Problems, n.logProblems,
	} {
		n.problems.Watch(check)
	}
}

// problemLines returns every problem as the status shows it.
func (n *Node) problemLines() []string {
	lines := []string{}
	for _, p := range n.problems.List() {
		lines = append(lines, admin.Clean(p.String()))
	}
	return lines
}

// problems is a list under construction.
type problems []problem.Problem

// add does nothing if the text is empty.
func (p *problems) add(subject, text string) {
	if text != "" {
		*p = append(*p, problem.Problem{Subject: subject, Text: text})
	}
}

// bufferProblems returns those that make /healthz fail.
func (n *Node) bufferProblems() []problem.Problem {
	var found problems
	if _, failure := n.intake.Committed(); failure != nil {
		found.add("buffer", failure.Error())
	}
	return append(found, n.evictionProblems()...)
}

func (n *Node) listenerProblems() []problem.Problem {
	var found problems
	for _, l := range n.setup.Load().listeners {
		status := l.status()
		found.add("listener "+status.URL, status.Error)
	}
	return found
}

func (n *Node) reloadProblems() []problem.Problem {
	var found problems
	if err := n.setup.Load().refused; err != nil {
		found.add("config not reloaded", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	return found
}

func (n *Node) upstreamProblems() []problem.Problem {
	var found problems
	for _, u := range n.removedUpstreams() {
		if u.Backlog > 0 {
			found.add("upstream "+u.Name, fmt.Sprintf("no longer in the config, with %d readings waiting; "+
				"add it or another to send them, or run 'concentrator reload --discard-removed'", u.Backlog))
		}
	}
	for _, u := range n.setup.Load().upstreams {
		status := u.Status()
		found.add("upstream "+status.Name, status.Error)
		if status.Busy {
			found.add("upstream "+status.Name, "the parent is full or cannot write its buffer; see the parent's status")
		}
		if status.Stalled && status.State != forward.Down && !status.Busy {
			found.add("upstream "+status.Name, "readings are due and do not move, although the receiver gives no error; "+
				"check that it is reading, and its status if it is a parent: one with its buffer in RAM waits for its own upstream")
		}
	}
	return found
}

func (n *Node) removedUpstreams() []admin.Removed {
	removed := []admin.Removed{}
	cursors, _ := strays(n.ring, n.setup.Load().cfg)
	for _, c := range cursors {
		if stats := c.Stats(); stats.Backlog+stats.Evicted > 0 {
			removed = append(removed, admin.Removed{Name: c.Name(), Backlog: stats.Backlog, Evicted: stats.Evicted})
		}
	}
	return removed
}

func (n *Node) meterProblems() []problem.Problem {
	var found problems
	for _, c := range n.directory.Conflicts(n.clock.Now().Unix) {
		a, b := c.Claims[0], c.Claims[1]
		found.add(fmt.Sprintf("meter %d", c.Meter), fmt.Sprintf("claimed twice, by node %s for %s and by node %s for %s; give one another id",
			a.Node, cmp.Or(a.Address, a.Name), b.Node, cmp.Or(b.Address, b.Name)))
	}
	return found
}

func (n *Node) childProblems() []problem.Problem {
	var children []link.ChildStatus
	n.ring.Stage(func(*buffer.Batch) { children = n.children.parent.Children(time.Now()) })
	var found problems
	for _, c := range children {
		if c.Cloned {
			found.add("child "+c.Name+" at "+c.Address, "another node runs on a copy of its buffer; "+
				"on one of them, let the backlog drain, delete the buffer and set another node.name")
		}
	}
	return found
}

func (n *Node) measuringProblems() []problem.Problem {
	var found problems
	current := n.setup.Load()
	if current.cfg.Location != nil {
		found.add("gpsd", current.measuring.trackers[0].Status().Error)
	}
	for _, m := range current.measuring.sensors {
		status := m.Status()
		found.add("sensor "+status.Element, status.Error)
	}
	return found
}

func (n *Node) logProblems() []problem.Problem {
	var found problems
	if dropped := n.env.LogDropped(); dropped.Lines > 0 && time.Since(dropped.Last) < problem.Recent {
		found.add("log", "lines were dropped, because standard error does not take them; check the program or the disk that gets the log")
	}
	return found
}
