package ingest

import (
	"context"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/internal/util/problem"
)

const (
	// maxPostponed limits the checkpoints that wait. Further ones are merged into the last.
	maxPostponed = 256
	// confirmPoll is how often the upstreams' cursors are checked while checkpoints wait.
	confirmPoll = 100 * time.Millisecond
	// closingTime is how long a window that is due may take to close.
	closingTime = time.Second
)

// ramBuffer limits what a power cut loses when the buffer is in RAM. It keeps the node's
// identity and the meters' templates in a state file, and delays acknowledgements, so that
// children keep their readings until this node's upstreams have confirmed them.
type ramBuffer struct {
	pipeline *Pipeline
	// untrusted says that a reading in the buffer does not yet count as stored.
	untrusted bool
	wake      chan struct{}

	postponed []postponed // The stage lock guards it.

	// file is nil without buffer.state_file. RunRAMBuffer uses it, and SaveState afterwards.
	file *stateFile
}

// postponed is a checkpoint that is acknowledged once every upstream has confirmed up to its
// offset in ends.
type postponed struct {
	// complete is when the summaries of its readings will be in the buffer too. ends is filled in
	// at that time.
	complete   time.Time
	ends       map[buffer.Stream]buffer.Offset
	checkpoint link.Checkpoint
}

func newRAMBuffer(p *Pipeline) *ramBuffer {
	r := &ramBuffer{pipeline: p, untrusted: p.cfg.InRAM && !p.cfg.TrustRAM, wake: make(chan struct{}, 1)}
	if p.cfg.StateFile != "" {
		r.file = &stateFile{pipeline: p, path: p.cfg.StateFile, failure: problem.Condition{Subject: "buffer.state_file"}}
	}
	return r
}

// delaysAcks reports whether children are acknowledged only after the upstreams have
// confirmed their readings. r may be nil.
func (r *ramBuffer) delaysAcks() bool { return r != nil && r.untrusted }

// postpone keeps a committed checkpoint until the upstreams have confirmed its readings.
func (r *ramBuffer) postpone(c link.Checkpoint) {
	// A checkpoint holds only what is new in it, so none can be left out.
	if n := len(r.postponed); n == maxPostponed {
		last := r.postponed[n-1].checkpoint
		r.pipeline.children.parent.MergeCheckpoint(last, c)
		c = last
		r.postponed = r.postponed[:n-1]
	}
	complete := time.Now().Add(summaryDelay(&r.pipeline.settings))
	r.postponed = append(r.postponed, postponed{complete, map[buffer.Stream]buffer.Offset{}, c})
	idle.Wake(r.wake)
}

// summaryDelay is the longest that a reading can be in an open window and its
// summary not yet committed.
func summaryDelay(s *Settings) (delay time.Duration) {
	for _, a := range s.Specs {
		delay = max(delay, a.Window+a.Wait+closingTime+s.CommitInterval)
	}
	return delay
}

// RunRAMBuffer sends the delayed acknowledgements and updates the state file, until the
// context ends. It returns at once if the buffer needs neither.
func (p *Pipeline) RunRAMBuffer(ctx context.Context) {
	r := p.ram
	if r == nil {
		return
	}
	poll, saving := time.NewTimer(0), time.NewTimer(0)
	defer poll.Stop()
	defer saving.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.wake:
		case <-poll.C:
		case <-saving.C:
		}
		waiting := r.release()
		if waiting {
			poll.Reset(confirmPoll)
		}
		if r.file != nil {
			again := r.file.update(time.Now())
			if !again.IsZero() {
				saving.Reset(time.Until(again))
			}
		}
	}
}

// release acknowledges the checkpoints whose readings the upstreams have confirmed, and
// reports whether others still wait. Without an upstream, nothing is ever acknowledged.
func (r *ramBuffer) release() (waiting bool) {
	upstreams := r.pipeline.topology.Load().Upstreams
	if !r.untrusted || len(upstreams) == 0 {
		return false
	}
	now := time.Now()
	confirmed, ends := map[buffer.Stream]buffer.Offset{}, map[buffer.Stream]buffer.Offset{}
	for _, u := range upstreams {
		confirmed[u.Cursor.Stream()] = u.Cursor.Stats().Confirmed
	}
	r.pipeline.cfg.Ring.Stage(func(*buffer.Batch) {
		for _, u := range upstreams {
			ends[u.Cursor.Stream()] = u.Cursor.End()
		}
		safe := 0
		for i, p := range r.postponed {
			if now.Before(p.complete) {
				continue
			}
			// This also records the ends, so it is called even behind a checkpoint that must wait.
			reached := p.reached(confirmed, ends)
			if reached && i == safe {
				safe++
			}
		}
		for _, p := range r.postponed[:safe] {
			r.pipeline.children.parent.Stored(p.checkpoint)
		}
		r.postponed = slices.Delete(r.postponed, 0, safe)
		waiting = len(r.postponed) > 0
	})
	return waiting
}

// reached reports whether every upstream has confirmed all that was in the buffer when reached
// first saw that upstream.
func (p postponed) reached(confirmed, ends map[buffer.Stream]buffer.Offset) bool {
	all := true
	for stream, end := range ends {
		if _, known := p.ends[stream]; !known {
			p.ends[stream] = end
		}
		all = all && confirmed[stream] >= p.ends[stream]
	}
	return all
}

// SaveState brings the state file up to date, if there is one. Call it when the node
// stops, after RunRAMBuffer has returned.
func (p *Pipeline) SaveState() {
	if p.cfg.StateFile == "" {
		return
	}
	f := p.ram.file
	f.resetIfDeleted()
	f.scan()
	if f.unsaved != nil {
		f.write()
	}
}
