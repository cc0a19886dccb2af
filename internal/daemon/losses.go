package daemon

import (
	"fmt"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/problem"
)

const (
	// heldRecent is how long held data stays a problem after more was last added. It
	// is longer than problem.Recent, as many meters send less often than that.
	heldRecent = time.Hour
	// Every radio loses some frames. It is a problem if one in missingShare is lost.
	missingShare = 20
)

// losses dates the losses that other parts only count. It is guarded by Stage.
type losses struct {
	// A cursor keeps its stream, and its counts, when it is renamed.
	evicted, damaged  map[buffer.Stream]growth
	overwritten, held growth
	// older and newer are the counts of two moments, at least problem.Recent apart.
	older, newer arrivals
}

// growth is a count, and when it last rose.
type growth struct {
	count uint64
	at    time.Time
}

func (g growth) to(count uint64, at time.Time) growth {
	if count > g.count {
		return growth{count, at}
	}
	return growth{count, g.at}
}

func (g growth) within(d time.Duration) bool { return g.count > 0 && time.Since(g.at) < d }

// arrivals is how many of the meters' messages had come, and how many were missing.
type arrivals struct {
	at                time.Time
	messages, missing uint64
}

func (n *Node) arrivals() arrivals {
	now := arrivals{at: time.Now(), missing: uint64(max(n.loss().Missing, 0))}
	for _, l := range n.setup.Load().listeners {
		now.messages += l.messages.Load()
	}
	return now
}

// noteLosses is called inside Stage, before each commit and for each status. Only
// commits evict, so what is new dates from the last one.
func (n *Node) noteLosses() {
	l, now := &n.losses, time.Now()
	evicted, damaged := map[buffer.Stream]growth{}, map[buffer.Stream]growth{}
	for _, c := range n.ring.Cursors() {
		stats := c.Stats()
		evicted[c.Stream()] = l.evicted[c.Stream()].to(stats.Evicted, n.lastCommit)
		damaged[c.Stream()] = l.damaged[c.Stream()].to(stats.Damaged, now)
	}
	l.evicted, l.damaged = evicted, damaged
	l.overwritten = l.overwritten.to(n.ring.Stats().Overwritten, n.lastCommit)
	if n.collector == nil {
		return
	}
	l.held = l.held.to(uint64(n.collector.Stats().Held), now)
	if age := now.Sub(l.newer.at); age >= problem.Recent {
		l.older, l.newer = l.newer, n.arrivals()
	}
}

// evictionProblems returns the configured upstreams whose readings the buffer gives up.
func (n *Node) evictionProblems() (found problems) {
	n.ring.Stage(func(*buffer.Batch) {
		n.noteLosses()
		for _, u := range n.setup.Load().upstreams {
			if n.losses.evicted[u.cursor.Stream()].within(problem.Recent) {
				found.add("upstream "+u.settings.Name, "the buffer is full, and readings are being lost; mend the link, or raise its rate or buffer.max_size")
			}
		}
	})
	return found
}

// lossProblems returns the losses that neither the drop ledger nor evictionProblems has.
func (n *Node) lossProblems() []problem.Problem {
	var found problems
	removed, _ := strays(n.ring, n.setup.Load().cfg)
	n.ring.Stage(func(*buffer.Batch) {
		n.noteLosses()
		l := &n.losses
		for _, c := range removed {
			if l.evicted[c.Stream()].within(problem.Recent) {
				found.add("upstream "+c.Name(), "no longer in the config, and the full buffer is giving up its readings; add it or another to send them")
			}
		}
		for _, c := range n.ring.Cursors() {
			if l.damaged[c.Stream()].within(problem.Recent) {
				found.add("upstream "+c.Name(), "some of its readings could not be read from the buffer; replace the storage")
			}
		}
		if l.overwritten.within(problem.Recent) {
			found.add("buffer", "it is full, and readings are being overwritten, as there is no upstream; add one")
		}
		if l.held.within(heldRecent) {
			found.add("meters", "data waits for a template that has not come; restart the meter that the log names, or give its template under 'meters'")
		}
		now := n.arrivals()
		missing := now.missing - min(l.older.missing, now.missing)
		messages := now.messages - min(l.older.messages, now.messages)
		if missing > 0 && missing*missingShare >= missing+messages {
			found.add("meters", fmt.Sprintf("by their sequence numbers, %d went missing on the way here while %d messages arrived; "+
				"see which in 'concentrator meters', and check their radio link", missing, messages))
		}
	})
	return found
}
