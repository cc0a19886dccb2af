package daemon

import (
	"context"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

const (
	// maxPostponed bounds the checkpoints that wait; beyond it they are joined.
	maxPostponed = 256
	// onwardCheck is how often the upstreams' cursors are looked at meanwhile.
	onwardCheck = 100 * time.Millisecond
	// closingTime is what a window that is due may take to close.
	closingTime = time.Second
)

// volatile makes up for a buffer that a power cut erases. It keeps the identity
// and the templates in a file, and lets children keep their readings until those
// have gone on. A nil one does nothing.
type volatile struct {
	node *Node
	// cautious says that being in the buffer does not count as stored.
	cautious bool
	wake     chan struct{}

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

func newVolatile(n *Node, cfg *config.Config, saved savedState) *volatile {
	b := cfg.Buffer
	v := &volatile{node: n, cautious: b.InRAM && !b.TrustRAM, wake: make(chan struct{}, 1)}
	if b.StateFile != "" {
		v.file = &stateFile{node: n, path: b.StateFile, written: saved, failure: standingProblem{subject: "buffer.state_file"}}
		n.problems.Watch(v.file.failure.check)
	}
	if b.InRAM {
		warnOfRAM(n.log, cfg)
	}
	return v
}

func warnOfRAM(log zerolog.Logger, cfg *config.Config) {
	b := cfg.Buffer
	text := "the buffer is in RAM, so a power cut loses the readings that wait in it"
	if !b.TrustRAM {
		text += "; children keep theirs until they have gone on from here"
	}
	if !b.TrustRAM && len(cfg.Upstreams) == 0 {
		text += ", which takes an upstream or buffer.trust_ram"
	}
	if b.StateFile == "" {
		text += "; set buffer.state_file to a path on flash to keep the node's identity and the meters' templates"
	} else if _, inRAM := config.RAMRoom(b.StateFile); inRAM {
		text += "; buffer.state_file is in RAM too, so move it to flash"
	}
	log.Warn().Stringer("max_size", b.MaxSize).Msg(text)
	if room, _ := config.RAMRoom(b.Path); b.MaxSize > room {
		log.Warn().Stringer("max_size", b.MaxSize).Stringer("room", room).Msg("buffer.max_size is more than its filesystem or half the RAM, " +
			"so a long outage would fill them; lower it, or leave it out to get a size that fits")
	}
}

// postpone keeps a committed checkpoint until its readings have gone on.
func (v *volatile) postpone(c link.Checkpoint) {
	// A checkpoint holds only what is new in it, so none can be left out.
	if n := len(v.postponed); n == maxPostponed {
		last := v.postponed[n-1].checkpoint
		v.node.children.parent.Join(last, c)
		c, v.postponed = last, v.postponed[:n-1]
	}
	complete := time.Now().Add(summaryDelay(v.node.setup.Load().cfg))
	v.postponed = append(v.postponed, postponed{complete, map[buffer.Stream]buffer.Offset{}, c})
	v.signal()
}

// summaryDelay is the longest that a reading can be in an open window and its
// summary not yet committed.
func summaryDelay(cfg *config.Config) (delay time.Duration) {
	for _, a := range cfg.Aggregates {
		delay = max(delay, a.Window+a.Wait+closingTime+cfg.Buffer.CommitInterval)
	}
	return delay
}

func (v *volatile) signal() { idle.Wake(v.wake) }

func (v *volatile) run(ctx context.Context) {
	if v == nil {
		return
	}
	onward, saving := time.NewTimer(0), time.NewTimer(0)
	defer onward.Stop()
	defer saving.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-v.wake:
		case <-onward.C:
		case <-saving.C:
		}
		if v.release() {
			onward.Reset(onwardCheck)
		}
		if v.file != nil {
			if again := v.file.tend(time.Now()); !again.IsZero() {
				saving.Reset(time.Until(again))
			}
		}
	}
}

// release tells children of what has gone on, and reports whether more may soon
// have. With no upstream at all, nothing ever does.
func (v *volatile) release() (waiting bool) {
	upstreams := v.node.setup.Load().upstreams
	if !v.cautious || len(upstreams) == 0 {
		return false
	}
	now, confirmed, ends := time.Now(), map[buffer.Stream]buffer.Offset{}, map[buffer.Stream]buffer.Offset{}
	for _, u := range upstreams {
		confirmed[u.cursor.Stream()] = u.cursor.Stats().Confirmed
	}
	v.node.ring.Stage(func(*buffer.Batch) {
		for _, u := range upstreams {
			ends[u.cursor.Stream()] = u.cursor.End()
		}
		safe := 0
		for i, p := range v.postponed {
			if !now.Before(p.complete) && p.reached(confirmed, ends) && i == safe {
				safe++
			}
		}
		for _, p := range v.postponed[:safe] {
			v.node.children.parent.Stored(p.checkpoint)
		}
		v.postponed = slices.Delete(v.postponed, 0, safe)
		waiting = len(v.postponed) > 0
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

// saveState brings the state file up to date as the node stops.
func (v *volatile) saveState() {
	if v != nil && v.file != nil {
		v.file.noteIfMissing()
		v.file.look()
		if v.file.unsaved != nil {
			v.file.write()
		}
	}
}
