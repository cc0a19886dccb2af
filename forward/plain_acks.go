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
	unacked := unackedMark{sendMark: m}
	for i, conn := range s.conns {
		if stream, ok := conn.(stream.Conn); ok {
			unacked.written[i] = stream.Written()
		}
	}
	acks := &s.tracker.acks
	if acks.open {
		acks.waiting[len(acks.waiting)-1] = unacked
		return
	}
	acks.waiting = append(acks.waiting, unacked)
	acks.open = true
	acks.pollAt = earliest(acks.pollAt, m.at.Add(s.ackPollInterval()))
}

// pollAcks moves the marks that have been acknowledged to the settle queue.
func (s *plainSession) pollAcks(now time.Time) {
	acks := &s.tracker.acks
	arrived := len(acks.waiting)
	for i, conn := range s.conns {
		if stream, ok := conn.(stream.Conn); ok {
			received := stream.Received()
			for arrived > 0 && acks.waiting[arrived-1].written[i] > received {
				arrived--
			}
		}
	}
	if arrived > 0 {
		latest := acks.waiting[arrived-1].sendMark
		latest.at = now
		s.tracker.queue.add(latest)
	}
	acks.waiting = slices.Delete(acks.waiting, 0, arrived)
	acks.open = false
	acks.pollAt = time.Time{}
	if len(acks.waiting) > 0 {
		acks.pollAt = now.Add(s.ackPollInterval())
	}
}
