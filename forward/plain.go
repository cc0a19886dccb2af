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

// plainDeliverer sends standard messages, which the collector does not acknowledge.
// It confirms readings on indirect evidence that they have arrived.
type plainDeliverer struct {
	cfg          Config
	backlog      *backlog
	failover     *failover
	pacer        *pacer
	status       *statusTracker
	dial         dialFunc
	newEncoder   func(size int, emit func(aggregate.Packet)) encoder
	outsideHours func() (bool, time.Duration)

	// The rest is kept from one session to the next.
	packer     encoder
	packetSize int
	// current is the session that sends the packer's packets.
	current *plainSession
	peers   dtlsPeers
	// leftBefore is the end of what was sent by the last session that left its address
	// without waiting for the neighbour window.
	leftBefore buffer.Offset
	repeats    repeats
}

func newPlainDeliverer(u *Upstream) *plainDeliverer {
	_, answering := splitNote(u.cursor.Note())
	return &plainDeliverer{
		cfg: u.cfg, backlog: u.backlog, failover: u.failover, pacer: &u.pacer, status: u.status,
		dial: u.dial, newEncoder: u.newEncoder, outsideHours: u.outsideHours,
		peers:   dtlsPeers{answering: answering, silent: map[peerID]bool{}, closeTimeout: firstCloseTimeout},
		repeats: newRepeats(),
	}
}

// resetPacker prepares the packer for a new session with packets of size bytes.
func (d *plainDeliverer) resetPacker(size int) {
	if d.packer == nil || size != d.packetSize {
		d.packer = d.newEncoder(size, func(p aggregate.Packet) { d.current.emit(p) })
		d.packetSize = size
		templateIDs, _ := splitNote(d.backlog.cursor.Note())
		d.packer.RestoreTemplateIDs(templateIDs)
	}
	d.packer.Restart()
}

// plainSession is one attempt to deliver to one target. This file has its sending,
// plain_tracker.go how it decides what has arrived, and plain_finish.go how it ends.
type plainSession struct {
	*plainDeliverer
	to target
	// ctx ends the sending. graceCtx lasts for stopLimit longer, or until the session
	// is closed.
	ctx, graceCtx context.Context
	cancelGrace   context.CancelFunc
	timer         *time.Timer

	conns   [aggregate.MaxSessions]transport.Conn
	workers sync.WaitGroup
	// failures receives the first error of the workers, which read and probe.
	failures chan error
	// emitErr carries an error out of the packer's callback; see emit.
	emitErr error

	// packed covers the readings that are in the packer or sent.
	packed  sendMark
	tracker deliveryTracker
}

func (d *plainDeliverer) session(ctx context.Context, to target) error {
	return d.newSession(ctx, to).run()
}

func (d *plainDeliverer) newSession(ctx context.Context, to target) *plainSession {
	graceCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	d.current = &plainSession{
		plainDeliverer: d, to: to, ctx: ctx, graceCtx: graceCtx, cancelGrace: cancel,
		timer: time.NewTimer(0), failures: make(chan error, 1), tracker: newDeliveryTracker(d.cfg, to),
	}
	return d.current
}

// run connects, delivers until something ends that, and then finishes the session.
func (s *plainSession) run() error {
	release := context.AfterFunc(s.ctx, func() { time.AfterFunc(stopLimit, s.cancelGrace) })
	defer release()
	defer s.close()
	if err := s.connect(); err != nil {
		return err
	}
	s.status.up(s.to)
	began := time.Now()

	cause := s.deliver()

	defer s.reportRepeats()
	if errors.Is(cause, errTemplateIDs) {
		defer s.packer.Forget() // This must follow finish, which may send a template.
	}
	writeInterrupted := s.ctx.Err() != nil && errors.Is(cause, os.ErrDeadlineExceeded)
	switch {
	case errors.Is(cause, errMove), errors.Is(cause, s.ctx.Err()), writeInterrupted:
		return cmp.Or(s.finish(cause), cause)
	case s.tracker.stream && errors.Is(cause, io.EOF) && !s.tracker.hasUnconfirmed() && time.Since(began) > maxBackoff:
		return errMove // A collector that closes idle connections is not down.
	}
	return cause
}

