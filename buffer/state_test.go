package buffer

import (
	"bytes"
	"fmt"
	"math"
	"testing"
)

// Scattered changes leave the pages of a table half empty, until no commit has room
// to copy them, not even one that deletes.
func TestSmallChangingStateNeverStopsCommits(t *testing.T) {
	for _, load := range []struct{ valueSize, changes int }{{16, 40}, {4, 40}} {
		t.Run(fmt.Sprintf("%+v", load), func(t *testing.T) {
			t.Parallel()
			r := newTestRing(t, Options{MaxSize: MinSize})
			live, state := r.cursor("live"), newChurn(r, MinSize*33/100, load.valueSize)
			for round := range 40 {
				state.step(round, load.changes)
				r.store([]int{1, 100, math.MaxInt}[r.random.IntN(3)])
				drain(t, live)
			}
			r.store(0)
			if s := live.Stats(); s.Delivered != r.stored {
				t.Errorf("of %d readings: %+v", r.stored, s)
			}
			r.reopen()
			for _, key := range state.keys {
				if value, ok := r.Ring.stored('s', key); !ok || !bytes.Equal(value, make([]byte, load.valueSize)) {
					t.Fatalf("the entry %x is lost", key)
				}
			}
		})
	}
}
