package buffer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

func TestIdleCommitWritesNothing(t *testing.T) {
	r := newTestRing(t, Options{MaxSize: MinSize})
	c := r.cursor("a")
	r.store(10)
	check(t, c.Confirm(10, []byte("note")))
	check(t, r.Commit(nil))
	before, err := os.ReadFile(r.path)
	check(t, err)

	check(t, c.Confirm(10, []byte("note")))
	check(t, r.Commit(func(b *Batch) {
		b.Touch()
		b.Put('a', []byte("passing"), nil)
		b.Delete('a', []byte("passing"))
	}))
	after, err := os.ReadFile(r.path)
	check(t, err)
	if !bytes.Equal(before, after) || r.Stats().Commits != 2 || r.Pending() != (policy.Pending{}) {
		t.Errorf("an idle ring has %+v and %+v", r.Stats(), r.Pending())
	}
}

func TestPending(t *testing.T) {
	r := newTestRing(t, Options{MaxSize: MinSize})
	expect := func(data, cursors, full, hurry bool) {
		t.Helper()
		p := r.Pending()
		if p.Data.IsZero() == data || p.Cursors.IsZero() == cursors || p.Full != full || p.Hurry != hurry {
			t.Errorf("pending is %+v", p)
		}
		select {
		case <-r.Changed():
		default:
			t.Error("no signal of the change")
		}
	}
	c := r.cursor("a")
	expect(false, true, false, false)
	r.stage(1)
	expect(true, true, false, false)
	r.stage(math.MaxInt)
	expect(true, true, true, false)
	r.Stage(func(b *Batch) {
		if err := b.Append(r.next(), Route{}); !errors.Is(err, ErrBusy) {
			t.Errorf("a full batch gave %v", err)
		}
		if err := b.Append(reading.Reading{Layout: r.layout}, Route{}); err == nil || errors.Is(err, ErrBusy) {
			t.Errorf("a value of the wrong size gave %v", err)
		}
		b.Hurry()
	})
	expect(true, true, true, true)
	check(t, r.Commit(nil))
	drain(t, c)
	expect(false, true, false, false)
}

func TestArrivedAndUrgent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newTestRing(t, Options{MaxSize: MinSize})
		c := r.cursor("a")
		expect := func(want ...time.Time) {
			t.Helper()
			reader := c.NewReader()
			for i, at := range want {
				if e, ok := reader.Next(); !ok || !e.Arrived.Equal(at) {
					t.Errorf("reading %d arrived at %v, want %v", i, e.Arrived, at)
				}
			}
		}
		first := time.Now()
		r.stage(1)
		time.Sleep(time.Second)
		r.store(1)
		r.Stage((*Batch).Urgent)
		r.store(1)
		time.Sleep(time.Second)
		r.store(1)
		expect(first, first, time.Time{}, time.Now())
		if oldest, ok := c.Oldest(); !ok || oldest.Unix != r.now {
			t.Errorf("the oldest reading is from %v", oldest)
		}

		for range 100 {
			r.store(1)
		}
		expect(time.Time{})
		drain(t, c)
		r.store(1)
		expect(time.Now())
		r.reopen()
		c = r.cursor("a")
		expect(time.Time{})
	})
}

// flip closes the ring, changes the last byte of every copy of a record in the
// file, and opens the ring again.
func (r *testRing) flip(table boltfile.Table, key []byte) error {
	r.t.Helper()
	var record []byte
	check(r.t, r.view(func(c boltfile.Contents) { _, record = c.Cursor(table).Floor(key) }))
	check(r.t, r.Close())
	file, err := os.ReadFile(r.path)
	check(r.t, err)
	flipped := bytes.Clone(record)
	flipped[len(flipped)-1] ^= 0x10
	check(r.t, os.WriteFile(r.path, bytes.ReplaceAll(file, record, flipped), 0o600))
	ring, err := Open(r.path, r.options)
	if err == nil {
		r.Ring = ring
	}
	return err
}

func TestDamagedBlockLosesOnlyItself(t *testing.T) {
	for name, index := range map[string]int{"first": 0, "middle": 3, "last": 8} {
		t.Run(name, func(t *testing.T) {
			r := newTestRing(t, Options{MaxSize: MinSize})
			r.cursor("a")
			r.store(1000)
			var starts []uint64
			check(t, r.view(func(tx boltfile.Contents) {
				boltfile.TableBlocks.Each(tx, func(key, _ []byte) { starts = append(starts, binary.BigEndian.Uint64(key)) })
			}))
			starts = append(starts, r.stored)
			from, to := starts[index], starts[index+1]
			check(t, r.flip(boltfile.TableBlocks, position(from).key()))

			c := r.cursor("a")
			reader := c.NewReader()
			for i := range r.stored {
				if i >= from && i < to {
					continue
				}
				if e, ok := reader.Next(); !ok || e.Offset != Offset(i) {
					t.Fatalf("got offset %d, want %d", e.Offset, i)
				}
			}
			drain(t, c)
			r.store(5)
			drain(t, c)
			if s := c.Stats(); s.Damaged != to-from || s.Delivered != r.stored-s.Damaged || s.Backlog+s.Evicted != 0 {
				t.Errorf("with %d of %d readings damaged: %+v", to-from, r.stored, s)
			}
		})
	}
}

