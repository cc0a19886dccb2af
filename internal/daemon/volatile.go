package daemon

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/policy"
)

const (
	// maxPostponed bounds the checkpoints that wait; beyond it they are joined.
	maxPostponed = 256
	// onwardCheck is how often the upstreams' cursors are looked at meanwhile.
	onwardCheck = 100 * time.Millisecond
)

// volatile makes up for a buffer that a power cut erases. It keeps the identity
// and the templates in a file, and lets children keep their readings until those
// have gone on. A nil one does nothing.
type volatile struct {
	node      *Node
	stateFile string
	// cautious says that being in the buffer does not count as stored.
	cautious bool
	wake     chan struct{}

	postponed []postponed // Guarded by Stage.

	// These belong to run, and to Run once that has ended.
	written []byte
	changes uint64
	writes  policy.Allowance
}

// postponed is a checkpoint that is safe once every upstream has reached its end.
type postponed struct {
	ends   map[buffer.Stream]buffer.Offset
	stored []func()
}

func newVolatile(n *Node, cfg *config.Config, saved savedState) *volatile {
	b := cfg.Buffer
	v := &volatile{
		node: n, stateFile: b.StateFile, cautious: b.InRAM && !b.TrustRAM, wake: make(chan struct{}, 1),
		written: saved.encode(), writes: policy.Allowance{Interval: time.Hour, Burst: 10},
	}
	if b.InRAM {
		text := "the buffer is in RAM, so a power cut loses the readings that wait in it"
		if v.cautious {
			text += "; children keep theirs until they have gone on from here"
		}
		if v.cautious && len(cfg.Upstreams) == 0 {
			text += ", which takes an upstream or buffer.trust_ram"
		}
		if b.StateFile == "" {
			text += "; set buffer.state_file to a path on flash to keep the node's identity and the meters' templates"
		}
		n.log.Warn().Stringer("max_size", b.MaxSize).Msg(text)
	}
	return v
}

// postpone is told of each commit, and returns what to do after it in place of
// calling stored, which may be nil.
func (v *volatile) postpone(stored func()) func() {
	v.signal()
	if stored == nil || !v.cautious {
		return stored
	}
	return func() {
		p := postponed{ends: map[buffer.Stream]buffer.Offset{}}
		for _, u := range v.node.setup.Load().upstreams {
			p.ends[u.cursor.Stream()] = u.cursor.End()
		}
		// A checkpoint holds only what is new in it, so none can be left out.
		if n := len(v.postponed); n == maxPostponed {
			p.stored, v.postponed = v.postponed[n-1].stored, v.postponed[:n-1]
		}
		p.stored = append(p.stored, stored)
		v.postponed = append(v.postponed, p)
		v.signal()
	}
}

func (v *volatile) signal() {
	select {
	case v.wake <- struct{}{}:
	default:
	}
}

func (v *volatile) run(ctx context.Context) {
	if v == nil {
		return
	}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-v.wake:
		case <-timer.C:
		}
		changed := v.stateChanged()
		if changed && v.writes.Take(time.Now()) {
			v.saveState()
			changed = false
		}
		if v.release() && len(v.node.setup.Load().upstreams) > 0 {
			timer.Reset(onwardCheck)
		} else if changed {
			timer.Reset(time.Until(v.writes.Next()))
		}
	}
}

// release tells children of what has gone on, and reports whether more waits.
// With no upstream at all, nothing ever does.
func (v *volatile) release() (waiting bool) {
	upstreams := v.node.setup.Load().upstreams
	confirmed := map[buffer.Stream]buffer.Offset{}
	for _, u := range upstreams {
		confirmed[u.cursor.Stream()] = u.cursor.Stats().Confirmed
	}
	behind := func(p postponed) bool {
		for _, u := range upstreams {
			stream := u.cursor.Stream()
			if _, known := p.ends[stream]; !known { // It has been added since.
				p.ends[stream] = u.cursor.End()
			}
			if confirmed[stream] < p.ends[stream] {
				return true
			}
		}
		return len(upstreams) == 0
	}
	v.node.ring.Stage(func(*buffer.Batch) {
		for len(v.postponed) > 0 && !behind(v.postponed[0]) {
			for _, stored := range v.postponed[0].stored {
				stored()
			}
			v.postponed = slices.Delete(v.postponed, 0, 1)
		}
		waiting = len(v.postponed) > 0
	})
	return waiting
}

// stateChanged reports whether the state file is out of date.
func (v *volatile) stateChanged() (changed bool) {
	if v.stateFile == "" {
		return false
	}
	v.node.ring.Stage(func(b *buffer.Batch) {
		if changes := v.node.collector.Changes() + 1; changes != v.changes {
			if changed = !bytes.Equal(currentState(v.node.ring, b).encode(), v.written); !changed {
				v.changes = changes
			}
		}
	})
	return changed
}

func (v *volatile) saveState() {
	if v == nil || !v.stateChanged() {
		return
	}
	var state []byte
	v.node.ring.Stage(func(b *buffer.Batch) { state = currentState(v.node.ring, b).encode() })
	if err := replaceFile(v.stateFile, state); err != nil {
		v.node.log.Warn().Err(err).Msg("cannot write buffer.state_file; after a power cut, meters must send their templates again")
		return
	}
	v.written = state
}
