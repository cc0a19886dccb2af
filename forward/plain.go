package forward

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/transport"
)

// errTemplateIDs is errMove for a session that has used all its template IDs.
var errTemplateIDs = fmt.Errorf("%w for more template IDs", errMove)

// plainCourier sends standard messages, and looks for signs that they arrive.
type plainCourier struct {
	*Upstream
	packer  encoder
	size    int // Of the packer's packets.
	current *plainSession
	peers   dtlsPeers
	// leftBefore is past what was sent by the last session that left its address
	// without waiting for the neighbour window.
	leftBefore buffer.Offset
	repeats    repeats
}

func newPlainCourier(u *Upstream) *plainCourier {
	_, answering := splitNote(u.cursor.Note())
	return &plainCourier{
		Upstream: u,
		peers:    dtlsPeers{answering: answering, silent: map[peerID]bool{}, goodbyeTime: firstGoodbyeTime},
		repeats:  newRepeats(),
	}
}

// prepare readies the packer for a new session with room for size bytes.
func (c *plainCourier) prepare(size int) {
	if c.packer == nil || size != c.size {
		c.packer, c.size = c.newEncoder(size, func(p aggregate.Packet) { c.current.send(p) }), size
		templateIDs, _ := splitNote(c.cursor.Note())
		c.packer.RestoreTemplateIDs(templateIDs)
	}
	c.packer.Restart()
}

// plainSession is one attempt at one target. This file has its sending,
// evidence.go how it decides what has arrived, and finish.go how it ends.
type plainSession struct {
	*plainCourier
	// ctx ends the sending. life lasts for stopLimit longer, or to the end of the
	// session.
	ctx, life context.Context
	end       context.CancelFunc // Of life.
	to        target
	timer     *time.Timer

	conns    [aggregate.MaxSessions]transport.Conn
	workers  sync.WaitGroup
	failures chan error
	// err is why the session cannot go on. Nothing is sent once it is set.
	err error

	// packed covers the readings that are in the packer or sent.
	packed footprint
	evidence
}

func (c *plainCourier) session(ctx context.Context, to target) error {
	return c.newSession(ctx, to).run()
}

func (c *plainCourier) newSession(ctx context.Context, to target) *plainSession {
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	s := &plainSession{plainCourier: c, ctx: ctx, life: life, end: cancel, to: to, timer: time.NewTimer(0), failures: make(chan error, 1)}
	s.evidence = newEvidence(c.cfg, to)
	c.current = s
	return s
}

func (s *plainSession) run() error {
	c, ctx, to := s.plainCourier, s.ctx, s.to
	release := context.AfterFunc(ctx, func() { time.AfterFunc(stopLimit, s.end) })
	defer release()
	defer s.close()
	if c.cfg.Probe.set() {
		if err := c.cfg.Probe.run(ctx); err != nil {
			return err
		}
	}
	conn := s.conn(0)
	if conn == nil {
		return s.err
	}
	c.prepare(c.cfg.PacketSize - conn.Overhead())
	// While the upstream is down, a template tries the path, so that data is not
	// sent into the void again and again. A handshake has tried it already.
	if c.state() == Down && to.url.Scheme == transport.UDP && c.packer.Probe() {
		if s.pause(time.Now().Add(s.trail.settle)); s.err != nil {
			return s.err
		}
	}
	// A listener can turn a connection away only after it has been made.
	if c.state() == Down && s.stream {
		if s.pause(time.Now().Add(min(s.trail.settle/4, time.Second))); s.err != nil {
			return s.err
		}
	}
	c.up(to)
	began := time.Now()
	s.deliver()
	defer s.reportRepeats()
	cause := s.err
	if errors.Is(cause, errTemplateIDs) {
		defer c.packer.Forget() // Not before, as finish may send a template.
	}
	stuck := ctx.Err() != nil && errors.Is(cause, os.ErrDeadlineExceeded)
	switch {
	case errors.Is(cause, errMove), errors.Is(cause, ctx.Err()), stuck:
		return cmp.Or(s.finish(), cause)
	case s.stream && errors.Is(cause, io.EOF) && !s.inDoubt() && time.Since(began) > maxBackoff:
		return errMove // A collector that closes idle connections is not down.
	}
	return cause
}

