package buffer

import (
	"fmt"
	"math"
	"os"
	"testing"
)

// written returns how many bytes the process has passed to write calls.
func written(b *testing.B) (n int64) {
	text, err := os.ReadFile("/proc/self/io")
	if err != nil {
		b.Skipf("this system does not count writes: %v", err)
	}
	_, err = fmt.Sscanf(string(text), "rchar: %d\nwchar: %d", new(int64), &n)
	check(b, err)
	return n
}

// BenchmarkWear reports the bytes written for a commit of eight readings,
// evictions included. Give it -benchtime 8640x for a day's worth.
func BenchmarkWear(b *testing.B) {
	for _, c := range []struct {
		name                 string
		overflow             string
		full, live, hasState bool
	}{
		{name: "fresh", live: true},
		{name: "wrapped", full: true},
		{name: "wrapped-newest", overflow: "newest", full: true},
		{name: "drained", full: true, live: true},
		{name: "wrapped-with-state", full: true, hasState: true},
	} {
		b.Run(c.name, func(b *testing.B) {
			r := newTestRing(b, Options{MaxSize: 64 * MiB, Overflow: overflows[c.overflow]})
			cursor := r.cursor("a")
			check(b, cursor.Confirm(0, make([]byte, 512)))
			if c.full {
				r.fill(cursor, math.MaxInt)
				// Use up the room that the large commits needed.
				for evicted := cursor.Stats().Evicted; cursor.Stats().Evicted == evicted; {
					r.store(1000)
				}
			}
			state := newChurn(r, 0, 0)
			if c.hasState {
				state = newChurn(r, 80*KiB, 40)
				for round := range 8 {
					state.step(round, 0)
				}
				r.store(8)
			}
			before := written(b)
			for b.Loop() {
				if c.live {
					drain(b, cursor)
				}
				if c.hasState {
					r.Stage(func(batch *Batch) { batch.Put('s', state.keys[r.random.IntN(len(state.keys))], make([]byte, 40)) })
				}
				r.now += 10
				r.store(8)
			}
			b.ReportMetric(float64(written(b)-before)/float64(b.N), "B/commit")
		})
	}
}
