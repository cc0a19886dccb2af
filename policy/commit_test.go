package policy_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/policy"
)

var boot = time.Unix(1_700_000_000, 0)

func TestAllowance(t *testing.T) {
	a := policy.Allowance{Interval: time.Second, Burst: 3}
	for _, step := range []struct {
		at     time.Duration
		tokens int
	}{{0, 3}, {999 * time.Millisecond, 0}, {time.Second, 1}, {3500 * time.Millisecond, 2}, {4 * time.Second, 1}, {time.Hour, 3}} {
		now, taken := boot.Add(step.at), 0
		for taken < 10 && a.Take(now) {
			taken++
		}
		if want := now.Truncate(time.Second).Add(time.Second); taken != step.tokens || !a.Next().Equal(want) {
			t.Errorf("at %v took %d with the next at %v, want %d and %v", step.at, taken, a.Next(), step.tokens, want)
		}
	}
}

func TestCommitBudgetDue(t *testing.T) {
	const interval = 10 * time.Second
	for _, c := range []struct {
		name    string
		spent   int
		pending policy.Pending
		want    time.Duration
	}{
		{"data after a quiet spell", 0, policy.Pending{Data: boot}, 100 * time.Millisecond},
		{"the last saved commit", 29, policy.Pending{Data: boot}, 100 * time.Millisecond},
		{"data without savings", 30, policy.Pending{Data: boot}, interval},
		{"early commits make no debt", 1000, policy.Pending{Data: boot}, interval},
		{"cursors alone", 0, policy.Pending{Cursors: boot}, interval},
		{"cursors with data", 0, policy.Pending{Data: boot, Cursors: boot}, 100 * time.Millisecond},
		{"a hurry", 30, policy.Pending{Data: boot, Hurry: true}, 10 * time.Millisecond},
		{"too many hurries", 40, policy.Pending{Data: boot, Hurry: true}, time.Second},
		{"a full batch", 1000, policy.Pending{Data: boot, Full: true}, 10 * time.Millisecond},
	} {
		b := policy.NewCommitBudget(interval)
		for range c.spent {
			b.Spend(boot)
		}
		if due, ok := b.Due(c.pending); !ok || due.Sub(boot) != c.want {
			t.Errorf("%s: due after %v (%t), want %v", c.name, due.Sub(boot), ok, c.want)
		}
	}
	for _, idle := range []policy.Pending{{}, {Hurry: true}} {
		if _, ok := policy.NewCommitBudget(interval).Due(idle); ok {
			t.Errorf("a commit is due for %+v", idle)
		}
	}
}

func TestCommitBudgetOverAnHour(t *testing.T) {
	for _, c := range []struct {
		interval, wait time.Duration
		hurry          bool
		most           int
	}{
		{10 * time.Second, 10 * time.Second, false, 360 + 30},
		{10 * time.Second, time.Second, true, 360 + 30 + 3600 + 10},
		{20 * time.Millisecond, 20 * time.Millisecond, false, 180_000},
	} {
		b, commits := policy.NewCommitBudget(c.interval), 0
		for now := boot; ; commits++ {
			due, _ := b.Due(policy.Pending{Data: now, Hurry: c.hurry})
			if due.Sub(now) > c.wait {
				t.Fatalf("%+v: a reading waits %v", c, due.Sub(now))
			}
			if due.After(now) {
				now = due
			}
			if now.Sub(boot) > time.Hour {
				break
			}
			b.Spend(now)
		}
		if commits > c.most {
			t.Errorf("%+v: %d commits", c, commits)
		}
	}
}

func ExampleCommitBudget() {
	budget := policy.NewCommitBudget(10 * time.Second)
	now := time.Unix(1_700_000_000, 0)
	// A reading arrives right after every commit.
	for n := 1; n <= 32; n++ {
		due, _ := budget.Due(policy.Pending{Data: now})
		if n == 1 || n == 32 {
			fmt.Printf("commit %d waits %v\n", n, due.Sub(now))
		}
		now = due
		budget.Spend(now)
	}
	// Output:
	// commit 1 waits 100ms
	// commit 32 waits 10s
}
