package buffer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"testing"

	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// churn keeps a state table at a given size and replaces random entries.
type churn struct {
	*testRing
	keys      [][]byte
	valueSize int
}

func newChurn(r *testRing, size Size, valueSize int) *churn {
	return &churn{testRing: r, keys: make([][]byte, int(size)/(8+valueSize+layoutOverhead)), valueSize: valueSize}
}

func (c *churn) replace(b *Batch, i int) {
	if c.keys[i] != nil {
		b.Delete('s', c.keys[i])
	}
	c.keys[i] = binary.BigEndian.AppendUint64(nil, c.random.Uint64())
	b.Put('s', c.keys[i], make([]byte, c.valueSize))
}

// step fills the table over the first eight rounds, and then replaces n entries.
func (c *churn) step(round, n int) {
	c.Stage(func(b *Batch) {
		for i := round; round < 8 && i < len(c.keys); i += 8 {
			c.replace(b, i)
		}
		for range min(n, len(c.keys)) {
			c.replace(b, c.random.IntN(len(c.keys)))
		}
	})
}

func TestEveryCommitFindsRoom(t *testing.T) {
	const maximal = math.MaxInt
	loads := []struct {
		name                 string
		valueSize, stateSize int
		batches              []int
	}{
		{"tiny", 200, 0, []int{1, 30, 30}},
		{"maximal", 12, 0, []int{maximal}},
		{"large values", reading.MaxValueSize, 0, []int{1, 1, 3, maximal}},
		{"small state", 40, 40, []int{1, 100, maximal}},
		{"large state", reading.MaxValueSize, 1020, []int{1, 10, maximal}},
	}
	for _, size := range []Size{MinSize, MiB, 2 * MiB} {
		for name, overflow := range overflows {
			for _, load := range loads {
				t.Run(fmt.Sprint(size, "/", name, "/", load.name), func(t *testing.T) {
					t.Parallel()
					r := newTestRing(t, Options{MaxSize: size, Overflow: overflow})
					r.layout = sizedLayout(0, load.valueSize)
					dead, live := r.cursor("dead"), r.cursor("live")
					state := newChurn(r, 0, 0)
					if load.stateSize > 0 {
						share := size / 4
						if size < MiB && load.stateSize > 512 {
							share = size / 6
						}
						// The tables have to grow into a ring that is already full.
						state = newChurn(r, share, load.stateSize)
						for dead.Stats().Evicted == 0 {
							r.store(maximal)
							drain(t, live)
						}
					}
					for round := 0; round < 60 || r.stored*uint64(load.valueSize) < 2*uint64(size); round++ {
						state.step(round, []int{1, 4, len(state.keys) / 8}[r.random.IntN(3)])
						r.store(load.batches[r.random.IntN(len(load.batches))])
						drain(t, live)
					}
					if s := live.Stats(); s.Delivered != r.stored || s.Evicted != 0 {
						t.Errorf("of %d readings the live cursor has %+v", r.stored, s)
					}
					if s := dead.Stats(); s.Evicted == 0 || s.Evicted+s.Backlog != r.stored || drain(t, dead) != s.Backlog {
						t.Errorf("of %d readings the dead cursor has %+v", r.stored, s)
					}
				})
			}
		}
	}
}

func TestLargeNotesFindRoom(t *testing.T) {
	for name, overflow := range overflows {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newTestRing(t, Options{MaxSize: MinSize, Overflow: overflow})
			r.layout = sizedLayout(0, 100)
			cursors := []*Cursor{r.cursor("a"), r.cursor("b"), r.cursor("c")}
			r.fill(cursors[0], 50)
			for range 300 {
				check(t, cursors[r.random.IntN(3)].Confirm(0, make([]byte, MaxNoteSize-r.random.IntN(2)*r.random.IntN(MaxNoteSize))))
				r.store(1 + r.random.IntN(100))
			}
		})
	}
}

func TestDeadCursorCostsSlowOneNothing(t *testing.T) {
	for name, overflow := range overflows {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newTestRing(t, Options{MaxSize: MinSize, Overflow: overflow})
			dead, slow, fast := r.cursor("dead"), r.cursor("slow"), r.cursor("fast")
			for round := range 200 {
				r.store(200)
				if drain(t, fast); round%5 == 0 {
					drain(t, slow)
				}
			}
			if dead.Stats().Evicted == 0 || slow.Stats().Evicted != 0 || fast.Stats().Evicted != 0 {
				t.Errorf("dead %+v\nslow %+v\nfast %+v", dead.Stats(), slow.Stats(), fast.Stats())
			}
		})
	}
}

