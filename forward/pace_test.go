package forward

import (
	"testing"
	"time"
)

func TestPacerKeepsTheRate(t *testing.T) {
	t.Parallel()
	for _, rate := range []Rate{100, 4096, 1 << 20} {
		p := pacer{rate: rate}
		for _, start := range []time.Time{second(0), second(3600)} { // The idle hour earns nothing.
			var sent Rate
			for now := start; now.Sub(start) < 10*time.Second; {
				if ready := p.ready(now); !ready.IsZero() {
					now = ready.Add(time.Millisecond) // Timers are late.
					continue
				}
				p.spend(now, 100)
				sent += 100
			}
			if sent < 10*rate-100 || sent > 10*rate+rate/20+100 {
				t.Errorf("sent %d bytes in 10 s at %d a second", sent, rate)
			}
		}
	}
	var unlimited pacer
	unlimited.spend(second(0), 1<<30)
	if !unlimited.ready(second(0)).IsZero() {
		t.Error("an unlimited pacer waits")
	}
}

func TestBackoffDoublesUpToItsLimit(t *testing.T) {
	t.Parallel()
	var b backoff
	for i := range 100 {
		ceiling := min(firstBackoff<<min(i, 10), maxBackoff)
		if d := b.next(); d < ceiling/2 || d > ceiling {
			t.Fatalf("pause %d is %s", i, d)
		}
	}
}
