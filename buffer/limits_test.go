package buffer

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"testing"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/policy"
)

func TestLoweredLimitShrinksTheFile(t *testing.T) {
	for name, overflow := range overflows {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newTestRing(t, Options{MaxSize: 4 * MiB, Overflow: overflow})
			dead, live := r.cursor("dead"), r.cursor("live")
			r.Stage(func(b *Batch) { b.Put('s', []byte("key"), []byte("value")) })
			r.fill(dead, math.MaxInt)
			drain(t, live)
			r.store(500)
			before, stream := dead.Stats().Backlog, dead.Stream()
			check(t, r.Close())

			var events []Event
			r.open(Options{MaxSize: MinSize, Overflow: overflow, Report: func(e Event) { events = append(events, e) }})
			dead, live = r.cursor("dead"), r.cursor("live")
			s := dead.Stats()
			if len(events) != 1 || events[0].Kind != Shrunk || events[0].Readings != s.Evicted || r.Stats().FileSize > MinSize {
				t.Fatalf("%+v, %+v", events, r.Stats())
			}
			first, _ := dead.NewReader().Next()
			if s.Backlog < 5000 || s.Evicted+s.Backlog != before || (first.Offset == 0) != (overflow == policy.EvictNewest) || dead.Stream() != stream {
				t.Errorf("of %d readings, from offset %d: %+v", before, first.Offset, s)
			}
			r.Stage(func(b *Batch) {
				if value, _ := b.Get('s', []byte("key")); string(value) != "value" {
					t.Error("the state is gone")
				}
			})
			if drain(t, dead) != s.Backlog || drain(t, live) != 500 || dead.Stats().Damaged != 0 {
				t.Errorf("dead %+v, live %+v", dead.Stats(), live.Stats())
			}
			for range 50 {
				r.store(1000)
			}
		})
	}
}

func TestLoweredLimitShedsState(t *testing.T) {
	t.Parallel()
	r := newTestRing(t, Options{MaxSize: 4 * MiB})
	state := newChurn(r, MiB, 1000)
	for round := range 8 {
		state.step(round, 0)
		r.store(100)
	}
	check(t, r.Close())
	r.open(Options{MaxSize: MinSize})
	if r.store(100); drain(t, r.cursor("a")) < 100 {
		t.Error("the ring takes no readings")
	}
}

func TestStateThatCanNeverFitCostsNoReadings(t *testing.T) {
	t.Parallel()
	var events []Event
	r := newTestRing(t, Options{MaxSize: MinSize, Report: func(e Event) { events = append(events, e) }})
	c := r.cursor("a")
	r.Stage(func(b *Batch) { b.Put('s', []byte("0"), []byte("old")) })
	r.store(1000)
	r.Stage(func(b *Batch) {
		for i := range 10 {
			b.Put('s', fmt.Append(nil, i), make([]byte, boltfile.MaxPayloadSize))
		}
		b.Put('c', []byte("small"), []byte("kept"))
	})
	r.store(1000)
	r.store(1000)
	r.Stage(func(b *Batch) {
		small, _ := b.Get('c', []byte("small"))
		if old, _ := b.Get('s', []byte("0")); string(old) == "old" || string(small) != "kept" {
			t.Errorf("the entries are %q and %q", old, small)
		}
	})
	if len(events) != 1 || events[0].Kind != Discarded || drain(t, c) != 3000 {
		t.Errorf("%+v, %+v", events, c.Stats())
	}
}

// The kernel's cache keeps a commit whose last sync has failed. This makes one
// directly in bbolt, without the ring knowing.
func TestCommitThatFailedIsUndone(t *testing.T) {
	r := newTestRing(t, Options{MaxSize: MinSize})
	r.store(100)
	before := r.metaPages
	check(t, boltfile.Transact(r.db, nil, func(w *boltfile.Writer) error { return w.Put('s', []byte("key"), []byte("unsafe")) }))
	r.closeBoltLocked()
	check(t, r.reopenLocked())
	if after, err := boltfile.ReadMetaPages(r.file); err != nil || after != before {
		t.Errorf("the meta pages are not as they were: %v", err)
	}
	r.store(100)
	r.reopen()
	if _, ok := r.Ring.stored('s', []byte("key")); ok || drain(t, r.cursor("a")) != 200 || r.Stats().Repairs != 0 {
		t.Errorf("%+v", r.Stats())
	}
}

func TestRewind(t *testing.T) {
	t.Parallel()
	r := newTestRing(t, Options{MaxSize: MinSize})
	c := r.cursor("a")
	r.Stage(func(b *Batch) {
		check(t, b.Append(r.next(), Route{Skip: c.Audience()}))
		check(t, b.Append(r.next(), Route{Housekeeping: true}))
	})
	r.store(999)
	drain(t, c)
	for _, step := range []struct {
		to       Offset
		readings uint64
	}{{2000, 0}, {990, 10}, {400, 590}, {0, 399}} {
		if n, err := c.Rewind(step.to); err != nil || n != step.readings || c.Stats().Confirmed != min(step.to, 1000) {
			t.Fatalf("rewinding to %d gave %d, %v and %+v", step.to, n, err, c.Stats())
		}
	}
	r.store(1000)
	r.reopen()
	if c = r.cursor("a"); c.Stats().Backlog != 1999 || drain(t, c) != 2000 {
		t.Fatalf("%+v", c.Stats())
	}

	for range 20 {
		r.store(1000)
		drain(t, c)
	}
	n, err := c.Rewind(0)
	check(t, err)
	if r.store(1000); n == 0 || n >= 22_000 || drain(t, c) != n+1000 || c.Stats().Damaged+c.Stats().Evicted != 0 {
		t.Errorf("went back %d readings: %+v", n, c.Stats())
	}
}

func TestNewFileTakesTheGivenIdentity(t *testing.T) {
	r := newTestRing(t, Options{MaxSize: MinSize, Identity: 7})
	check(t, r.Close())
	if r.open(Options{MaxSize: MinSize, Identity: 8}); r.Identity() != 7 {
		t.Errorf("the identity is %d", r.Identity())
	}
}

func TestExamineChangesNothing(t *testing.T) {
	t.Parallel()
	s := newSample(t, 5000)
	file := bytes.Clone(s.file)
	clear(file[s.nodes(t, boltfile.TableBlocks)[5].At:][:pageSize])
	path := writeSample(t, fastDir(t), file)
	r, findings, err := Examine(path, nil)
	check(t, err)
	var waiting, delivered uint64
	check(t, r.Readings(func(_ Entry, waits bool) bool {
		if waits {
			waiting++
		} else {
			delivered++
		}
		return true
	}))
	if findings.Damage == nil || findings.Damage.Readings+waiting != 5000 || delivered != sampleConfirmed || r.Commit(nil) == nil {
		t.Fatalf("%+v; %d readings wait and %d are delivered", findings.Damage, waiting, delivered)
	}
	check(t, errors.Join(r.SaveAs(path+".saved"), r.Close()))
	after, err1 := os.ReadFile(path)
	saved, err2 := os.ReadFile(path + ".saved")
	check(t, errors.Join(err1, err2))
	if o := s.try(t, fastDir(t), "saved", saved); !bytes.Equal(after, file) || !o.whole || o.lost != int(findings.Damage.Readings) || o.entriesLost+len(o.events) != 0 {
		t.Errorf("%+v", o)
	}
}
