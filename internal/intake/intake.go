// Package intake is the way into the buffer: it stages readings, counts them, and
// commits them when the budget allows.
package intake

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/internal/drop"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// retryAfter is the pause after a failed commit.
const retryAfter = time.Second

// Config is what an Intake needs.
type Config struct {
	Ring           *buffer.Ring
	CommitInterval time.Duration
	// Skip holds the cursors that get no new readings.
	Skip  buffer.Audience
	Drops *drop.Ledger
	Log   zerolog.Logger
	// Checkpoint stages state that belongs with the readings so far. What it
	// returns, if not nil, is called inside Stage once they are safe.
	Checkpoint func(*buffer.Batch) func()
}

// Counts says how many readings have been taken in.
type Counts struct {
	// Accepted are from meters and children, Own from this node's sensors.
	Accepted, Own uint64
}

// Intake is safe for concurrent use. Methods that take a batch run inside the
// ring's Stage.
type Intake struct {
	cfg    Config
	staged Counts // Guarded by Stage.
	// unsafe holds the checkpoints that wait for a commit to succeed.
	unsafe  []func()
	failing atomic.Bool

	mu        sync.Mutex
	committed Counts
	failure   error
}

// New returns an intake. Nothing is committed until Run or Commit is called.
func New(cfg Config) *Intake { return &Intake{cfg: cfg} }

// Take stages a reading from a meter or a child.
func (in *Intake) Take(b *buffer.Batch, r reading.Reading, _ collect.Sender) {
	if in.append(b, r) {
		in.staged.Accepted++
	}
}

// Offer stages a reading from a child that can keep it. Rather than drop it, or
// evict another for it, it reports false.
func (in *Intake) Offer(b *buffer.Batch, r reading.Reading) bool {
	if in.failing.Load() || in.cfg.Ring.Congested() || b.Append(r, buffer.Route{Skip: in.cfg.Skip}) != nil {
		return false
	}
	in.staged.Accepted++
	return true
}

// TakeOwn stages one of the node's own readings.
func (in *Intake) TakeOwn(r reading.Reading) {
	in.cfg.Ring.Stage(func(b *buffer.Batch) {
		if in.append(b, r) {
			in.staged.Own++
		}
	})
}

func (in *Intake) append(b *buffer.Batch, r reading.Reading) bool {
	err := b.Append(r, buffer.Route{Skip: in.cfg.Skip})
	switch {
	case err == nil:
		return true
	case errors.Is(err, buffer.ErrLayouts):
		in.cfg.Drops.Report(drop.LayoutLimit, 1, func(e *zerolog.Event) { e.Uint32("meter", uint32(r.Meter)) })
	default:
		in.cfg.Drops.Report(drop.BufferBusy, 1, nil)
	}
	return false
}

// Run commits, within the budget, until the context ends.
func (in *Intake) Run(ctx context.Context) {
	budget := policy.NewCommitBudget(in.cfg.CommitInterval)
	timer := time.NewTimer(0)
	defer timer.Stop()
	var notBefore time.Time
	for ctx.Err() == nil {
		timer.Stop()
		if due, ok := budget.Due(in.cfg.Ring.Pending()); ok {
			wait := max(time.Until(due), time.Until(notBefore))
			if wait <= 0 {
				budget.Spend(time.Now())
				if in.Commit() != nil {
					notBefore = time.Now().Add(retryAfter)
				}
				continue
			}
			timer.Reset(wait)
		}
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-in.cfg.Ring.Changed():
		}
	}
}

// Commit commits now. It logs when commits begin and cease to fail. It must not
// be called while Run is running.
func (in *Intake) Commit() error {
	var counts Counts
	err := in.cfg.Ring.Commit(func(b *buffer.Batch) {
		counts = in.staged
		if safe := in.cfg.Checkpoint(b); safe != nil {
			in.unsafe = append(in.unsafe, safe)
		}
	})
	in.failing.Store(err != nil)
	if err == nil && len(in.unsafe) > 0 {
		in.cfg.Ring.Stage(func(*buffer.Batch) {
			for _, safe := range in.unsafe {
				safe()
			}
		})
		in.unsafe = nil
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	switch {
	case err != nil && in.failure == nil:
		in.cfg.Log.Error().Err(err).Msg("cannot write the buffer; readings wait in memory while there is room; check the storage")
	case err == nil && in.failure != nil:
		in.cfg.Log.Info().Msg("the buffer can be written again")
	}
	if in.failure = err; err == nil {
		in.committed = counts
	}
	return err
}

// Committed returns the counts as of the last commit, and why the latest attempt
// failed, if it did.
func (in *Intake) Committed() (Counts, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.committed, in.failure
}