func TestLayoutAndLabelSurviveThroughTheirCopies(t *testing.T) {
	for _, table := range []boltfile.Table{boltfile.TableLayouts, boltfile.TableLayoutsCopy} {
		r := newTestRing(t, Options{MaxSize: MinSize})
		r.store(10)
		identity := r.Identity()
		check(t, r.flip(table, layoutNumber(1).key()))
		check(t, r.flip(table, keyLabel))
		c := r.cursor("a")
		if e, ok := c.NewReader().Next(); !ok || e.Layout.Encoding() != r.layout.Encoding() || drain(t, c) != 10 || r.Identity() != identity {
			t.Errorf("with table %c damaged, read %+v", table, e)
		}
	}
}

func TestOpenRefuses(t *testing.T) {
	options := Options{MaxSize: MinSize}
	expect := func(t *testing.T, err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	t.Run("a file in use", func(t *testing.T) {
		t.Parallel()
		_, err := Open(newTestRing(t, options).path, options)
		expect(t, err, ErrLocked)
	})
	t.Run("a newer format", func(t *testing.T) {
		r := newTestRing(t, options)
		check(t, r.update(MinSize, func(w *boltfile.Writer) error {
			return w.Put(boltfile.TableLayouts, keyLabel, []byte{formatVersion + 1})
		}))
		check(t, r.Close())
		_, err := Open(r.path, options)
		expect(t, err, ErrNewerFormat)
	})
	t.Run("another kind of file", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "notes.txt")
		check(t, os.WriteFile(path, bytes.Repeat([]byte("text"), 10_000), 0o600))
		_, err := Open(path, options)
		expect(t, err, boltfile.ErrForeign)
	})
	t.Run("too small a size", func(t *testing.T) {
		if _, err := Open(filepath.Join(t.TempDir(), "buffer.db"), Options{MaxSize: MinSize - 1}); err == nil {
			t.Error("no error")
		}
	})
}

func TestOpenTakesAnEmptyFileAndAHugeLimit(t *testing.T) {
	r := newTestRing(t, Options{MaxSize: MinSize})
	check(t, r.Close())
	check(t, os.Truncate(r.path, 0))
	r.open(Options{MaxSize: 4*GiB + 64*KiB})
	r.store(20_000)
	if n := drain(t, r.cursor("a")); n != 20_000 {
		t.Errorf("read %d readings", n)
	}
}

func TestConcurrentUse(t *testing.T) {
	const writers, each = 2, 15_000
	for name, overflow := range overflows {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newTestRing(t, Options{MaxSize: MinSize, Overflow: overflow})
			dead, cursors := r.cursor("dead"), []*Cursor{r.cursor("a"), r.cursor("b")}
			var writing, consuming sync.WaitGroup
			for w := range uint32(writers) {
				writing.Go(func() { writeNumbered(t, r.Ring, w, each) })
			}
			written := make(chan struct{})
			for _, c := range cursors {
				consuming.Go(func() { readNumbered(t, c, written) })
			}
			writing.Wait()
			check(t, r.Commit(nil))
			close(written)
			consuming.Wait()
			drain(t, dead)
			for _, c := range append(cursors, dead) {
				if s := c.Stats(); s.Delivered+s.Evicted != writers*each || s.Backlog+s.Damaged != 0 {
					t.Errorf("%s has %+v", c.Name(), s)
				}
			}
		})
	}
}

// writeNumbered stores n readings whose time and value are their number.
func writeNumbered(t *testing.T, r *Ring, meter, n uint32) {
	layout := sizedLayout(int(meter), 12)
	for i := range n {
		var err error
		value := binary.BigEndian.AppendUint32(make([]byte, 8, 12), i)
		r.Stage(func(b *Batch) {
			err = b.Append(reading.Reading{Meter: reading.MeterID(meter), Time: reading.Time{Unix: i}, Layout: layout, Value: value}, Route{})
			b.Put('p', []byte{byte(meter)}, value)
		})
		if i%100 == 0 {
			err = errors.Join(err, r.Commit(nil))
		}
		if err != nil {
			t.Error(err)
			return
		}
	}
}

func readNumbered(t *testing.T, c *Cursor, written <-chan struct{}) {
	next := map[reading.MeterID]uint32{}
	reader := c.NewReader()
	for last := false; !last; {
		select {
		case <-c.Ready():
		case <-written:
			last = true
		}
		for e, ok := reader.Next(); ok; e, ok = reader.Next() {
			if e.Time.Unix < next[e.Meter] || binary.BigEndian.Uint32(e.Value[8:]) != e.Time.Unix {
				t.Errorf("read %+v when %d was due", e, next[e.Meter])
				return
			}
			next[e.Meter] = e.Time.Unix + 1
		}
		if err := errors.Join(reader.Err(), c.Confirm(reader.Offset(), nil)); err != nil {
			t.Error(err)
		}
	}
}

func TestOnlyBlocksAllocate(t *testing.T) {
	const perBlock, runs = 100, 50
	r := newTestRing(t, Options{MaxSize: 2 * MiB})
	c := r.cursor("a")
	// AllocsPerRun rounds down, so an allocation for each reading shows as one.
	if n := testing.AllocsPerRun(perBlock*runs, func() { r.now++; r.Stage(func(b *Batch) { _ = b.Append(r.next(), Route{}) }) }); n != 0 {
		t.Errorf("Append allocates %v times", n)
	}
	check(t, r.Commit(nil))
	reader := c.NewReader()
	if n := testing.AllocsPerRun(perBlock*runs, func() { reader.Next() }); n != 0 || reader.Offset() != perBlock*runs+1 {
		t.Errorf("Next allocates %v times, and reached offset %d", n, reader.Offset())
	}
}

func TestSizeString(t *testing.T) {
	for size, want := range map[Size]string{0: "0B", 1023: "1023B", 256 * KiB: "256KiB", 1536 * KiB: "1.5MiB", 4 * GiB: "4GiB"} {
		if got := size.String(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
