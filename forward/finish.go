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
// for evidence about those that it has sent. What has none stays in the buffer.
func (s *plainSession) finish() error {
	leaving := errors.Is(s.err, errLeave)
	s.err = nil
	switch {
	case !s.inDoubt():
		return nil
	case len(s.failures) > 0:
		return <-s.failures
	case s.renewAfter > 0:
		return s.finishDTLS()
	case s.trail.wary && leaving && s.safe.before >= s.leftBefore:
		// The next address gets the readings again, which is quicker than the
		// neighbour window. But sessions that are all so short would never free any.
		s.leftBefore = s.sentAll.before
		return nil
	case s.loopback && !s.stream:
		s.trail.settle = min(s.trail.settle, loopbackErrorTime)
	}
	s.awaitBeforeMove()
	if s.err != nil && errors.Is(s.err, s.ctx.Err()) {
		s.awaitBeforeStop()
	}
	return s.err
}

// awaitBeforeMove weighs the evidence until all is confirmed, or for as long as
// that should take.
func (s *plainSession) awaitBeforeMove() {
	limit := time.Now().Add(s.trail.settle + moveTime)
	if s.trail.wary {
		limit = limit.Add(neighbourTrust + neighbourProbes)
	}
	for s.err == nil && s.inDoubt() && time.Now().Before(limit) {
		resting, _ := s.resting()
		if resting && s.trail.wary {
			return // The neighbour window needs packets, and the hours allow none.
		}
		s.awaitEvidence(earliest(limit, s.witness()), nil)
	}
}

// awaitBeforeStop weighs the evidence until all is confirmed, or until stopLimit.
func (s *plainSession) awaitBeforeStop() {
	if s.trail.wary {
		return // The neighbour window is far longer than a stop.
	}
	s.ctx, s.err = s.life, nil
	if s.stream {
		s.closeStreams()
	} else {
		s.trail.settle = min(s.trail.settle, stopSettle)
	}
	for s.err == nil && s.inDoubt() {
		s.awaitEvidence(time.Time{}, nil)
	}
}

var errNoOrderlyClose = errors.New("the connection broke while it was being closed")

// closeStreams spares a stopping node the settling time. A collector that reads
// to the end of the stream and then closes it has taken everything. SCTP's kernel
// closes without the collector, which proves nothing.
func (s *plainSession) closeStreams() {
	s.collectReceipts(time.Now())
	for s.err == nil && len(s.receipts.waiting) > 0 {
		s.awaitEvidence(time.Time{}, nil)
	}
	if s.err != nil || s.to.url.Scheme == transport.SCTP {
		return
	}
	answered := make(chan struct{})
	s.workers.Go(func() {
		if sayGoodbye(s.life, s.conns[:]...) {
			close(answered)
		} else {
			s.fail(errNoOrderlyClose)
		}
	})
	for s.err == nil && s.inDoubt() && !closed(answered) {
		s.awaitEvidence(time.Time{}, answered)
	}
	if closed(answered) {
		s.trail.settle = 0
	}
}

// awaitEvidence is wait for a session that is ending. Once everything has
// settled, the probe runs without waiting for its turn.
func (s *plainSession) awaitEvidence(until time.Time, ready <-chan struct{}) {
	if s.likely.before >= s.sentAll.before {
		s.probeAt = time.Now()
	}
	s.wait(until, ready, nil)
}

// sayGoodbye closes the sending side of the connections that are not nil, and
// reports whether the peer answered on each.
func sayGoodbye(ctx context.Context, conns ...transport.Conn) bool {
	for _, conn := range conns {
		closer, ok := conn.(transport.GracefulCloser)
		if ok && !closer.Goodbye(ctx) {
			return false
		}
	}
	return true
}
