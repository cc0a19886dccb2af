package forward

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
)

const storedAt = 1_800_000_000

// withBacklog returns an upstream with readings that are a second apart.
func withBacklog(t *testing.T, readings uint32, cfg Config) *Upstream {
	t.Helper()
	ring, err := buffer.Open(filepath.Join(t.TempDir(), "buffer.db"), buffer.Options{MaxSize: 8 * buffer.MiB})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = ring.Close() })
	cursor, cursorErr := ring.Cursor("up")
	layout, err := reading.NewLayout(reading.Stamp{Time: true}, []reading.Field{{Key: reading.Key{ID: 1}, Length: 1}})
	commitErr := ring.Commit(func(b *buffer.Batch) {
		for i := range readings {
			err = errors.Join(err, b.Append(reading.Reading{Time: reading.Time{Unix: storedAt + i}, Layout: layout, Value: []byte{1}}, buffer.Route{}))
		}
	})
	cfg.URLs, cfg.Format = []string{"stdout"}, JSON
	u, newErr := New(cursor, cfg, Env{Clock: fixedClock{now: time.Unix(storedAt, 0)}})
	if err := errors.Join(cursorErr, err, commitErr, newErr); err != nil {
		t.Fatal(err)
	}
	return u
}

func TestAReadingThatExpiresBetweenSessionsIsCountedOnce(t *testing.T) {
	t.Parallel()
	u := withBacklog(t, 10, Config{MaxAge: time.Minute})
	for _, c := range []struct{ second, expired uint64 }{{60, 0}, {64, 4}, {64, 4}, {100, 10}} {
		u.backlog.clock = fixedClock{now: time.Unix(storedAt+int64(c.second), 0)}
		given, s := uint64(0), u.backlog.newReader()
		for _, ok := s.Next(); ok; _, ok = s.Next() {
			given++
		}
		if given != 10-c.expired || u.status.current.Expired != c.expired {
			t.Errorf("at %d s: %d given, %d expired", c.second, given, u.status.current.Expired)
		}
	}
}

func TestTheBacklogReaderAllocatesNothingPerReading(t *testing.T) {
	s := withBacklog(t, 2000, Config{MaxAge: time.Hour, Location: LocationPrivacy{Omit: true}}).backlog.newReader()
	if allocations := testing.AllocsPerRun(1000, func() {
		if _, ok := s.Next(); !ok {
			t.Fatal("no reading")
		}
	}); allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
}
