package forward

import (
	"context"
	"errors"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
)

const (
	// stopLimit is how long a plain session waits for evidence after its context
	// has ended. It leaves time to close the connections within StopTime.
	stopLimit = StopTime - time.Second/2
	// stopSettle is the longest that a stopping UDP session waits before its probe.
	stopSettle = stopLimit - time.Second
	// loopbackErrorTime is enough for a reader to pass on an ICMP error that came
	// during the write.
	loopbackErrorTime = 100 * time.Millisecond
)

// finish ends a session that has not failed. It sends no more readings, and waits
// for evidence about those that it has sent. Those without any stay in the buffer.
func (s *plainSession) finish(cause error) error {
	t := &s.tracker
	switch {
	case !t.hasUnconfirmed():
		return nil
	case len(s.failures) > 0:
		return <-s.failures
	case t.renewAfter > 0:
		return s.finishDTLS()
	case t.queue.neighbourCached && errors.Is(cause, errLeave) && t.confirmed.before >= s.leftBefore:
		// Sending the readings again to the next address is quicker than waiting for the
		// neighbour window. That is not done twice for the same readings, or a series of
		// short sessions would never confirm any.
		s.leftBefore = t.sent.before
		return nil
	case t.loopback && !t.stream:
		t.queue.settle = min(t.queue.settle, loopbackErrorTime)
	}
	err := s.awaitBeforeMove()
	stopping := err != nil && errors.Is(err, s.ctx.Err())
	// The neighbour window is far longer than a stop may take.
	if stopping && !t.queue.neighbourCached {
		return s.awaitBeforeStop()
	}
	return err
}

// awaitBeforeMove waits until everything is confirmed, or for as long as that should take.
func (s *plainSession) awaitBeforeMove() error {
	t := &s.tracker
	limit := time.Now().Add(t.queue.settle + moveTime)
	if t.queue.neighbourCached {
		limit = limit.Add(neighbourReachable + neighbourProbes)
	}
	for t.hasUnconfirmed() && time.Now().Before(limit) {
		paused, _ := s.outsideHours()
		if paused && t.queue.neighbourCached {
			return nil // The neighbour window needs keepalives, and nothing may be sent now.
		}
		keepaliveAt, err := s.sendKeepalive()
		if err != nil {
			return err
		}
		if err := s.awaitEvidence(earliest(limit, keepaliveAt), nil); err != nil {
			return err
		}
	}
	return nil
}

// awaitBeforeStop waits until everything is confirmed, or until stopLimit.
func (s *plainSession) awaitBeforeStop() error {
	t := &s.tracker
	s.ctx = s.graceCtx
	if t.stream {
		if err := s.closeStreams(); err != nil {
			return err
		}
	} else {
		t.queue.settle = min(t.queue.settle, stopSettle)
	}
	for t.hasUnconfirmed() {
		if err := s.awaitEvidence(time.Time{}, nil); err != nil {
			return err
		}
	}
	return nil
}

var errNoOrderlyClose = errors.New("the connection broke while it was being closed")

// closeStreams saves a stopping node the settling time. A collector that reads to the
// end of the stream and then closes it has received everything. With SCTP the kernel
// closes without the collector, which proves nothing.
func (s *plainSession) closeStreams() error {
	t := &s.tracker
	s.pollAcks(time.Now())
	for len(t.acks.waiting) > 0 {
		if err := s.awaitEvidence(time.Time{}, nil); err != nil {
			return err
		}
	}
	if s.to.url.Scheme == transport.SCTP {
		return nil
	}
	answered := make(chan struct{})
	s.workers.Go(func() {
		if shutdown(s.graceCtx, s.conns[:]...) {
			close(answered)
		} else {
			s.fail(errNoOrderlyClose)
		}
	})
	for t.hasUnconfirmed() && !signalled(answered) {
		if err := s.awaitEvidence(time.Time{}, answered); err != nil {
			return err
		}
	}
	if signalled(answered) {
		t.queue.settle = 0
	}
	return nil
}

// awaitEvidence is wait for a session that is ending. Once everything has
// settled, the probe runs at once instead of at its interval.
func (s *plainSession) awaitEvidence(until time.Time, ready <-chan struct{}) error {
	t := &s.tracker
	if t.settled.before >= t.sent.before {
		t.probeAt = time.Now()
	}
	return s.wait(until, ready, nil)
}

// shutdown closes the sending side of the connections that are not nil, and
// reports whether the peer answered on each.
func shutdown(ctx context.Context, conns ...transport.Conn) bool {
	for _, conn := range conns {
		closer, ok := conn.(transport.GracefulCloser)
		if ok && !closer.Shutdown(ctx) {
			return false
		}
	}
	return true
}
