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
	// maxPostponed bounds the checkpoints that wait; beyond it they are joined.
	maxPostponed = 256
	// confirmPoll is how often the upstreams' cursors are looked at meanwhile.
	confirmPoll = 100 * time.Millisecond
	// closingTime is what a window that is due may take to close.
	closingTime = time.Second
)

// ramBuffer makes up for a buffer that a power cut erases. It keeps the identity
// and the templates in a file, and lets children keep their readings until those
// have gone on. A nil one does nothing.
type ramBuffer struct {
	pipeline *Pipeline
	// untrusted says that being in the buffer does not count as stored.
	untrusted bool
	wake      chan struct{}

	postponed []postponed // Guarded by Stage.

	// file may be nil. It belongs to run, and to Run once that has ended.
	file *stateFile
}

// postponed is a checkpoint that is safe once every upstream has reached its end.
type postponed struct {
	// complete is when the summaries of its readings are in the buffer too. The
	// ends are taken then.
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

// postpone keeps a committed checkpoint until its readings have gone on.
func (r *ramBuffer) postpone(c link.Checkpoint) {
	// A checkpoint holds only what is new in it, so none can be left out.
	if n := len(r.postponed); n == maxPostponed {
		last := r.postponed[n-1].checkpoint
		r.pipeline.children.parent.Join(last, c)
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
		if r.release() {
			poll.Reset(confirmPoll)
		}
		if r.file != nil {
			if again := r.file.update(time.Now()); !again.IsZero() {
				saving.Reset(time.Until(again))
			}
		}
	}
}

// release tells children of what has gone on, and reports whether more may soon
// have. With no upstream at all, nothing ever does.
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
			if !now.Before(p.complete) && p.reached(confirmed, ends) && i == safe {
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

// reached reports whether every upstream has confirmed what was in the buffer when
// this first saw it.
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
