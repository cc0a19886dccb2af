package buffer

import (
	"flag"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

func TestMain(m *testing.M) {
	// These are defaults: the command line is parsed later.
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "40", "rapid.steps": "60", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

var overflows = map[string]policy.Overflow{"oldest": policy.EvictOldest, "newest": policy.EvictNewest}

// failer is what testing.TB and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func check(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// fastDir prefers memory, where thousands of synced commits take no time.
func fastDir(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "buffer-test-") //nolint:usetesting // TempDir cannot choose the filesystem.
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	return dir
}

// sizedLayout returns the nth layout whose values have the given size.
func sizedLayout(n, size int) *reading.Layout {
	field := reading.Field{Key: reading.Key{Enterprise: reading.Enterprise(1 + n), ID: 100}, Length: uint16(size)}
	l, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{field})
	if err != nil {
		panic(err)
	}
	return l
}

// testRing is a ring with a source of random readings from 1,000 meters.
type testRing struct {
	*Ring
	t      testing.TB
	path   string
	random *rand.Rand
	layout *reading.Layout
	now    uint32
	value  [reading.MaxValueSize]byte
	// stored counts the readings that Append took.
	stored uint64
}

func newTestRing(t testing.TB, options Options) *testRing {
	r := &testRing{t: t, path: filepath.Join(fastDir(t), "buffer.db"), random: rand.New(rand.NewPCG(1, 2)), layout: sizedLayout(0, 12), now: 1_700_000_000}
	r.open(options)
	t.Cleanup(func() { check(t, r.Close()) })
	return r
}

func (r *testRing) open(options Options) {
	r.t.Helper()
	ring, err := Open(r.path, options)
	check(r.t, err)
	r.Ring = ring
}

func (r *testRing) reopen() {
	r.t.Helper()
	check(r.t, r.Close())
	r.open(r.options)
}

func (r *testRing) cursor(name string) *Cursor {
	r.t.Helper()
	c, err := r.Cursor(name)
	check(r.t, err)
	return c
}

func (r *testRing) next() reading.Reading {
	value := r.value[:r.layout.Size()]
	for i := range min(len(value), 12) {
		value[i] = byte(r.random.Uint32())
	}
	return reading.Reading{Meter: reading.MeterID(r.random.Uint32N(1000) * 2654435761), Time: reading.Time{Unix: r.now}, Layout: r.layout, Value: value}
}

// stage appends n readings, or as many as the batch takes.
func (r *testRing) stage(n int) {
	r.t.Helper()
	r.Stage(func(b *Batch) {
		for ; n > 0 && b.Room() > 0; n-- {
			if err := b.Append(r.next(), Route{}); err != nil {
				r.t.Fatalf("reading %d: %v", r.stored, err)
			}
			r.stored++
		}
	})
}

// store stages and commits, and checks that the file is within its limit.
func (r *testRing) store(n int) {
	r.t.Helper()
	r.stage(n)
	check(r.t, r.Commit(nil))
	if s := r.Stats(); s.FileSize > s.MaxSize {
		r.t.Fatalf("the file has %d bytes, over its limit of %d", s.FileSize, s.MaxSize)
	}
}

// fill stores readings, n a commit, until the cursor loses some.
func (r *testRing) fill(c *Cursor, n int) {
	r.t.Helper()
	for c.Stats().Evicted == 0 {
		r.store(n)
	}
}

// drain reads and confirms all that waits, and returns how much that was.
func drain(t failer, c *Cursor) (n uint64) {
	t.Helper()
	reader := c.NewReader()
	for _, ok := reader.Next(); ok; _, ok = reader.Next() {
		n++
	}
	check(t, reader.Err())
	check(t, c.Confirm(reader.Offset(), nil))
	return n
}
