package ingest

import (
	"fmt"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/util/problem"
)

const (
	// heldRecent is how long held data stays a problem after more was last added. It
	// is longer than problem.Recent, because many meters send less often than that.
	heldRecent = time.Hour
	// Every radio loses some frames, so loss is a problem only from one in missingShare.
	missingShare = 20
)

// lossTracker records when each loss counter last rose, so that only recent losses are
// reported as problems. The stage lock guards it.
type lossTracker struct {
	// These are keyed by stream, because a cursor keeps its stream when it is renamed.
	evicted, damaged  map[buffer.Stream]timedCount
	overwritten, held timedCount
	// older and newer are samples taken at least problem.Recent apart.
	older, newer arrivalSample
	lastCommit   time.Time
	// pastSequence holds the counts of the collectors that reloads have replaced.
	pastSequence collect.Loss
}

// timedCount is a count, and when it last rose.
type timedCount struct {
	count uint64
	rose  time.Time
}

func (c timedCount) updated(count uint64, at time.Time) timedCount {
	if count > c.count {
		return timedCount{count, at}
	}
	return timedCount{count, c.rose}
}

func (c timedCount) roseWithin(d time.Duration) bool { return c.count > 0 && time.Since(c.rose) < d }

// arrivalSample says how many messages had arrived at some time, and how many were missing.
type arrivalSample struct {
	at                time.Time
	messages, missing uint64
}

func (p *Pipeline) sampleArrivals() arrivalSample {
	now := arrivalSample{at: time.Now(), missing: uint64(max(p.sequenceLoss().Missing, 0))}
	for _, count := range p.topology.Load().MessageCounts {
		now.messages += count.Load()
	}
	return now
}

// sequenceLoss returns what the meters' sequence numbers have shown since the node
// started. The caller holds the stage lock.
func (p *Pipeline) sequenceLoss() collect.Loss {
	now, past := p.collector.Stats().Loss, p.losses.pastSequence
	return collect.Loss{
		Missing: past.Missing + now.Missing, Reordered: past.Reordered + now.Reordered,
		Reboots: past.Reboots + now.Reboots, Unknown: past.Unknown + now.Unknown,
	}
}

// updateLosses runs under the stage lock, before each commit and for each status. Only a
// commit evicts readings, so new evictions are dated to the last commit.
func (p *Pipeline) updateLosses() {
	l := &p.losses
	now := time.Now()
	evicted, damaged := map[buffer.Stream]timedCount{}, map[buffer.Stream]timedCount{}
	for _, c := range p.cfg.Ring.Cursors() {
		stats := c.Stats()
		evicted[c.Stream()] = l.evicted[c.Stream()].updated(stats.Evicted, l.lastCommit)
		damaged[c.Stream()] = l.damaged[c.Stream()].updated(stats.Damaged, now)
	}
	l.evicted, l.damaged = evicted, damaged
	l.overwritten = l.overwritten.updated(p.cfg.Ring.Stats().Overwritten, l.lastCommit)
	if p.collector == nil {
		return
	}
	l.held = l.held.updated(uint64(p.collector.Stats().Held), now)
	if now.Sub(l.newer.at) >= problem.Recent {
		l.older, l.newer = l.newer, p.sampleArrivals()
	}
}

// OrphanCursors returns the cursors whose upstreams are no longer in the config.
func (p *Pipeline) OrphanCursors() []*buffer.Cursor {
	configured := p.topology.Load().Configured
	return slices.DeleteFunc(p.cfg.Ring.Cursors(), func(c *buffer.Cursor) bool { return slices.Contains(configured, c.Name()) })
}

// EvictionProblems reports the configured upstreams whose readings were recently evicted.
func (p *Pipeline) EvictionProblems() []problem.Problem {
	var found problem.List
	p.cfg.Ring.Stage(func(*buffer.Batch) {
		p.updateLosses()
		for _, u := range p.topology.Load().Upstreams {
			if p.losses.evicted[u.Cursor.Stream()].roseWithin(problem.Recent) {
				found.Add("upstream "+u.Name,
					"the buffer is full, and readings are being lost; fix the link, or raise its rate or buffer.max_size")
			}
		}
	})
	return found
}

// LossProblems reports the recent losses that neither the drop counters nor EvictionProblems cover.
func (p *Pipeline) LossProblems() []problem.Problem {
	var found problem.List
	orphans := p.OrphanCursors()
	p.cfg.Ring.Stage(func(*buffer.Batch) {
		p.updateLosses()
		l := &p.losses
		for _, c := range orphans {
			if l.evicted[c.Stream()].roseWithin(problem.Recent) {
				found.Add("upstream "+c.Name(),
					"no longer in the config, and the full buffer is evicting its readings; add it or another to send them")
			}
		}
		for _, c := range p.cfg.Ring.Cursors() {
			if l.damaged[c.Stream()].roseWithin(problem.Recent) {
				found.Add("upstream "+c.Name(), "some of its readings could not be read from the buffer; replace the storage")
			}
		}
		if l.overwritten.roseWithin(problem.Recent) {
			found.Add("buffer", "it is full, and readings are being overwritten, as there is no upstream; add one")
		}
		if l.held.roseWithin(heldRecent) {
			found.Add("meters", "data waits for a template that has not come; "+
				"restart the meter that the log names, or give its template under 'meters'")
		}
		now := p.sampleArrivals()
		missing := now.missing - min(l.older.missing, now.missing)
		messages := now.messages - min(l.older.messages, now.messages)
		if missing > 0 && missing*missingShare >= missing+messages {
			found.Add("meters", fmt.Sprintf("by their sequence numbers, %d went missing on the way here while %d messages arrived; "+
				"see which in 'concentrator meters', and check their radio link", missing, messages))
		}
	})
	return found
}
