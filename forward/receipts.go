package forward

import (
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/internal/transport"
)

const (
	// A stopping node waits stopReceipts for the peer's kernel, and as long again
	// for an error. With transport.WriteGrace that is within StopTime.
	stopReceipts = time.Second
	// lastReceiptsEvery is how often the kernel is asked at the end of a session.
	lastReceiptsEvery = 10 * time.Millisecond
)

// receipts holds back the footprints on a stream until the peer's kernel has
// acknowledged their bytes. Only then do they begin to settle.
type receipts struct {
	waiting []receipt
	// askAt is when to ask the kernel again; it tells nobody by itself. It is
	// zero if nothing waits.
	askAt time.Time
	// open says that the last receipt may still take in later sends.
	open bool
	// latest is the last footprint that was acknowledged, and when that was seen.
	latest footprint
}

type receipt struct {
	footprint
	// written is how many bytes each connection had taken.
	written [aggregate.MaxSessions]uint64
}

func (s *plainSession) askEvery() time.Duration { return min(s.trail.settle/8, trailStep) }

// expect notes a footprint whose bytes have all been written.
func (s *plainSession) expect(f footprint) {
	r := receipt{footprint: f}
	for i, conn := range s.conns {
		if stream, ok := conn.(transport.Stream); ok {
			r.written[i] = stream.Written()
		}
	}
	if s.receipts.open {
		s.receipts.waiting[len(s.receipts.waiting)-1] = r
		return
	}
	s.receipts.waiting, s.receipts.open = append(s.receipts.waiting, r), true
	s.receipts.askAt = earliest(s.receipts.askAt, f.at.Add(s.askEvery()))
}

// collectReceipts passes what has been acknowledged on to the trail.
func (s *plainSession) collectReceipts(now time.Time) {
	r := &s.receipts
	arrived := len(r.waiting)
	for i, conn := range s.conns {
		if stream, ok := conn.(transport.Stream); ok {
			received := stream.Received()
			for arrived > 0 && r.waiting[arrived-1].written[i] > received {
				arrived--
			}
		}
	}
	if arrived > 0 {
		r.latest = r.waiting[arrived-1].footprint
		r.latest.at = now
		s.trail.add(r.latest)
	}
	r.waiting, r.open, r.askAt = slices.Delete(r.waiting, 0, arrived), false, time.Time{}
	if len(r.waiting) > 0 {
		r.askAt = now.Add(s.askEvery())
	}
}

// awaitReceipts gives the peer a last while to acknowledge, and leaves in sentAll
// what it did.
func (s *plainSession) awaitReceipts() error {
	stopping, until := s.ctx.Done(), time.Now().Add(moveTime)
	for {
		now := time.Now()
		if s.collectReceipts(now); len(s.receipts.waiting) == 0 || now.After(until) {
			s.sentAll = s.receipts.latest
			return nil
		}
		s.timer.Reset(lastReceiptsEvery)
		select {
		case err := <-s.failures:
			return err
		case <-stopping:
			stopping, until = nil, earliest(until, now.Add(stopReceipts))
		case <-s.timer.C:
		}
	}
}
