package forward

import (
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

func second(n int) time.Time { return time.Unix(int64(1e9+n), 0) }

func TestSettleQueue(t *testing.T) {
	t.Parallel()
	// The send at second n is of everything before offset n.
	for name, c := range map[string]struct {
		neighbourCached      bool
		sends                []int
		now                  int
		settled, confirmable buffer.Offset
	}{
		"too soon":                {false, []int{1, 2}, 4, 0, 0},
		"partly settled":          {false, []int{1, 2, 3}, 6, 2, 2},
		"silence proves nothing":  {true, []int{1, 2}, 1000, 2, 0},
		"probes not yet over":     {true, []int{1, 46, 54}, 1000, 54, 0},
		"neighbour still trusted": {true, []int{1, 45, 60}, 1000, 60, 0},
		"keepalive not settled":   {true, []int{1, 46, 55}, 58, 46, 0},
		"neighbour answered":      {true, []int{1, 2, 46, 55}, 59, 55, 1},
	} {
		q := settleQueue{settle: defaultSettle, neighbourCached: c.neighbourCached}
		for _, n := range c.sends {
			q.add(sendMark{at: second(n), before: buffer.Offset(n)})
		}
		if settled, confirmable := q.advance(second(c.now)); settled.before != c.settled || confirmable.before != c.confirmable {
			t.Errorf("%s: settled %d and confirmable %d, want %d and %d", name, settled.before, confirmable.before, c.settled, c.confirmable)
		}
	}
}

// The packet after the probes draws its error 3 s later, whatever settle says.
func TestShortSettleDoesNotShortenTheNeighbourWindow(t *testing.T) {
	t.Parallel()
	q := settleQueue{settle: time.Second, neighbourCached: true}
	for _, n := range []int{1, 46, 55} {
		q.add(sendMark{at: second(n), before: buffer.Offset(n)})
	}
	if settled, confirmable := q.advance(second(57)); settled.before != 55 || confirmable.before != 0 {
		t.Fatalf("settled %d and confirmable %d before an error could come", settled.before, confirmable.before)
	}
	if _, confirmable := q.advance(q.due()); confirmable.before != 1 || !q.due().IsZero() {
		t.Errorf("confirmable %d afterwards, and more is due at %s", confirmable.before, q.due())
	}
}

func TestSettleQueueUnderSteadyTraffic(t *testing.T) {
	t.Parallel()
	const window = buffer.Offset((defaultSettle + neighbourProbes + neighbourReachable) / time.Millisecond)
	q := settleQueue{settle: defaultSettle, neighbourCached: true}
	var confirmed buffer.Offset
	for n := range buffer.Offset(200000) {
		now := second(0).Add(time.Duration(n) * time.Millisecond)
		q.add(sendMark{at: now, before: n})
		if !now.Before(q.due()) {
			_, confirmable := q.advance(now)
			confirmed = max(confirmed, confirmable.before)
		}
		if confirmed > 0 && n-confirmed < window || n-confirmed > window+1000 || len(q.marks) > 250 {
			t.Fatalf("at %d ms, %d is confirmed and the queue has %d marks", n, confirmed, len(q.marks))
		}
	}
}
