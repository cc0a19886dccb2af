package forward

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/policy"
)

const (
	// finishTime is how long a stopping node waits for the parent to store what
	// it has. moveTime is the same before a move, where what is unconfirmed may
	// reach a second parent.
	finishTime = time.Second
	moveTime   = 30 * time.Second
	// inboxSize is how many replies can wait; later ones are dropped.
	inboxSize = 64
	// sendBurst is how many messages go out between two checks of the replies.
	sendBurst = 32
)

// linkDeliverer drives the child's end of the acknowledged link.
type linkDeliverer struct {
	node       string
	packetSize int
	backlog    *backlog
	failover   *failover
	pacer      *pacer
	status     *statusTracker
	dial       dialFunc

	// The rest is kept from one session to the next.
	loops    *loopGuard
	busyLogs policy.Allowance
}

func newLinkDeliverer(u *Upstream) *linkDeliverer {
	return &linkDeliverer{
		node: u.env.Node, packetSize: u.cfg.PacketSize,
		backlog: u.backlog, failover: u.failover, pacer: &u.pacer, status: u.status, dial: u.dial,
		loops: newLoopGuard(), busyLogs: policy.Allowance{Interval: time.Hour, Burst: 2},
	}
}

// linkSession is one link.Child on one connection.
type linkSession struct {
	*linkDeliverer
	to    target
	conn  transport.Conn
	child *link.Child
	store *linkStore
	// resends is the child's count as it was last added to the status.
	resends uint64
}

func (d *linkDeliverer) session(ctx context.Context, to target) error {
	conn, err := d.dial(ctx, to)
	if err != nil {
		return err
	}
	var receiver sync.WaitGroup
	defer receiver.Wait()
	defer func() { _ = conn.Close() }() // What is unconfirmed is sent again.
	size := d.packetSize - conn.Overhead()
	if size < link.MinSize {
		return fmt.Errorf("packet_size leaves %d bytes for a message; raise it to %d", size, link.MinSize+conn.Overhead())
	}
	inbox := make(chan []byte, inboxSize)
	failure := make(chan error, 1)
	receiver.Go(func() { failure <- receive(conn, inbox) })

	s := &linkSession{linkDeliverer: d, to: to, conn: conn, store: newLinkStore(d.backlog, d.failover, d.status)}
	cursor := d.backlog.cursor
	s.child = link.NewChild(link.ChildConfig{
		Name: d.node, Stream: cursor.Stream(), Instance: cursor.Run(), Size: size, MaxDelay: d.backlog.maxDelay,
		Target: d.linkTarget(to), Store: s.store, Clock: d.backlog.clock,
		Random: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	})
	s.child.Trace(d.loops.begin(time.Now()))
	err = s.run(ctx, inbox, failure)
	if errors.Is(err, link.ErrBlocked) {
		d.status.report(err.Error()) // The state would not show it: each new session is up at first.
	}
	if errors.Is(err, link.ErrNoAnswer) && !s.child.Open() {
		return fmt.Errorf("%w; check the path, that it is a concentrator, and that its listener's 'allow' has this node", err)
	}
	return err
}

// linkTarget must not be called while failover.watch runs, as that writes the known addresses.
func (d *linkDeliverer) linkTarget(to target) link.Target {
	t := link.Target{URL: to.url.String(), Addr: to.addr.Addr(), Addrs: d.failover.known[to.index]}
	for _, url := range d.failover.urls {
		t.URLs = append(t.URLs, url.String())
	}
	return t
}

// receive fills the inbox until the connection fails.
func receive(conn transport.Conn, inbox chan<- []byte) error {
	buf := make([]byte, 2048)
	for {
		n, err := conn.Read(buf)
		if err != nil {
			return err
		}
		select {
		case inbox <- bytes.Clone(buf[:n]):
		default:
		}
	}
}

// run sends what the child has, and gives it the replies, until the session ends.
func (s *linkSession) run(ctx context.Context, inbox <-chan []byte, failure <-chan error) error {
	leave, stop := s.failover.watch(ctx, s.to)
	defer stop()
	timer := time.NewTimer(0)
	defer timer.Stop()
	done := ctx.Done()
	// endBy is set once the session is finishing. Readings wait until holdUntil, so that
	// the first trace can find a loop.
	var endBy, holdUntil time.Time
	for {
		now := time.Now()
		if holdUntil.IsZero() && s.child.Open() {
			holdUntil = now.Add(min(traceLead+4*s.child.RoundTrip(), maxTraceLead))
		}
		if t, due := s.loops.tick(now); due {
			s.child.Trace(t)
		}
		s.child.Pause(s.loops.looped() || now.Before(holdUntil))
		wake, err := s.send(now)
		if now.Before(holdUntil) {
			wake = earliest(wake, holdUntil)
		}
		if err := cmp.Or(err, s.store.Err(), s.child.Err()); err != nil {
			return err
		}
		if !endBy.IsZero() && (s.child.Idle() || !now.Before(endBy)) {
			return errMove
		}
		setTimer(timer, earliest(wake, endBy, s.loops.wake()))
		select {
		case <-timer.C:
		case <-s.backlog.committed:
		case message := <-inbox:
			s.child.Receive(time.Now(), message)
			for len(inbox) > 0 {
				s.child.Receive(time.Now(), <-inbox)
			}
			s.updateStatus()
		case t := <-s.loops.incoming:
			if t, onward := s.loops.pass(time.Now(), t); onward {
				s.child.Trace(t)
			}
			s.updateStatus()
		case err := <-failure:
			return err
		case <-leave:
			leave = nil
			endBy = earliest(endBy, time.Now().Add(moveTime))
			s.child.Finish()
		case <-done:
			done = nil
			endBy = earliest(endBy, time.Now().Add(finishTime))
			s.child.Finish()
		}
	}
}

// send sends what the child has and the rate allows, and returns when to go on.
func (s *linkSession) send(now time.Time) (wake time.Time, err error) {
	for range sendBurst {
		if ready := s.pacer.ready(now); !ready.IsZero() {
			return ready, nil
		}
		message, readings := s.child.Next(now)
		if message == nil {
			return s.child.Wake(), nil
		}
		if err := s.conn.Write(message); err != nil {
			return now, err
		}
		size := len(message) + s.conn.Overhead()
		s.pacer.spend(now, size)
		s.status.sent(size, readings)
	}
	return now, nil
}

// updateStatus brings the status up to date with the child.
func (s *linkSession) updateStatus() {
	switch {
	case !s.child.Open() || s.child.Err() != nil:
		return
	case s.loops.looped():
		s.status.down(errLoop)
	default:
		s.status.up(s.to)
		// With a backlog, only a confirmation shows that this target works.
		if s.child.Idle() && s.backlog.cursor.Stats().Backlog == 0 {
			s.failover.resetBackoff()
		}
	}
	resends := s.child.Resends()
	busy := s.child.Busy()
	s.status.update(func(status *Status) {
		if busy && !status.Busy && s.busyLogs.Take(time.Now()) {
			s.status.log.Warn().Msg("the parent is full or cannot write its buffer; readings wait here")
		}
		status.RoundTrip = s.child.RoundTrip().Seconds()
		status.Busy = busy
		status.Resends += resends - s.resends
		s.status.parentCommit = s.child.CommitInterval()
	})
	s.resends = resends
}
