package buffer_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/reading"
)

// This runs a node's own commit loop. It is not parallel, as it counts what the
// whole process writes.
func TestWritesStayWithinTheBudget(t *testing.T) {
	const interval, meterCount, savedUp, perCommit = 10 * time.Second, 50, 30, 30_000
	written := func() (n int64) {
		text, err := os.ReadFile("/proc/self/io")
		if _, scanErr := fmt.Sscanf(string(text), "rchar: %d\nwchar: %d", new(int64), &n); err != nil || scanErr != nil {
			t.Skip("this system does not count writes")
		}
		return n
	}
	written()
	synctest.Test(t, func(t *testing.T) {
		ok := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		path := filepath.Join(t.TempDir(), "buffer.db")
		ring, err := buffer.Open(path, buffer.Options{MaxSize: 64 * buffer.MiB})
		ok(err)
		cursor, err := ring.Cursor("upstream")
		ok(err)
		layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{{Key: reading.Key{Enterprise: 1, ID: 1}, Length: 12}})
		ok(err)
		in := ingest.New(ingest.Config{Ring: ring, Clock: clock.New(clock.System, clock.ThisMachine()), Drops: drop.NewCounters(zerolog.Nop())})
		ok(in.Load(ingest.LoadOptions{MaxNames: meterCount}))
		ok(in.Apply(ingest.Settings{Catalogue: reading.NewCatalogue(), CommitInterval: interval}, meterCount, false))
		ctx, stop := context.WithCancel(t.Context())
		go in.Run(ctx)
		defer func() { stop(); synctest.Wait(); ok(ring.Close()) }()

		start, sent := written(), uint64(0)
		for end := time.Now().Add(time.Hour); time.Now().Before(end); sent++ {
			in.AddFromSensor(reading.MeterID(1+sent%meterCount), layout, make([]byte, 12))
			time.Sleep(time.Minute / meterCount)
			ok(cursor.Confirm(cursor.End(), nil))
		}
		time.Sleep(2 * interval)
		ok(cursor.Confirm(cursor.End(), nil))
		time.Sleep(2 * interval)
		busy, commits := written()-start, ring.Stats().Commits
		if budget := int64(time.Hour/interval + savedUp + 4); int64(commits) > budget || busy > budget*perCommit || cursor.Stats().Delivered != sent {
			t.Errorf("%d commits wrote %d bytes for %d readings: %+v", commits, busy, sent, cursor.Stats())
		}

		before, err := os.Stat(path)
		ok(err)
		time.Sleep(time.Hour)
		after, err := os.Stat(path)
		if ok(err); ring.Stats().Commits != commits || !after.ModTime().Equal(before.ModTime()) {
			t.Error("an idle hour wrote to the file")
		}
		t.Logf("%d readings took %d commits and %d bytes", sent, commits, busy)
	})
}
