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

	"github.com/tinyipfix/concentrator/buffer"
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
	// inboxSize is how many replies can wait; later ones are as if lost.
	inboxSize = 64
	// sendBurst is how many messages go out between two looks at the replies.
	sendBurst = 32
)

// linkCourier drives the child's end of the acknowledged link.
type linkCourier struct {
	*Upstream
	loops    *loopGuard
	busyLogs policy.Allowance
}

func newLinkCourier(u *Upstream) *linkCourier {
	return &linkCourier{Upstream: u, loops: newLoopGuard(), busyLogs: policy.Allowance{Interval: time.Hour, Burst: 2}}
}

// linkSession is one link.Child on one connection. It is the child's store.
type linkSession struct {
	*linkCourier
	to     target
	conn   transport.Conn
	child  *link.Child
	reader *source
	// confirmed spares the cursor a call that would change nothing.
	confirmed buffer.Offset
	resends   uint64
	err       error
}

func (s *linkSession) Next() (buffer.Entry, bool) { return s.reader.Next() }
func (s *linkSession) Offset() buffer.Offset      { return s.reader.Offset() }
func (s *linkSession) Durable() buffer.Offset     { return s.cursor.Stats().Durable }
func (s *linkSession) Hurry()                     { s.cursor.Hurry() }

func (s *linkSession) Note() []byte            { return s.cursor.Note() }
func (s *linkSession) TooLarge(e buffer.Entry) { s.tooLarge(e) }

func (s *linkSession) Confirm(before buffer.Offset, note []byte) {
	moves := before > s.confirmed
	// After an error the note may say that a rewind was made, when it was not.
	if s.err != nil || !moves && note == nil {
		return
	}
	s.err = s.confirm(before, note, 0)
	if moves {
		s.confirmed = before
		s.proven()
	}
}

func (s *linkSession) Find(from buffer.Offset) (buffer.Entry, bool) {
	e, found, err := s.cursor.Find(from)
	s.err = cmp.Or(s.err, err)
	return e, found
}

func (s *linkSession) Rewind(to buffer.Offset) uint64 {
	readings, err := s.cursor.Rewind(to)
	s.err = cmp.Or(s.err, err)
	s.reader = s.newSource()
	s.confirmed = s.reader.Offset()
	return readings
}

func (s *linkSession) RolledBack(r link.Rollback) {
	if s.err != nil {
		return // The next session finds it again.
	}
	s.env.Log.Warn().Uint64("readings", r.Resent).Uint64("no_longer_here", r.Gone).
		Msg("the parent lacks readings that it had confirmed; sending them again, as far as they are still in the buffer")
	if r.Gone > 0 {
		s.env.Report(fmt.Sprintf("the parent lacks up to %d readings that it had confirmed and that this node no longer holds, "+
			"as after a restore from a backup; they are lost unless it had passed them on, so check its output for a gap", r.Gone))
	}
}

func (c *linkCourier) session(ctx context.Context, to target) error {
	conn, err := c.dial(ctx, to)
	if err != nil {
		return err
	}
	var listener sync.WaitGroup
	defer listener.Wait()
	defer func() { _ = conn.Close() }() // What is unconfirmed is sent again.
	size := c.cfg.PacketSize - conn.Overhead()
	if size < link.MinSize {
		return fmt.Errorf("packet_size leaves %d bytes for a message; raise it to %d", size, link.MinSize+conn.Overhead())
	}
	inbox, failure := make(chan []byte, inboxSize), make(chan error, 1)
	listener.Go(func() { failure <- receive(conn, inbox) })

	s := &linkSession{linkCourier: c, to: to, conn: conn, reader: c.newSource()}
	s.confirmed = s.reader.Offset()
	s.child = link.NewChild(link.ChildConfig{
		Name: c.env.Node, Stream: c.cursor.Stream(), Instance: c.cursor.Run(), Size: size, MaxDelay: c.cfg.MaxDelay,
		Target: c.linkTarget(to), Store: s, Clock: c.env.Clock, Random: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	})
	s.child.Trace(c.loops.begin(time.Now()))
	err = s.run(ctx, inbox, failure)
	if errors.Is(err, link.ErrBlocked) {
		c.env.Report(err.Error()) // The next session is up again until it finds the same.
	}
	if errors.Is(err, link.ErrSilent) && !s.child.Open() {
		return fmt.Errorf("%w; check the path, that it is a concentrator, and that its listener's 'allow' has this node", err)
	}
	return err
}

// linkTarget must not be called while the route is watched.
func (c *linkCourier) linkTarget(to target) link.Target {
	t := link.Target{URL: to.url.String(), Addr: to.addr.Addr(), Addrs: c.route.known[to.index]}
	for _, url := range c.route.urls {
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

func (s *linkSession) run(ctx context.Context, inbox <-chan []byte, failure <-chan error) error {
	leave, stop := s.route.watch(ctx, s.to)
	defer stop()
	timer := time.NewTimer(0)
	defer timer.Stop()
	done := ctx.Done()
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
		wake := s.send(now)
		if now.Before(holdUntil) {
			wake = earliest(wake, holdUntil)
		}
		if err := cmp.Or(s.err, s.reader.Err(), s.child.Err()); err != nil {
			return err
		}
		if !endBy.IsZero() && (s.child.Idle() || !now.Before(endBy)) {
			return errMove
		}
		setTimer(timer, earliest(wake, endBy, s.loops.wake()))
		select {
		case <-timer.C:
		case <-s.committed:
		case message := <-inbox:
			for s.child.Receive(time.Now(), message); len(inbox) > 0; {
				s.child.Receive(time.Now(), <-inbox)
			}
			s.report()
		case t := <-s.loops.incoming:
			if t, onward := s.loops.pass(time.Now(), t); onward {
				s.child.Trace(t)
			}
			s.report()
		case err := <-failure:
			return err
		case <-leave:
			leave, endBy = nil, earliest(endBy, time.Now().Add(moveTime))
			s.child.Finish()
		case <-done:
			done, endBy = nil, earliest(endBy, time.Now().Add(finishTime))
			s.child.Finish()
		}
	}
}

// send sends what the child has and the rate allows, and returns when to go on.
func (s *linkSession) send(now time.Time) time.Time {
	for range sendBurst {
		if ready := s.pacer.ready(now); !ready.IsZero() {
			return ready
		}
		message, readings := s.child.Next(now)
		if message == nil {
			return s.child.Wake()
		}
		if err := s.conn.Write(message); err != nil {
			s.err = err
			break
		}
		size := len(message) + s.conn.Overhead()
		s.pacer.spend(now, size)
		s.sent(size, readings)
	}
	return now
}

// report brings the status up to date with the child.
func (s *linkSession) report() {
	switch {
	case !s.child.Open() || s.child.Err() != nil:
		return
	case s.loops.looped():
		s.down(errLoop)
	default:
		s.up(s.to)
		// With a backlog, only a confirmation shows that this target is of use.
		if s.child.Idle() && s.cursor.Stats().Backlog == 0 {
			s.proven()
		}
	}
	resends, busy := s.child.Resends(), s.child.Busy()
	s.update(func(status *Status) {
		if busy && !status.Busy && s.busyLogs.Take(time.Now()) {
			s.env.Log.Warn().Msg("the parent is full or cannot write its buffer; readings wait here")
		}
		status.RoundTrip, status.Busy = s.child.RoundTrip().Seconds(), busy
		status.Resends += resends - s.resends
		s.parentCommit = s.child.CommitInterval()
	})
	s.resends = resends
}
