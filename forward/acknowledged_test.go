package forward

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/reading"
)

// linkFixture is an acknowledged upstream, and a parent on loopback that stores at once.
type linkFixture struct {
	t        *testing.T
	ring     *buffer.Ring
	upstream *Upstream
	socket   *net.UDPConn
	// loops makes the parent hand traces back to the upstream.
	loops          bool
	taken, refused atomic.Int64
}

type linkFixturePeer struct {
	socket *net.UDPConn
	addr   netip.AddrPort
}

func (p linkFixturePeer) Send(message []byte) { _, _ = p.socket.WriteToUDPAddrPort(message, p.addr) }

func startLinkFixture(t *testing.T, maxChildren int, loops bool) *linkFixture {
	t.Parallel()
	r := &linkFixture{t: t, loops: loops}
	var err error
	r.ring, err = buffer.Open(filepath.Join(t.TempDir(), "buffer"), buffer.Options{MaxSize: buffer.MiB})
	r.must(err)
	cursor, err := r.ring.Cursor("parent")
	r.must(err)
	r.socket, err = net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	r.must(err)
	cfg := Config{URLs: []string{"udp://" + r.socket.LocalAddr().String()}, Format: TinyIPFIX, Delivery: Acknowledged, PacketSize: 102}
	r.upstream, err = New(cursor, cfg, Env{})
	r.must(err)

	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() { r.serve(maxChildren) })
	wg.Go(func() {
		r.upstream.Run(ctx)
		_ = r.socket.Close()
	})
	t.Cleanup(func() {
		cancel()
		wg.Wait()
		r.must(r.ring.Close())
	})
	return r
}

func (r *linkFixture) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *linkFixture) serve(maxChildren int) {
	parent := link.NewParent(link.ParentConfig{
		MaxChildren: maxChildren, Random: rand.New(rand.NewPCG(1, 2)), Time: func() (uint32, bool) { return 0, false },
	})
	buf := make([]byte, 2048)
	for {
		n, addr, err := r.socket.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		if parent.Receive(time.Now(), link.Origin{Peer: linkFixturePeer{r.socket, addr}}, buf[:n], r) != nil {
			r.refused.Add(1)
		}
		parent.Stored(parent.Save(func(_, _ []byte) {}))
	}
}

func (r *linkFixture) Take(reading.Reading, link.Origin) bool {
	r.taken.Add(1)
	return true
}

func (r *linkFixture) Commit(bool)       {}
func (r *linkFixture) Now() reading.Time { return reading.Time{} }

func (r *linkFixture) Trace(t link.Trace) {
	if r.loops {
		r.upstream.Relay(t.Bytes())
	}
}

// store commits readings whose values have the given sizes.
func (r *linkFixture) store(sizes ...uint16) {
	r.must(r.ring.Commit(func(b *buffer.Batch) {
		for _, size := range sizes {
			layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4}, []reading.Field{{Key: reading.Key{ID: 1}, Length: size}})
			r.must(err)
			r.must(b.Append(reading.Reading{Meter: 7, Layout: layout, Value: make([]byte, size)}, buffer.Route{}))
		}
	}))
}

func (r *linkFixture) await(holds func(Status) bool) Status {
	r.t.Helper()
	for deadline := time.Now().Add(20 * time.Second); ; time.Sleep(5 * time.Millisecond) {
		if s := r.upstream.Status(); holds(s) {
			return s
		} else if time.Now().After(deadline) {
			r.t.Fatalf("the status stays %+v", s)
		}
	}
}

func TestAcknowledgedAccountsForEveryReading(t *testing.T) {
	r := startLinkFixture(t, 1, false)
	r.store(300, 4, 200, 300, 4)
	s := r.await(func(s Status) bool { return s.Backlog == 0 && s.State == Up })
	if s.Delivered != 3 || s.TooLarge != 2 || s.Oversize != 0 || r.taken.Load() != 3 {
		t.Errorf("the parent took %d; the status is %+v", r.taken.Load(), s)
	}
}

func TestAcknowledgedBacksOffFromAFullParent(t *testing.T) {
	start := time.Now()
	r := startLinkFixture(t, 0, false)
	r.await(func(s Status) bool { return r.refused.Load() >= 3 && strings.Contains(s.Error, "limits.children") })
	if took := time.Since(start); took < firstBackoff {
		t.Errorf("three attempts in %s", took)
	}
}

func TestAcknowledgedNamesALoop(t *testing.T) {
	r := startLinkFixture(t, 1, true)
	r.await(func(s Status) bool { return s.State == Down && strings.Contains(s.Error, "forwarding loop") })
}
