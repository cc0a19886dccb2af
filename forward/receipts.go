package forward

import (
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/internal/transport/stream"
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
		if stream, ok := conn.(stream.Conn); ok {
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
		if stream, ok := conn.(stream.Conn); ok {
			received := stream.Received()
			for arrived > 0 && r.waiting[arrived-1].written[i] > received {
				arrived--
			}
		}
	}
	if arrived > 0 {
		latest := r.waiting[arrived-1].footprint
		latest.at = now
		s.trail.add(latest)
	}
	r.waiting, r.open, r.askAt = slices.Delete(r.waiting, 0, arrived), false, time.Time{}
	if len(r.waiting) > 0 {
		r.askAt = now.Add(s.askEvery())
	}
}
