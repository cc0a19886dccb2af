// Package policy makes the concentrator's decisions: which readings to admit,
// when to commit them, and what to give up when the buffer is full. It does no
// I/O and is told the time.
package policy

import "time"

// Overflow says which undelivered readings a full buffer gives up.
type Overflow uint8

const (
	// EvictOldest keeps the latest readings.
	EvictOldest Overflow = iota
	// EvictNewest keeps the readings from the start of an outage.
	EvictNewest
)

// Pending describes what waits to be committed. The zero value is nothing.
type Pending struct {
	// Data is when the oldest uncommitted reading or state was staged.
	Data time.Time
	// Cursors is when a cursor first moved after the last commit.
	Cursors time.Time
	// Full says that the batch is large enough to be worth a commit of its own.
	Full bool
	// Hurry says that an urgent reading or a child is waiting.
	Hurry bool
}

const (
	// linger gathers a burst into one commit.
	linger = 100 * time.Millisecond
	// savedCommits is how many commits a quiet node can save up.
	savedCommits = 30
	// hurryInterval and savedHurries cap the commits that are made early.
	hurryInterval = time.Second
	savedHurries  = 10
	// fullGap caps the commits of full batches, which are worth their wear.
	fullGap = 10 * time.Millisecond
)

// CommitBudget rations commits, because each one wears flash. A node earns one
// per interval and saves up a few, so a burst after a quiet spell is committed
// at once while steady traffic stays within the budget.
type CommitBudget struct {
	ordinary, hurried Allowance
	last              time.Time
}

// NewCommitBudget returns a budget that earns one commit per interval and has
// its savings in full.
func NewCommitBudget(interval time.Duration) *CommitBudget {
	return &CommitBudget{
		ordinary: Allowance{Interval: interval, Burst: savedCommits},
		hurried:  Allowance{Interval: hurryInterval, Burst: savedHurries},
	}
}

// Due returns when to commit, or false if there is nothing to commit.
func (b *CommitBudget) Due(p Pending) (time.Time, bool) {
	var due time.Time
	switch {
	case p.Full:
		return b.last.Add(fullGap), true
	case !p.Data.IsZero():
		due = latest(p.Data.Add(min(linger, b.ordinary.Interval)), b.ordinary.Next())
	case !p.Cursors.IsZero():
		// Cursors wait a whole interval for a commit that they can ride along with.
		due = latest(p.Cursors.Add(b.ordinary.Interval), b.ordinary.Next())
	default:
		return time.Time{}, false
	}
	if early := latest(b.last.Add(fullGap), b.hurried.Next()); p.Hurry && early.Before(due) {
		due = early
	}
	return due, true
}

// Spend records a commit.
func (b *CommitBudget) Spend(now time.Time) {
	b.last = now
	if !b.ordinary.Take(now) {
		b.hurried.Take(now)
	}
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// Allowance is a token bucket that earns one token per Interval and holds Burst
// of them. It starts full.
type Allowance struct {
	Interval time.Duration
	Burst    int
	// paid is when everything taken so far will have been earned.
	paid time.Time
}

// Next returns the earliest time at which Take succeeds.
func (a *Allowance) Next() time.Time {
	if a.paid.IsZero() {
		return a.paid
	}
	return a.paid.Add(-time.Duration(a.Burst-1) * a.Interval)
}

// Take takes a token if there is one.
func (a *Allowance) Take(now time.Time) bool {
	if now.Before(a.Next()) {
		return false
	}
	a.paid = latest(a.paid, now).Add(a.Interval)
	return true
}
