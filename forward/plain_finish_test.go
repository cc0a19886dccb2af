package forward

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
)

// silentConn is a UDP socket to a host that never complains.
type silentConn struct{ lastWrite time.Time }

func (c *silentConn) Write([]byte) error {
	c.lastWrite = time.Now()
	return nil
}

func (*silentConn) Read([]byte) (int, error) { return 0, errors.ErrUnsupported }
func (*silentConn) Overhead() int            { return 0 }
func (*silentConn) Close() error             { return nil }

// offLoopback returns the deliverer of a UDP upstream with a fallback. Each reading in
// its backlog has a layout of its own.
func offLoopback(t *testing.T, readings int, cfg Config) *plainDeliverer {
	t.Helper()
	ring, err := buffer.Open(t.TempDir()+"/buffer.db", buffer.Options{MaxSize: 8 * buffer.MiB})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = ring.Close() })
	cursor, err := ring.Cursor("up")
	commitErr := ring.Commit(func(b *buffer.Batch) {
		for i := range readings {
			field := reading.Field{Key: reading.Key{Enterprise: reading.Enterprise(i + 1), ID: 1}, Length: 1}
			layout, layoutErr := reading.NewLayout(reading.Stamp{Time: true}, []reading.Field{field})
			err = errors.Join(err, layoutErr, b.Append(reading.Reading{Layout: layout, Value: []byte{1}}, buffer.Route{}))
		}
	})
	cfg.URLs, cfg.Delivery, cfg.PacketSize = []string{"udp://192.0.2.1", "udp://192.0.2.2"}, Plain, 512
	u, newErr := New(cursor, cfg, Env{})
	if err := errors.Join(err, commitErr, newErr); err != nil {
		t.Fatal(err)
	}
	return newPlainDeliverer(u)
}

// runSilently runs one session at the fallback, and returns when it last sent.
func (c *plainDeliverer) runSilently(ctx context.Context) time.Time {
	s := c.newSession(ctx, target{url: c.failover.urls[1], addr: netip.MustParseAddrPort("192.0.2.2:4739"), index: 1})
	conn := new(silentConn)
	for i := range s.conns {
		s.conns[i] = conn
	}
	_ = s.run() // The cursor tells what came of it.
	return conn.lastWrite
}

func expectBacklog(t *testing.T, c *plainDeliverer, want uint64) {
	t.Helper()
	kept, shown := c.backlog.cursor.Stats().Backlog, c.status.counts().Backlog
	if kept != want || shown != want {
		t.Errorf("%d readings are kept and %d shown as backlog, want %d", kept, shown, want)
	}
}

func TestNoEndOfASessionShortensTheNeighbourWindow(t *testing.T) {
	t.Parallel()
	const lasts = 11 * time.Second
	for _, format := range []Format{TinyIPFIX, IPFIX, Compressed} {
		for _, end := range []string{"stop", "failback", "hours"} {
			t.Run(string(format)+"/"+end, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					cfg, ctx, began := Config{Format: format}, t.Context(), time.Now()
					switch end {
					case "stop":
						var cancel context.CancelFunc
						ctx, cancel = context.WithTimeout(ctx, lasts)
						defer cancel()
					case "failback":
						cfg.Failback = lasts
					case "hours":
						hour, minute, _ := began.Local().Clock()
						from := time.Duration(hour)*time.Hour + time.Duration(minute)*time.Minute
						cfg.Hours = []Span{{From: from, To: from + lasts}}
					}
					c := offLoopback(t, 10, cfg)
					c.runSilently(ctx)
					expectBacklog(t, c, 10)
					if took := time.Since(began); took != lasts {
						t.Errorf("the session took %s", took)
					}
				})
			})
		}
	}
}

func TestSessionsShorterThanTheNeighbourWindowStillFreeReadings(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := offLoopback(t, 10, Config{Format: TinyIPFIX, Failback: 5 * time.Second})
		c.runSilently(t.Context())
		began := time.Now()
		lastWrite := c.runSilently(t.Context())
		expectBacklog(t, c, 0)
		if lastWrite.Sub(began) < neighbourReachable+neighbourProbes || time.Since(lastWrite) < defaultSettle {
			t.Errorf("freed after %s, and %s after the last packet", time.Since(began), time.Since(lastWrite))
		}
	})
}

func TestRunningOutOfTemplateIDsWaitsForTheNeighbourWindow(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const templateIDs = 1024
		c, began := offLoopback(t, templateIDs+10, Config{Format: TinyIPFIX}), time.Now()
		c.runSilently(t.Context())
		expectBacklog(t, c, 10)
		if took := time.Since(began); took < neighbourReachable+neighbourProbes+defaultSettle {
			t.Errorf("freed after %s", took)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		c.runSilently(ctx)
		expectBacklog(t, c, 0)
	})
}

func TestNoteKeepsTemplateIDsBesideTheAnsweringPeers(t *testing.T) {
	t.Parallel()
	var peers dtlsPeers
	templateIDs := []byte{1, 2, 3, 4, 5, 6, 7, 8}
	// Without peers, the note is as every version has written it.
	if ids, answering := splitNote(templateIDs); !slices.Equal(ids, templateIDs) || answering != nil {
		t.Errorf("a note without peers gives %v and %v", ids, answering)
	}
	for id := range peerID(100) {
		peers.answered(id)
	}
	ids, answering := splitNote(peers.appendTo(slices.Clone(templateIDs)))
	if !slices.Equal(ids, templateIDs) || len(answering) != maxAnswering || answering[maxAnswering-1] != 99 {
		t.Errorf("a note with peers gives %v and %v", ids, answering)
	}
	if ids, answering := splitNote([]byte{0, 0, 0, 0, 9}); ids != nil || answering != nil {
		t.Errorf("another kind of note gives %v and %v", ids, answering)
	}
}
