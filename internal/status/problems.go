package status

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/util/problem"
)

// watchProblems registers the checks that last as long as the node, the most
// serious first.
func (r *Reporter) watchProblems() {
	for _, check := range []problem.Check{
		r.bufferProblems, r.listenerProblems, r.reloadProblems, r.upstreamProblems,
		r.meterProblems, r.childProblems, r.sensorProblems, r.Pipeline.LossProblems, r.Drops.Problems, r.logProblems,
	} {
		r.Problems.AddCheck(check)
	}
}

// problemLines returns every problem as the status shows it.
func (r *Reporter) problemLines() []string {
	lines := []string{}
	for _, p := range r.Problems.List() {
		lines = append(lines, Clean(p.String()))
	}
	return lines
}

// bufferProblems returns the problems that make /healthz fail.
func (r *Reporter) bufferProblems() []problem.Problem {
	var found problem.List
	if _, failure := r.Pipeline.Committed(); failure != nil {
		found.Add("buffer", failure.Error())
	}
	return append(found, r.Pipeline.EvictionProblems()...)
}

func (r *Reporter) listenerProblems() []problem.Problem {
	var found problem.List
	for _, l := range r.parts.Load().Listeners {
		s := l.Status()
		found.Add("listener "+s.URL, s.Error)
	}
	return found
}

func (r *Reporter) reloadProblems() []problem.Problem {
	var found problem.List
	if err := r.parts.Load().ReloadError; err != nil {
		found.Add("config not reloaded", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	return found
}

func (r *Reporter) upstreamProblems() []problem.Problem {
	var found problem.List
	for _, u := range r.removedUpstreams() {
		if u.Backlog > 0 {
			found.Add("upstream "+u.Name, fmt.Sprintf("no longer in the config, with %d readings waiting; "+
				"add it or another to send them, or run 'concentrator reload --discard-removed'", u.Backlog))
		}
	}
	for _, u := range r.parts.Load().Upstreams {
		s := u.Status()
		found.Add("upstream "+s.Name, s.Error)
		if s.Busy {
			found.Add("upstream "+s.Name, "the parent is full or cannot write its buffer; see the parent's status")
		}
		if s.Stalled && s.State != forward.Down && !s.Busy {
			found.Add("upstream "+s.Name, "readings are due and do not move, although the receiver gives no error; "+
				"check that it is reading, and its status if it is a parent: "+
				"one with its buffer in RAM waits for its own upstream")
		}
	}
	return found
}

func (r *Reporter) removedUpstreams() []Removed {
	removed := []Removed{}
	for _, c := range r.Pipeline.OrphanCursors() {
		if stats := c.Stats(); stats.Backlog+stats.Evicted > 0 {
			removed = append(removed, Removed{Name: c.Name(), Backlog: stats.Backlog, Evicted: stats.Evicted})
		}
	}
	return removed
}

func (r *Reporter) meterProblems() []problem.Problem {
	var found problem.List
	for _, c := range r.conflicts() {
		a, b := c.Claims[0], c.Claims[1]
		found.Add(fmt.Sprintf("meter %d", c.Meter), fmt.Sprintf(
			"claimed twice, by node %s for %s and by node %s for %s; give one another id",
			a.Node, cmp.Or(a.Address, a.Name), b.Node, cmp.Or(b.Address, b.Name)))
	}
	return found
}

func (r *Reporter) childProblems() []problem.Problem {
	var found problem.List
	for _, c := range r.Pipeline.Children() {
		if c.Cloned {
			found.Add("child "+c.Name+" at "+c.Address, "another node runs on a copy of its buffer; "+
				"on one of them, let the backlog drain, delete the buffer and set another node.name")
		}
	}
	return found
}

func (r *Reporter) sensorProblems() []problem.Problem {
	var found problem.List
	parts := r.parts.Load()
	if parts.Location != nil {
		found.Add("gpsd", parts.Location.Status().Error)
	}
	for _, source := range parts.Sensors {
		s := source.Status()
		found.Add("sensor "+s.Element, s.Error)
	}
	return found
}

func (r *Reporter) logProblems() []problem.Problem {
	var found problem.List
	if dropped := r.LogDropped(); dropped.Lines > 0 && time.Since(dropped.Last) < problem.Recent {
		found.Add("log", "lines were dropped, because standard error does not take them; "+
			"check the program or the disk that gets the log")
	}
	return found
}
