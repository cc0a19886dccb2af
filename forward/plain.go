package forward

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/transport"
)

// plainCourier sends standard messages, and takes silence for success.
type plainCourier struct {
	*Upstream
	packer  *aggregate.Packer
	size    int // Of the packer's packets.
	current *plainSession
}

func newPlainCourier(u *Upstream) *plainCourier { return &plainCourier{Upstream: u} }

// prepare readies the packer for a new session with room for size bytes.
func (c *plainCourier) prepare(size int) {
	if c.packer == nil || size != c.size {
		options := aggregate.PackerOptions{Size: size, TemplateEvery: c.cfg.TemplateEvery}
		c.packer, c.size = aggregate.NewPacker(options, func(p aggregate.Packet) { c.current.send(p) }), size
		c.packer.RestoreTemplateIDs(c.cursor.Note())
	}
	c.packer.Restart()
}

// plainSession is one attempt at one target.
type plainSession struct {
	*plainCourier
	ctx   context.Context
	to    target
	timer *time.Timer

	conns    [aggregate.MaxSessions]transport.Conn
	watchers sync.WaitGroup
	failures chan error
	// err is why the session cannot go on. Nothing is sent once it is set.
	err error

	trail trail
	// packed covers the readings that are in the packer or sent.
	packed footprint
	// confirmed is how many of them the cursor has passed.
	confirmed uint64
}

func (c *plainCourier) session(ctx context.Context, to target) error {
	s := &plainSession{plainCourier: c, ctx: ctx, to: to, timer: time.NewTimer(0), failures: make(chan error, 1)}
	s.trail = trail{settle: cmp.Or(c.cfg.Settle, defaultSettle), wary: true}
	if to.addr.Addr().IsLoopback() {
		s.trail = trail{settle: cmp.Or(c.cfg.Settle, loopbackSettle)}
	}
	c.current = s
	defer s.close()
	conn := s.conn(0)
	if conn == nil {
		return s.err
	}
	c.prepare(c.cfg.PacketSize - conn.Overhead())
	// While the upstream is down, a template tries the path, so that data is not
	// sent into the void again and again.
	if c.state() == Down && c.packer.Probe() {
		if s.pause(time.Now().Add(s.trail.settle)); s.err != nil {
			return s.err
		}
	}
	c.up(to)
	s.deliver()
	if ctx.Err() != nil || errors.Is(s.err, errMove) {
		if err := s.finish(); err != nil {
			return err
		}
	}
	return s.err
}