// connect opens the first connection. If the upstream is down, it also waits for the
// errors that would show that it still is.
func (s *plainSession) connect() error {
	if s.cfg.Probe.set() {
		if err := s.cfg.Probe.run(s.ctx); err != nil {
			return err
		}
	}
	conn, err := s.conn(0)
	if err != nil {
		return err
	}
	s.resetPacker(s.cfg.PacketSize - conn.Overhead())
	if s.status.state() != Down {
		return nil
	}
	settle := s.tracker.queue.settle
	switch {
	case s.to.url.Scheme == transport.UDP:
		// A template tests the path, so that readings are not sent in vain at every retry.
		// On the other schemes the handshake has tested it.
		sent, err := s.sendTemplate()
		if err != nil || !sent {
			return err
		}
		return s.pause(time.Now().Add(settle))
	case s.tracker.stream:
		// A listener can reject a connection only after it has accepted it.
		return s.pause(time.Now().Add(min(settle/4, time.Second)))
	}
	return nil
}

// conn returns the connection for one of the packer's sessions, and dials it if need be.
func (s *plainSession) conn(session int) (transport.Conn, error) {
	if s.conns[session] != nil {
		return s.conns[session], nil
	}
	conn, err := s.dial(s.ctx, s.to)
	if err != nil {
		return nil, err
	}
	s.conns[session] = conn
	// A collector sends nothing, but network errors are reported to the reader.
	s.workers.Go(func() {
		err := receive(conn, nil)
		if !errors.Is(err, transport.ErrShutdownAnswered) {
			s.fail(err)
		}
	})
	return conn, nil
}

// fail ends the session from another goroutine.
func (s *plainSession) fail(err error) {
	select {
	case s.failures <- err:
	default:
	}
}

func (s *plainSession) close() {
	s.cancelGrace()
	s.timer.Stop()
	for _, conn := range s.conns {
		if conn != nil {
			_ = conn.Close() // What is unconfirmed is sent again.
		}
	}
	s.workers.Wait()
}

// deliver packs and sends readings. It returns the reason why it cannot go on, which
// is never nil.
func (s *plainSession) deliver() error {
	leave, stop := s.failover.watch(s.ctx, s.to)
	defer stop()
	reader := s.backlog.newReader()
	s.packed.before = reader.Offset()
	s.tracker.confirmed = s.packed
	var flushAt time.Time // When the open packet must be sent.
	refreshAt := time.Now().Add(s.cfg.TemplateInterval)
	for {
		e, ok := reader.Next()
		if !ok {
			if err := s.flushOrWait(reader, flushAt, leave); err != nil {
				return err
			}
			continue
		}

		held := s.packer.Len()
		added, err := s.add(e, reader)
		switch {
		case !added:
		case held > 0 && s.packer.Len() == held+1: // The reading has joined the open packet.
			if due := s.backlog.dueAt(e); due.Before(flushAt) {
				flushAt = due
			}
		default: // The reading has begun a new packet.
			flushAt = s.backlog.dueAt(e)
			if now := time.Now(); s.cfg.TemplateInterval > 0 && now.After(refreshAt) {
				s.packer.ExpireTemplates()
				refreshAt = now.Add(s.cfg.TemplateInterval)
			}
			if signalled(leave) {
				err = cmp.Or(err, errLeave)
			}
		}
		if err != nil {
			return err
		}
	}
}

