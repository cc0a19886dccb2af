// Package policy makes the concentrator's decisions: which readings to keep, when to
// commit them, and which to evict when the buffer is full. It does no I/O, and the
// caller passes in the time.
package policy

import "time"

// Overflow says which undelivered readings a full buffer evicts.
type Overflow uint8

const (
	// EvictOldest keeps the latest readings.
	EvictOldest Overflow = iota
	// EvictNewest keeps the readings from the start of an outage.
	EvictNewest
)

// Pending describes what is waiting to be committed. The zero value means nothing is.
// It is plumbing between the buffer and CommitBudget.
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
	// linger is how long a commit is delayed, so that it covers a whole burst.
	linger = 100 * time.Millisecond
	// commitBurst is how many commits an idle node can make in quick succession.
	commitBurst = 30
	// hurryInterval and hurryBurst limit the early commits that Pending.Hurry asks for.
	hurryInterval = time.Second
	hurryBurst    = 10
	// minCommitGap is the least time between commits that are early or of a full batch.
	minCommitGap = 10 * time.Millisecond
)

// CommitBudget limits the rate of commits, because each one wears flash. It is a token
// bucket that gains one commit per interval. A burst after an idle period is committed
// at once, while steady traffic is committed once per interval.
//
// It is exported as plumbing for the daemon's commit loop.
type CommitBudget struct {
	ordinary, hurried Allowance
	last              time.Time
}

// NewCommitBudget returns a budget that allows one commit per interval. Its bucket
// starts full.
func NewCommitBudget(interval time.Duration) *CommitBudget {
	return &CommitBudget{
		ordinary: Allowance{Interval: interval, Burst: commitBurst},
		hurried:  Allowance{Interval: hurryInterval, Burst: hurryBurst},
	}
}

// Due returns when to commit, or false if there is nothing to commit.
func (b *CommitBudget) Due(p Pending) (time.Time, bool) {
	var due time.Time
	switch {
	case p.Full:
		return b.last.Add(minCommitGap), true
	case !p.Data.IsZero():
		due = latest(p.Data.Add(min(linger, b.ordinary.Interval)), b.ordinary.Next())
	case !p.Cursors.IsZero():
		// Cursors wait a whole interval, in case a commit of readings saves them anyway.
		due = latest(p.Cursors.Add(b.ordinary.Interval), b.ordinary.Next())
	default:
		return time.Time{}, false
	}
	if early := latest(b.last.Add(minCommitGap), b.hurried.Next()); p.Hurry && early.Before(due) {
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

// Allowance is a token bucket that gains one token per Interval and holds up to Burst
// of them. It starts full. It is exported as plumbing for the daemon's rate limits.
type Allowance struct {
	Interval time.Duration
	Burst    int
	// fullAt is when the bucket will be full again.
	fullAt time.Time
}

// Next returns the earliest time at which Take succeeds.
func (a *Allowance) Next() time.Time {
	if a.fullAt.IsZero() {
		return a.fullAt
	}
	return a.fullAt.Add(-time.Duration(a.Burst-1) * a.Interval)
}

// Take takes a token if there is one.
func (a *Allowance) Take(now time.Time) bool {
	if now.Before(a.Next()) {
		return false
	}
	a.fullAt = latest(a.fullAt, now).Add(a.Interval)
	return true
}