// conn returns the connection for one of the packer's sessions, or nil and sets
// s.err.
func (s *plainSession) conn(session int) transport.Conn {
	if s.conns[session] != nil {
		return s.conns[session]
	}
	conn, err := transport.DialUDP(s.ctx, s.to.addr)
	if err != nil {
		s.err = err
		return nil
	}
	s.conns[session] = conn
	s.watchers.Go(func() {
		// A collector has nothing to say; reading is how errors arrive.
		buf := make([]byte, 256)
		for {
			if _, err := conn.Read(buf); err != nil {
				s.fail(err)
				return
			}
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
	s.timer.Stop()
	for _, conn := range s.conns {
		if conn != nil {
			_ = conn.Close() // Nothing is buffered.
		}
	}
	s.watchers.Wait()
}

// deliver packs and sends until s.err is set.
func (s *plainSession) deliver() {
	leave, stop := s.route.watch(s.ctx, s.to)
	defer stop()
	reader := s.cursor.NewReader()
	s.packed.before = reader.Offset()
	var flushAt time.Time
	refreshAt := time.Now().Add(s.cfg.TemplateInterval)
	for s.err == nil {
		if s.cfg.TemplateInterval > 0 && s.packer.Len() <= 1 && time.Now().After(refreshAt) {
			s.packer.ExpireTemplates()
			refreshAt = time.Now().Add(s.cfg.TemplateInterval)
		}
		e, ok := reader.Next()
		if ok {
			held := s.packer.Len()
			if s.add(e) && (s.packer.Len() != held+1 || held == 0 || s.dueAt(e).Before(flushAt)) {
				flushAt = s.dueAt(e)
			}
			if s.packer.Len() == 1 && closed(leave) && s.err == nil {
				s.err = errMove
			}
			continue
		}
		if s.err = reader.Err(); s.err != nil {
			return
		}
		s.packed.before = reader.Offset()
		if s.packer.Len() > 0 && (s.packer.Full() || !time.Now().Before(flushAt)) {
			s.packer.Flush()
			continue
		}
		if s.packer.Len() == 0 {
			flushAt = time.Time{}
			s.passOver()
		}
		s.wait(flushAt, s.cursor.Ready(), leave)
	}
}

// add reports whether the reading is now in the open packet.
func (s *plainSession) add(e buffer.Entry) bool {
	r, first := s.settle(e)
	err := s.packer.Add(r)
	switch {
	case errors.Is(err, aggregate.ErrTemplateIDs):
		s.packer.Flush()
		s.packer.Forget()
		s.err = cmp.Or(s.err, errMove)
		return false
	case err != nil && first:
		s.tooLarge(e)
	}
	s.packed.before = e.Offset + 1
	if !e.Housekeeping {
		s.packed.counted++
	}
	return err == nil
}

// passOver lets the cursor move over what was read but left nothing to send.
func (s *plainSession) passOver() {
	if n := len(s.trail.prints); n > 0 {
		last := &s.trail.prints[n-1]
		last.before, last.counted = s.packed.before, s.packed.counted
		if n == s.trail.settled {
			s.err = s.confirm(0, nil, last.counted-s.confirmed)
		}
		return
	}
	s.confirmed = s.packed.counted
	s.err = s.confirm(s.packed.before, nil, 0)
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
		s.trail.add(s.packed)
		s.check(now)
	}
}

// pause waits until a time, which may be zero, or until s.err is set.
func (s *plainSession) pause(until time.Time) {
	for s.err == nil && !until.IsZero() && time.Now().Before(until) {
		s.wait(until, nil, nil)
	}
}

// wait sleeps until one of its arguments, or the trail, has something to do.
func (s *plainSession) wait(until time.Time, ready, leave <-chan struct{}) {
	if s.err != nil {
		return
	}
	setTimer(s.timer, earliest(until, s.trail.due()))
	select {
	case <-s.timer.C:
	case <-ready:
	case <-leave:
		s.err = errMove
	case s.err = <-s.failures:
	case <-s.ctx.Done():
	}
	s.check(time.Now())
}

// check looks for a reason to stop and, finding none, confirms what has settled.
func (s *plainSession) check(now time.Time) {
	select {
	case s.err = <-s.failures:
	default:
		s.err = cmp.Or(s.err, s.ctx.Err())
	}
	if due := s.trail.due(); s.err != nil || due.IsZero() || now.Before(due) {
		return
	}
	likely, certain := s.trail.advance(now)
	s.confirmed = max(s.confirmed, certain.counted)
	s.err = s.confirm(certain.before, s.packer.AppendTemplateIDs([]byte{}), likely.counted-s.confirmed)
	s.proven()
}

// finish ends a session that has not failed: it gives the last packet time to
// draw an error, and then confirms all that was sent.
func (s *plainSession) finish() error {
	last, ok := s.trail.last()
	if !ok {
		return nil
	}
	quiet := s.trail.settle
	if !s.trail.wary {
		quiet = loopbackSettle / 10
	} else if s.ctx.Err() != nil {
		quiet = min(quiet, StopTime-time.Second/2)
	}
	select {
	case err := <-s.failures:
		return err
	case <-time.After(time.Until(last.at.Add(quiet))):
	}
	// Both may have been ready, and a failure may have been taken already.
	select {
	case err := <-s.failures:
		return err
	default:
	}
	if !errors.Is(s.err, errMove) && !errors.Is(s.err, s.ctx.Err()) {
		return s.err
	}
	return s.confirm(last.before, s.packer.AppendTemplateIDs([]byte{}), 0)
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
