package forward

import (
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/internal/transport/stream"
)

// kernelAcks holds back the marks of a stream until the peer's kernel has
// acknowledged their bytes. Only then do they begin to settle.
type kernelAcks struct {
	waiting []unackedMark
	// pollAt is when to ask the kernel again, as it does not signal an ACK. It is
	// zero if nothing waits.
	pollAt time.Time
	// open says that later sends may still be merged into the last mark.
	open bool
}

type unackedMark struct {
	sendMark
	// written is how many bytes each connection had taken.
	written [aggregate.MaxSessions]uint64
}

func (s *plainSession) ackPollInterval() time.Duration {
	return min(s.tracker.queue.settle/8, markStep)
}

// expectAck queues a mark whose bytes have all been written.
func (s *plainSession) expectAck(m sendMark) {
	r := unackedMark{sendMark: m}
	for i, conn := range s.conns {
		if stream, ok := conn.(stream.Conn); ok {
			r.written[i] = stream.Written()
		}
	}
	if s.tracker.acks.open {
		s.tracker.acks.waiting[len(s.tracker.acks.waiting)-1] = r
		return
	}
	s.tracker.acks.waiting = append(s.tracker.acks.waiting, r)
	s.tracker.acks.open = true
	s.tracker.acks.pollAt = earliest(s.tracker.acks.pollAt, m.at.Add(s.ackPollInterval()))
}

// pollAcks moves the marks that have been acknowledged to the settle queue.
func (s *plainSession) pollAcks(now time.Time) {
	r := &s.tracker.acks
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
		latest := r.waiting[arrived-1].sendMark
		latest.at = now
		s.tracker.queue.add(latest)
	}
	r.waiting = slices.Delete(r.waiting, 0, arrived)
	r.open = false
	r.pollAt = time.Time{}
	if len(r.waiting) > 0 {
		r.pollAt = now.Add(s.ackPollInterval())
	}
}
