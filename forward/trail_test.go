package forward

import (
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

func second(n int) time.Time { return time.Unix(int64(1e9+n), 0) }

func TestTrail(t *testing.T) {
	t.Parallel()
	// The send at second n is of everything before offset n.
	for name, c := range map[string]struct {
		wary            bool
		sends           []int
		now             int
		likely, certain buffer.Offset
	}{
		"too soon":                {false, []int{1, 2}, 4, 0, 0},
		"partly settled":          {false, []int{1, 2, 3}, 6, 2, 2},
		"silence proves nothing":  {true, []int{1, 2}, 1000, 2, 0},
		"probes not yet over":     {true, []int{1, 46, 54}, 1000, 54, 0},
		"neighbour still trusted": {true, []int{1, 45, 60}, 1000, 60, 0},
		"witness not settled":     {true, []int{1, 46, 55}, 58, 46, 0},
		"neighbour answered":      {true, []int{1, 2, 46, 55}, 59, 55, 1},
	} {
		tr := trail{settle: defaultSettle, wary: c.wary}
		for _, n := range c.sends {
			tr.add(footprint{at: second(n), before: buffer.Offset(n)})
		}
		if likely, certain := tr.advance(second(c.now)); likely.before != c.likely || certain.before != c.certain {
			t.Errorf("%s: likely %d and certain %d, want %d and %d", name, likely.before, certain.before, c.likely, c.certain)
		}
	}
}

// The packet after the probes draws its error 3 s later, whatever settle says.
func TestShortSettleDoesNotShortenTheNeighbourWindow(t *testing.T) {
	t.Parallel()
	tr := trail{settle: time.Second, wary: true}
	for _, n := range []int{1, 46, 55} {
		tr.add(footprint{at: second(n), before: buffer.Offset(n)})
	}
	if likely, certain := tr.advance(second(57)); likely.before != 55 || certain.before != 0 {
		t.Fatalf("likely %d and certain %d before an error could come", likely.before, certain.before)
	}
	if _, certain := tr.advance(tr.due()); certain.before != 1 || !tr.due().IsZero() {
		t.Errorf("certain %d afterwards, and more is due at %s", certain.before, tr.due())
	}
}

func TestTrailUnderSteadyTraffic(t *testing.T) {
	t.Parallel()
	const window = buffer.Offset((defaultSettle + neighbourProbes + neighbourTrust) / time.Millisecond)
	tr := trail{settle: defaultSettle, wary: true}
	var confirmed buffer.Offset
	for n := range buffer.Offset(200000) {
		now := second(0).Add(time.Duration(n) * time.Millisecond)
		if tr.add(footprint{at: now, before: n}); !now.Before(tr.due()) {
			_, certain := tr.advance(now)
			confirmed = max(confirmed, certain.before)
		}
		if confirmed > 0 && n-confirmed < window || n-confirmed > window+1000 || len(tr.prints) > 250 {
			t.Fatalf("at %d ms, %d is confirmed and the trail has %d footprints", n, confirmed, len(tr.prints))
		}
	}
}