// flushOrWait runs when everything has been read. It sends the open packet if that is
// full or due, and then waits for something to do.
func (s *plainSession) flushOrWait(reader *backlogReader, flushAt time.Time, leave <-chan struct{}) error {
	if err := reader.Err(); err != nil {
		return err
	}
	s.packed.before, s.packed.counted = reader.Offset(), reader.counted
	if s.packer.Full() || !time.Now().Before(flushAt) {
		s.packer.Flush()
		if err := s.takeEmitErr(); err != nil {
			return err
		}
	}
	if s.packer.Len() == 0 {
		flushAt = time.Time{}
		if err := s.trackSkipped(); err != nil {
			return err
		}
	}
	keepaliveAt, err := s.sendKeepalive()
	if err != nil {
		return err
	}
	return s.wait(earliest(flushAt, keepaliveAt), s.backlog.committed, leave)
}

// add gives the packer a reading, which may make it send the open packet first. It
// reports whether the packer took the reading, even if that sending failed.
func (s *plainSession) add(e buffer.Entry, from *backlogReader) (added bool, err error) {
	refusal := s.packer.Add(e.Reading)
	switch {
	case errors.Is(refusal, aggregate.ErrTemplateIDs):
		s.packer.Flush()
		return false, cmp.Or(s.takeEmitErr(), errTemplateIDs)
	case refusal != nil:
		s.status.tooLarge(e, tooLargeForFormat)
	}
	s.packed.before, s.packed.counted = e.Offset+1, from.counted
	return refusal == nil, s.takeEmitErr()
}

// sendTemplate sends a packet with only a template, unless the packer has none yet.
func (s *plainSession) sendTemplate() (sent bool, err error) {
	sent = s.packer.Probe()
	return sent, s.takeEmitErr()
}

// emit receives the packer's packets. The callback cannot return an error, so emit keeps
// the first one and drops the packets after it. Call takeEmitErr after the packer's
// Add, Flush and Probe.
func (s *plainSession) emit(p aggregate.Packet) {
	if s.emitErr == nil {
		s.emitErr = s.send(p)
	}
}

func (s *plainSession) takeEmitErr() error {
	err := s.emitErr
	s.emitErr = nil
	return err
}

// send writes one packet as soon as the rate allows.
func (s *plainSession) send(p aggregate.Packet) error {
	if err := s.pause(s.pacer.ready(time.Now())); err != nil {
		return err
	}
	conn, err := s.conn(p.Session)
	if err != nil {
		return err
	}
	if err := conn.Write(p.Bytes); err != nil {
		return err
	}
	now := time.Now()
	size := len(p.Bytes) + conn.Overhead()
	s.pacer.spend(now, size)
	s.status.sent(size, p.Records)
	if p.Records == 0 {
		return nil
	}
	s.packed.at = now
	s.trackSent(s.packed)
	if err := s.poll(nil); err != nil {
		return err
	}
	return s.advance(now)
}

// pause waits until a time, which may be zero, and goes on confirming meanwhile.
func (s *plainSession) pause(until time.Time) error {
	for !until.IsZero() && time.Now().Before(until) {
		if err := s.wait(until, nil, nil); err != nil {
			return err
		}
	}
	return nil
}

// wait sleeps until the time comes, a channel signals or the tracker has work. It then
// confirms what it can, unless the session must end. Each argument may be zero.
func (s *plainSession) wait(until time.Time, ready, leave <-chan struct{}) error {
	setTimer(s.timer, earliest(until, s.tracker.due()))
	var cause error
	select {
	case <-s.timer.C:
	case <-ready:
	case <-leave:
		cause = errLeave
	case cause = <-s.failures:
	case mark := <-s.tracker.probeResults:
		cause = s.probePassed(mark)
	case <-s.ctx.Done():
	}
	now := time.Now()
	if err := s.poll(cause); err != nil {
		return err
	}
	return s.advance(now)
}

// poll takes a worker's result if there is one, and returns the reason to end the session,
// or nil. A failure outranks the cause that the caller knows, because after a failure
// silence is no evidence.
func (s *plainSession) poll(cause error) error {
	select {
	case err := <-s.failures:
		return err
	case mark := <-s.tracker.probeResults:
		cause = cmp.Or(cause, s.probePassed(mark))
	default:
	}
	return cmp.Or(cause, s.ctx.Err())
}
