package forward

import (
	"cmp"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
)

// deliveryTracker is what a plain session knows about the arrival of its messages.
//
// A message has settled when the network has reported no error for a while. It has
// then probably arrived, and the status shows it as delivered. It is confirmed, which
// moves the cursor, on the best evidence that the upstream can get: an answered DTLS
// close_notify, or else a later probe that passes, or else a longer time without errors.
type deliveryTracker struct {
	queue    settleQueue
	loopback bool
	// stream is true for TCP, TLS and SCTP, where marks wait in acks before they join the queue.
	stream bool
	acks   kernelAcks
	// These are the latest marks that were sent, that have settled, and that the
	// cursor has passed.
	sent, settled, confirmed sendMark

	// keepaliveAt is when to send a template if no data has followed, and keepalives is
	// how many were sent since the last data. See sendKeepalive.
	keepaliveAt time.Time
	keepalives  int

	// renewAfter is set if the session is closed at intervals to get a close_notify in
	// answer. renewAt is when to close it.
	renewAfter time.Duration
	renewAt    time.Time

	// probeResults is nil unless there is a probe. When a probe passes, it receives the
	// mark that had settled when the probe started.
	probeResults chan sendMark
	probing      bool
	probeAt      time.Time
	// probed is the last mark from probeResults.
	probed sendMark
}

func newDeliveryTracker(cfg Config, to target) deliveryTracker {
	t := deliveryTracker{loopback: to.addr.Addr().IsLoopback(), stream: to.url.Scheme.Reliable()}
	t.queue.settle = cmp.Or(cfg.Settle, defaultSettle)
	if t.loopback {
		t.queue.settle = cmp.Or(cfg.Settle, loopbackSettle)
	}
	if to.url.Scheme == transport.DTLS {
		t.renewAfter = cfg.Renew
	}
	if cfg.Probe.set() {
		t.probeResults = make(chan sendMark, 1)
		t.probeAt = time.Now().Add(cfg.Probe.Every)
	}
	t.queue.neighbourCached = !t.loopback && !t.stream && t.confirmsBySilence()
	return t
}

// confirmsBySilence reports whether the absence of errors is the only evidence.
func (t *deliveryTracker) confirmsBySilence() bool { return t.renewAfter == 0 && t.probeResults == nil }

// hasUnconfirmed reports whether anything was sent that the cursor has not passed.
func (t *deliveryTracker) hasUnconfirmed() bool { return t.sent.before > t.confirmed.before }

func (t *deliveryTracker) needsProbe() bool {
	return t.probeResults != nil && !t.probing && t.settled.before > t.probed.before
}

// due returns when advance next has something to do, or the zero time.
func (t *deliveryTracker) due() time.Time {
	due := earliest(t.queue.due(), t.renewAt, t.acks.pollAt)
	if t.needsProbe() {
		return earliest(due, t.probeAt)
	}
	return due
}

// trackSent records that a data message was sent.
func (s *plainSession) trackSent(m sendMark) {
	t := &s.tracker
	if t.stream {
		s.expectAck(m)
	} else {
		t.queue.add(m)
	}
	t.sent = m
	t.keepaliveAt = m.at.Add(neighbourReachable)
	t.keepalives = 0
	if t.renewAfter > 0 && t.renewAt.IsZero() {
		t.renewAt = m.at.Add(t.renewAfter)
	}
}

// trackSkipped accounts for readings that were read but gave nothing to send, such as
// those that were lost or too large. The cursor passes them with the readings before them.
func (s *plainSession) trackSkipped() error {
	t := &s.tracker
	switch {
	case s.packed.before == max(t.sent.before, t.confirmed.before):
	case !t.hasUnconfirmed():
		return s.confirm(s.packed)
	case t.stream:
		s.trackSent(sendMark{time.Now(), s.packed.before, s.packed.counted})
	default:
		// The mark keeps the time of the last packet. With a later time it would count
		// as a later packet, and so as evidence for the earlier ones.
		q := &t.queue
		t.sent.before, t.sent.counted = s.packed.before, s.packed.counted
		if n := len(q.marks); n > 0 {
			t.sent.at = q.marks[n-1].at
		}
		q.marks = append(q.marks[:max(len(q.marks)-1, q.settled)], t.sent)
	}
	return nil
}

// advance does the tracker's work that is due: it settles and confirms marks, starts a
// probe, and returns errMove if it is time to renew the session. It takes the time until
// now to be free of errors, so call it only after poll has found none.
func (s *plainSession) advance(now time.Time) (err error) {
	t := &s.tracker
	if reached(t.acks.pollAt, now) {
		s.pollAcks(now)
	}
	if reached(t.queue.due(), now) {
		settled, confirmable := t.queue.advance(now)
		if settled.before > 0 {
			t.settled = settled
		}
		if !t.confirmsBySilence() {
			confirmable = sendMark{}
		}
		err = s.confirm(confirmable)
		s.failover.resetBackoff()
	}
	if t.needsProbe() && !now.Before(t.probeAt) {
		s.startProbe(now)
	}
	if reached(t.renewAt, now) {
		return cmp.Or(err, errMove)
	}
	return err
}

func (s *plainSession) startProbe(now time.Time) {
	t := &s.tracker
	t.probing = true
	t.probeAt = now.Add(s.cfg.Probe.Every)
	settled := t.settled
	s.workers.Go(func() {
		if err := s.cfg.Probe.run(s.graceCtx); err == nil {
			t.probeResults <- settled
		} else if s.graceCtx.Err() == nil {
			s.fail(err)
		}
	})
}

// probePassed confirms the mark that a probe covers, unless the session waits for a
// close_notify, which is better evidence.
func (s *plainSession) probePassed(m sendMark) error {
	t := &s.tracker
	t.probing = false
	t.probed = m
	if t.renewAfter != 0 {
		return nil
	}
	return s.confirm(m)
}

// sendKeepalive sends a template if one is due. A host that has vanished causes an error
// only if two later packets follow the data (see neighbourReachable), so templates take
// their place when the meters are quiet. It returns when to call it again, or the zero time.
func (s *plainSession) sendKeepalive() (next time.Time, err error) {
	t := &s.tracker
	if !t.queue.neighbourCached || !t.hasUnconfirmed() || t.keepalives == 2 {
		return time.Time{}, nil
	}
	if time.Now().Before(t.keepaliveAt) {
		return t.keepaliveAt, nil
	}
	sent, err := s.sendTemplate()
	if sent && err == nil {
		now := time.Now()
		t.queue.add(sendMark{now, t.sent.before, t.sent.counted})
		t.keepaliveAt = now.Add(neighbourProbes)
		t.keepalives++
	}
	return t.keepaliveAt, err
}

// confirm moves the cursor to a mark, if that is further on. In any case it updates the
// cursor's note, and the number of settled readings in the status.
func (s *plainSession) confirm(m sendMark) error {
	t := &s.tracker
	if m.before > t.confirmed.before {
		t.confirmed = m
	}
	onlySettled := t.settled.counted - min(t.confirmed.counted, t.settled.counted)
	note := s.peers.appendTo(s.packer.AppendTemplateIDs([]byte{}))
	return s.status.confirm(t.confirmed.before, note, onlySettled)
}