func TestFullRingIsMostlyReadings(t *testing.T) {
	for name, overflow := range overflows {
		for _, batch := range []int{300, math.MaxInt} {
			t.Run(fmt.Sprint(name, "/", min(batch, 1e6)), func(t *testing.T) {
				t.Parallel()
				r := newTestRing(t, Options{MaxSize: 2 * MiB, Overflow: overflow})
				c := r.cursor("dead")
				r.fill(c, batch)
				least := c.Stats().Backlog
				for until := 3 * r.stored; r.stored < until; least = min(least, c.Stats().Backlog) {
					r.store(batch)
				}
				t.Logf("at least %d readings", least)
				if Size(least)*12 < MiB {
					t.Errorf("2 MiB held only %d values of 12 bytes", least)
				}
				first, _ := c.NewReader().Next()
				if (first.Offset == 0) != (overflow == policy.EvictNewest) {
					t.Errorf("the backlog starts at offset %d", first.Offset)
				}
			})
		}
	}
}

func TestDiskPerReading(t *testing.T) {
	for _, batch := range []int{8, 10_000} {
		t.Run(fmt.Sprint(batch, " a commit"), func(t *testing.T) {
			t.Parallel()
			r := newTestRing(t, Options{MaxSize: 2 * MiB})
			for ; r.stored < 100_000; r.now += 10 {
				r.store(batch)
			}
			each := float64(r.Stats().FileSize) / float64(r.stored)
			t.Logf("%.2f bytes a reading", each)
			if each > 18 || r.Stats().Overwritten != 0 {
				t.Errorf("%.2f bytes a reading, want at most 18; %+v", each, r.Stats())
			}
		})
	}
}

func TestFileLevelsOffWhileDelivering(t *testing.T) {
	t.Parallel()
	r := newTestRing(t, Options{MaxSize: 64 * MiB})
	c := r.cursor("live")
	run := func() Size {
		for range 500 {
			r.store(200)
			drain(t, c)
		}
		return r.Stats().FileSize
	}
	early, late := run(), run()
	t.Logf("the file stays at %s", late)
	if late != early || late > MiB {
		t.Errorf("the file went from %s to %s", early, late)
	}
}

func TestOverwrittenWithoutCursor(t *testing.T) {
	for name, overflow := range overflows {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newTestRing(t, Options{MaxSize: MinSize, Overflow: overflow})
			for range 40 {
				r.store(1000)
			}
			lost, c := r.Stats().Overwritten, r.cursor("late")
			if backlog := c.Stats().Backlog; lost == 0 || lost+backlog != r.stored || drain(t, c) != backlog {
				t.Errorf("%d stored, %d overwritten, %d waiting", r.stored, lost, backlog)
			}
		})
	}
}

func TestCongested(t *testing.T) {
	for _, size := range []Size{MinSize, 2 * MiB} {
		t.Run(size.String(), func(t *testing.T) {
			t.Parallel()
			r := newTestRing(t, Options{MaxSize: size})
			r.cursor("dead")
			c := r.cursor("live")
			for !r.Congested() {
				if r.store(200); c.Stats().Evicted > 0 {
					t.Fatal("readings were evicted before the ring was congested")
				}
			}
			if Size(r.stored)*16 < size*2/5 {
				t.Errorf("congested with only %d readings", r.stored)
			}
			if r.reopen(); !r.Congested() {
				t.Error("not congested after a restart")
			}
			if drain(t, r.cursor("live")); r.Congested() {
				t.Error("still congested although one cursor has delivered everything")
			}
		})
	}
}

func TestLayoutsAreRecycled(t *testing.T) {
	t.Parallel()
	r := newTestRing(t, Options{MaxSize: MinSize})
	c, n := r.cursor("a"), 0
	for round := range 30 {
		before := n
		r.stage(1)
		r.Stage(func(b *Batch) {
			for ; ; n++ {
				err := b.Append(reading.Reading{Meter: reading.MeterID(n), Layout: sizedLayout(n, 1), Value: []byte{1}}, Route{})
				if errors.Is(err, ErrLayouts) {
					return
				}
				check(t, err)
			}
		})
		if n-before < 150 {
			t.Fatalf("round %d took only %d new layouts", round, n-before)
		}
		check(t, r.Commit(nil))
		if round%3 == 0 {
			r.reopen()
			c = r.cursor("a")
		}
		reader := c.NewReader()
		reader.Next()
		for i := before; i < n; i++ {
			if e, ok := reader.Next(); !ok || e.Meter != reading.MeterID(i) || e.Layout.Encoding() != sizedLayout(i, 1).Encoding() {
				t.Fatalf("reading %d came back as %+v", i, e)
			}
		}
		check(t, c.Confirm(reader.Offset(), nil))
		check(t, r.Commit(nil))
	}
}