// conn returns the connection for one of the packer's sessions, or nil and sets
// s.err.
func (s *plainSession) conn(session int) transport.Conn {
	if s.conns[session] != nil {
		return s.conns[session]
	}
	conn, err := s.dial(s.ctx, s.to)
	if err != nil {
		s.err = err
		return nil
	}
	s.conns[session] = conn
	// A collector has nothing to say; reading is how errors arrive.
	s.workers.Go(func() {
		err := receive(conn, nil)
		if !errors.Is(err, transport.ErrAnswered) {
			s.fail(err)
		}
	})
	return conn
}

// fail ends the session from another goroutine.
func (s *plainSession) fail(err error) {
	select {
	case s.failures <- err:
	default:
	}
}

func (s *plainSession) close() {
	s.end()
	s.timer.Stop()
	for _, conn := range s.conns {
		if conn != nil {
			_ = conn.Close() // What is unconfirmed is sent again.
		}
	}
	s.workers.Wait()
}

// deliver packs and sends until s.err is set.
func (s *plainSession) deliver() {
	leave, stop := s.route.watch(s.ctx, s.to)
	defer stop()
	reader := s.newSource()
	s.packed.before = reader.Offset()
	s.safe = s.packed
	var flushAt time.Time
	refreshAt := time.Now().Add(s.cfg.TemplateInterval)
	for s.err == nil {
		e, ok := reader.Next()
		if !ok {
			flushAt = s.idle(reader, flushAt, leave)
			continue
		}
		held := s.packer.Len()
		if !s.add(e, reader) {
			continue
		}
		if s.packer.Len() == held+1 && held > 0 {
			if due := s.dueAt(e); due.Before(flushAt) {
				flushAt = due
			}
			continue
		}
		// A packet has just begun.
		flushAt = s.dueAt(e)
		if now := time.Now(); s.cfg.TemplateInterval > 0 && now.After(refreshAt) {
			s.packer.ExpireTemplates()
			refreshAt = now.Add(s.cfg.TemplateInterval)
		}
		if closed(leave) {
			s.err = cmp.Or(s.err, errLeave)
		}
	}
}

// idle runs when all is read. It sends the open packet if that is full or due,
// and else waits.
func (s *plainSession) idle(reader *source, flushAt time.Time, leave <-chan struct{}) time.Time {
	if s.err = reader.Err(); s.err != nil {
		return flushAt
	}
	s.packed.before, s.packed.counted = reader.Offset(), reader.counted
	if s.packer.Full() || !time.Now().Before(flushAt) {
		s.packer.Flush()
	}
	if s.packer.Len() == 0 && s.err == nil {
		flushAt = time.Time{}
		s.passOver()
	}
	s.wait(earliest(flushAt, s.witness()), s.committed, leave)
	return flushAt
}

// add reports whether the reading is now in the open packet.
func (s *plainSession) add(e buffer.Entry, from *source) bool {
	err := s.packer.Add(e.Reading)
	switch {
	case errors.Is(err, aggregate.ErrTemplateIDs):
		s.packer.Flush()
		s.err = cmp.Or(s.err, errTemplateIDs)
		return false
	case err != nil:
		s.tooLarge(e)
	}
	s.packed.before, s.packed.counted = e.Offset+1, from.counted
	return err == nil
}

// send is where the packer's packets go.
func (s *plainSession) send(p aggregate.Packet) {
	if s.pause(s.pacer.ready(time.Now())); s.err != nil {
		return
	}
	conn := s.conn(p.Session)
	if conn == nil {
		return
	}
	if s.err = conn.Write(p.Bytes); s.err != nil {
		return
	}
	now, size := time.Now(), len(p.Bytes)+conn.Overhead()
	s.pacer.spend(now, size)
	s.sent(size, p.Records)
	if p.Records > 0 {
		s.packed.at = now
		s.note(s.packed)
		s.check(now)
	}
}

// pause waits until a time, which may be zero, or until s.err is set.
func (s *plainSession) pause(until time.Time) {
	for s.err == nil && !until.IsZero() && time.Now().Before(until) {
		s.wait(until, nil, nil)
	}
}

// wait sleeps until one of its arguments, or the evidence, has something to do.
func (s *plainSession) wait(until time.Time, ready, leave <-chan struct{}) {
	if s.err != nil {
		return
	}
	setTimer(s.timer, earliest(until, s.due()))
	select {
	case <-s.timer.C:
	case <-ready:
	case <-leave:
		s.err = errLeave
	case s.err = <-s.failures:
	case vouched := <-s.vouchers:
		s.vouch(vouched)
	case <-s.ctx.Done():
	}
	s.check(time.Now())
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
