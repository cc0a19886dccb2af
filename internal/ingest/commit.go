package ingest

import (
	"context"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/policy"
)

// retryAfter is the pause after a failed commit.
const retryAfter = time.Second

// Run closes the windows that are due, and commits as often as the commit budget allows, until
// the context ends.
func (p *Pipeline) Run(ctx context.Context) {
	var budget *policy.CommitBudget
	p.cfg.Ring.Stage(func(*buffer.Batch) { budget = policy.NewCommitBudget(p.settings.CommitInterval) })
	timer := time.NewTimer(0)
	defer timer.Stop()
	var notBefore time.Time
	for ctx.Err() == nil {
		now := time.Now()
		wake := p.closeWindows(now)
		if due, ok := budget.Due(p.cfg.Ring.Pending()); ok {
			if due.Before(notBefore) {
				due = notBefore
			}
			if !due.After(now) {
				budget.Spend(now)
				if err := p.Commit(); err != nil {
					notBefore = time.Now().Add(retryAfter)
				}
				continue
			}
			if wake.IsZero() || due.Before(wake) {
				wake = due
			}
		}
		timer.Stop()
		if !wake.IsZero() {
			timer.Reset(wake.Sub(now))
		}
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-p.wake:
		case <-p.cfg.Ring.Changed():
		}
	}
}

// Commit writes the pending batch to disk now. It logs when commits start and stop
// failing. It must not be called while Run is running.
func (p *Pipeline) Commit() error {
	var counts Counts
	err := p.cfg.Ring.Commit(func(b *buffer.Batch) {
		counts = p.staged
		p.checkpoint(b)
	})
	p.failing.Store(err != nil)
	if err == nil && len(p.uncommitted) > 0 {
		p.cfg.Ring.Stage(func(*buffer.Batch) { p.acknowledgeChildren() })
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case err != nil && p.failure == nil:
		p.cfg.Log.Error().Err(err).Msg("cannot write the buffer; readings wait in memory while there is room; check the storage")
	case err == nil && p.failure != nil:
		p.cfg.Log.Info().Msg("the buffer can be written again")
	}
	p.failure = err
	if err == nil {
		p.committed = counts
	}
	return err
}

// checkpoint adds to the batch the state that must be committed together with its
// readings: the open windows and the children's positions.
func (p *Pipeline) checkpoint(b *buffer.Batch) {
	p.saveWindows(b)
	p.updateLosses()
	p.losses.lastCommit = time.Now()
	idle.Wake(p.cfg.Commits)
	if c := p.children.save(b); !c.Empty() {
		p.uncommitted = append(p.uncommitted, c)
	}
	if p.ram != nil {
		idle.Wake(p.ram.wake)
	}
}

// acknowledgeChildren tells the children that their readings are stored. If the buffer is
// in RAM and not trusted, that waits until the upstreams have confirmed the readings.
// The caller holds the stage lock.
func (p *Pipeline) acknowledgeChildren() {
	for _, c := range p.uncommitted {
		if p.ram.delaysAcks() {
			p.ram.postpone(c)
		} else {
			p.children.parent.Stored(c)
		}
	}
	p.uncommitted = nil
}

// Committed returns the counts as of the last commit, and why the latest attempt
// failed, if it did.
func (p *Pipeline) Committed() (Counts, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.committed, p.failure
}
