package daemon

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/internal/util/task"
)

// A goroutine that waits on a socket stops a fake clock, so a soakNode is a Node
// without them. Messages go to a listener's handler, the admin socket is not served,
// and a soakLink stands in for the loop that joins a link.Child to its socket.
type soakNode struct {
	*Node
	t       *testing.T
	dir     string
	config  string
	stdout  io.Writer
	machine soakMachine
	running atomic.Pointer[Node]
	// runs holds the last status of each run that has ended.
	runs []status.Status
}

type soakMachine struct{ booted time.Time }

func (soakMachine) Boot() uint32 { return 1 }

func (m soakMachine) Read() (time.Time, time.Duration, bool) {
	uptime := time.Since(m.booted)
	return time.Unix(1_800_000_000, 0).Add(uptime), uptime, true
}

func (n *soakNode) must(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

func startSoakNode(t *testing.T, stdout io.Writer, config string) *soakNode {
	n := &soakNode{t: t, dir: t.TempDir(), config: config, stdout: stdout, machine: soakMachine{time.Now()}}
	n.start()
	return n
}

func (n *soakNode) start() {
	cfg, err := config.Parse(filepath.Join(n.dir, "config.yaml"), []byte("listen: [{url: 'udp://127.0.0.1:0'}]\n"+n.config))
	n.must(err)
	cfg.Listeners = nil
	n.Node, err = Open(cfg, Env{Log: zerolog.Nop(), Stdout: n.stdout, Machine: n.machine})
	n.must(err)
	n.committer.Start(n.pipeline.Run)
	n.startParts()
	n.running.Store(n.Node)
}

// stop follows the order of Run.
func (n *soakNode) stop() {
	n.running.Store(nil)
	synctest.Wait()
	n.committer.Stop()
	n.must(n.pipeline.Commit())
	n.stopUpstreams(n.setup.Load().upstreams)
	n.must(n.pipeline.Commit())
	n.runs = append(n.runs, n.Status())
	n.must(n.close())
}

// total sums a figure over all runs, the present one included.
func (n *soakNode) total(figure func(status.Status) uint64) uint64 {
	sum := figure(n.Status())
	for _, s := range n.runs {
		sum += figure(s)
	}
	return sum
}

// receive loses the message if the node is not running.
func (n *soakNode) receive(from soakSession, message []byte) {
	if node := n.running.Load(); node != nil {
		m := ingest.Message{Data: message, Addr: from.addr}
		if link.IsMessage(message) {
			m.Child = from
		}
		node.pipeline.Receive([]ingest.Message{m}, collect.Arrival{At: time.Now(), Time: node.clock.Now(), From: from.addr.Addr()})
	}
}

// soakSession is a sender. Replies that find no room are lost.
type soakSession struct {
	addr    netip.AddrPort
	replies chan []byte
}

func (s soakSession) Send(message []byte) {
	select {
	case s.replies <- bytes.Clone(message):
	default:
	}
}

// soakLink sends a child's buffer to its parent, over a path that loses one message
// in twenty each way, or all while it is cut.
type soakLink struct {
	child, parent *soakNode
	cut           atomic.Bool
	random        *rand.Rand
	cursor        *buffer.Cursor
	tasks         task.Group
}

type soakStore struct {
	*buffer.Reader
	*soakLink
}

func (s soakStore) Durable() buffer.Offset { return s.cursor.Stats().Durable }
func (s soakStore) CommitEarly()           { s.cursor.Hurry() }
func (s soakStore) TooLarge(buffer.Entry)  { s.child.t.Error("a reading is too large") }

func (s soakStore) Note() []byte { return s.cursor.Note() }

func (s soakStore) RolledBack(r link.Rollback) { s.child.t.Errorf("the parent went back: %+v", r) }

func (s soakStore) Confirm(before buffer.Offset, note []byte) {
	s.child.must(s.cursor.Confirm(before, note))
}

func (s soakStore) Find(from buffer.Offset) (buffer.Entry, bool) {
	e, found, err := s.cursor.Find(from)
	s.child.must(err)
	return e, found
}

func (s soakStore) Rewind(buffer.Offset) uint64 {
	s.child.t.Error("the child rewinds, although no buffer was restored")
	return 0
}

func (l *soakLink) start() {
	var err error
	l.cursor, err = l.child.ring.Cursor("parent")
	l.child.must(err)
	l.tasks.Start(func(ctx context.Context) {
		for port := uint16(1); ctx.Err() == nil; port++ {
			l.session(ctx, soakSession{netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), port), make(chan []byte, 64)})
			select {
			case <-time.After(5 * time.Minute):
			case <-ctx.Done():
			}
		}
	})
}

func (l *soakLink) passes() bool { return !l.cut.Load() && l.random.IntN(20) > 0 }

func (l *soakLink) session(ctx context.Context, s soakSession) {
	child := link.NewChild(link.ChildConfig{
		Name: "child", Stream: l.cursor.Stream(), Instance: l.cursor.Run(), Size: 102, MaxDelay: 30 * time.Second,
		Store: soakStore{l.cursor.NewReader(), l}, Clock: upstreamClock{l.child.clock}, Random: l.random,
	})
	for ctx.Err() == nil && child.Err() == nil {
		if message, _ := child.Next(time.Now()); message != nil {
			if l.passes() {
				l.parent.receive(s, message)
			}
			continue
		}
		var wake <-chan time.Time
		if at := child.Wake(); !at.IsZero() || child.Err() != nil {
			wake = time.After(time.Until(at))
		}
		select {
		case <-wake:
		case <-l.cursor.Ready():
		case reply := <-s.replies:
			if l.passes() {
				child.Receive(time.Now(), reply)
			}
		case <-ctx.Done():
		}
	}
}
