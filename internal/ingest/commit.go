package ingest

import (
	"context"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/policy"
)

// retryAfter is the pause after a failed commit.
const retryAfter = time.Second

// Run closes windows, and commits within the budget, until the context ends.
func (in *Intake) Run(ctx context.Context) {
	var budget *policy.CommitBudget
	in.cfg.Ring.Stage(func(*buffer.Batch) { budget = policy.NewCommitBudget(in.settings.CommitInterval) })
	timer := time.NewTimer(0)
	defer timer.Stop()
	var notBefore time.Time
	for ctx.Err() == nil {
		now := time.Now()
		wake := in.closeWindows(now)
		if due, ok := budget.Due(in.cfg.Ring.Pending()); ok {
			if due.Before(notBefore) {
				due = notBefore
			}
			if !due.After(now) {
				budget.Spend(now)
				if in.Commit() != nil {
					notBefore = time.Now().Add(retryAfter)
				}
				continue
			}
			if wake.IsZero() || due.Before(wake) {
				wake = due
			}
		}
		if timer.Stop(); !wake.IsZero() {
			timer.Reset(wake.Sub(now))
		}
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-in.wake:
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
		in.saveWindows(b)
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
