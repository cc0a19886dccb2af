package forward

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
)

// goodbyeTime is how long a DTLS peer has to answer the end of a session.
const goodbyeTime = 3 * time.Second

// evidence is what a plain session knows about the arrival of its messages.
// Silence from the network makes it likely, which is enough for the status. The
// cursor moves on the best sign that the upstream has: an answered goodbye, a
// probe, or else a longer silence.
type evidence struct {
	trail    trail
	loopback bool
	// stream says that footprints pass through receipts before the trail.
	stream   bool
	receipts receipts
	// sentAll, likely and safe are the latest footprints that were sent, that
	// have settled, and that the cursor has passed.
	sentAll, likely, safe footprint

	// witnessAt is when to send a template if no data has followed; see witness.
	witnessAt time.Time
	witnesses int

	// renewAfter is set on a transport that can say goodbye; renewAt is when.
	renewAfter time.Duration
	renewAt    time.Time

	// vouchers is set if there is a probe. It brings what had settled when a
	// probe began that has now passed.
	vouchers chan footprint
	probing  bool
	probeAt  time.Time
	probed   footprint
}

func newEvidence(cfg Config, to target) evidence {
	e := evidence{loopback: to.addr.Addr().IsLoopback(), stream: to.url.Scheme.Reliable()}
	if e.trail.settle = cmp.Or(cfg.Settle, defaultSettle); e.loopback {
		e.trail.settle = cmp.Or(cfg.Settle, loopbackSettle)
	}
	if to.url.Scheme == transport.DTLS {
		e.renewAfter = cfg.Renew
	}
	if cfg.Probe.set() {
		e.vouchers, e.probeAt = make(chan footprint, 1), time.Now().Add(cfg.Probe.Every)
	}
	e.trail.wary = !e.loopback && !e.stream && e.bySilence()
	return e
}

func (e *evidence) bySilence() bool { return e.renewAfter == 0 && e.vouchers == nil }

// note records that a data message was sent.
func (s *plainSession) note(f footprint) {
	if s.stream {
		s.expect(f)
	} else {
		s.trail.add(f)
	}
	s.witnessAt, s.witnesses = f.at.Add(neighbourTrust), 0
	if s.sentAll = f; s.renewAfter > 0 && s.renewAt.IsZero() {
		s.renewAt = f.at.Add(s.renewAfter)
	}
}

func (e *evidence) needsProbe() bool {
	return e.vouchers != nil && !e.probing && e.likely.before > e.probed.before
}

// due returns when check next has something to do, or the zero time.
func (e *evidence) due() time.Time {
	due := earliest(e.trail.due(), e.renewAt, e.receipts.askAt)
	if e.needsProbe() {
		return earliest(due, e.probeAt)
	}
	return due
}

// check looks for a reason to stop and, finding none, weighs the evidence.
func (s *plainSession) check(now time.Time) {
	select {
	case s.err = <-s.failures:
	case vouched := <-s.vouchers:
		s.vouch(vouched)
	default:
	}
	if s.err = cmp.Or(s.err, s.ctx.Err()); s.err != nil {
		return
	}
	if at := s.receipts.askAt; !at.IsZero() && !now.Before(at) {
		s.collectReceipts(now)
	}
	if due := s.trail.due(); !due.IsZero() && !now.Before(due) {
		likely, certain := s.trail.advance(now)
		if s.likely = likely; !s.bySilence() {
			certain = footprint{}
		}
		s.err = s.accept(certain)
		s.proven()
	}
	if s.needsProbe() && !now.Before(s.probeAt) {
		s.probing, s.probeAt = true, now.Add(s.cfg.Probe.Every)
		settled := s.likely
		s.workers.Go(func() {
			if err := s.cfg.Probe.run(s.ctx); err == nil {
				s.vouchers <- settled
			} else if s.ctx.Err() == nil {
				s.fail(err)
			}
		})
	}
	if !s.renewAt.IsZero() && !now.Before(s.renewAt) {
		s.err = cmp.Or(s.err, errMove)
	}
}

// witness sends, when the meters have gone quiet, the two later packets without
// which a vanished host draws no error. It returns when to call it again.
func (s *plainSession) witness() time.Time {
	if !s.trail.wary || s.sentAll.before <= s.safe.before || s.witnesses == 2 {
		return time.Time{}
	}
	if !time.Now().Before(s.witnessAt) && s.packer.Probe() && s.err == nil {
		now := time.Now()
		s.trail.add(footprint{now, s.sentAll.before, s.sentAll.counted})
		s.witnessAt, s.witnesses = now.Add(neighbourProbes), s.witnesses+1
	}
	return s.witnessAt
}

func (s *plainSession) vouch(f footprint) {
	if s.probing, s.probed = false, f; s.renewAfter == 0 {
		s.err = cmp.Or(s.err, s.accept(f))
	}
}

// accept moves the cursor to a footprint, if that is further on.
func (s *plainSession) accept(f footprint) error {
	if f.before > s.safe.before {
		s.safe = f
	}
	unconfirmed := s.likely.counted - min(s.safe.counted, s.likely.counted)
	return s.confirm(s.safe.before, s.packer.AppendTemplateIDs([]byte{}), unconfirmed)
}

// passOver takes in what was read but left nothing to send, as readings that
// were lost or too large.
func (s *plainSession) passOver() {
	switch {
	case s.packed.before == max(s.sentAll.before, s.safe.before):
	case s.sentAll.before <= s.safe.before:
		s.err = s.accept(s.packed)
	case s.stream:
		s.note(footprint{time.Now(), s.packed.before, s.packed.counted})
	default:
		// Nothing was sent, so this must not pass for a later packet.
		s.sentAll.before, s.sentAll.counted = s.packed.before, s.packed.counted
		if n := len(s.trail.prints); n > 0 {
			s.sentAll.at = s.trail.prints[n-1].at
		}
		s.trail.prints = append(s.trail.prints[:max(len(s.trail.prints)-1, s.trail.settled)], s.sentAll)
	}
}

// finish ends a session that has not failed, and confirms all that it sent if
// there is a last sign that it arrived.
func (s *plainSession) finish() error {
	switch resting, _ := s.resting(); {
	case s.sentAll.before <= s.safe.before:
		return nil
	case s.trail.wary && errors.Is(s.err, errLeave) && !resting:
		return s.confirm(0, nil, 0) // A short silence proves too little; the next address gets the rest.
	}
	limit, stopLimit := max(s.trail.settle, goodbyeTime)+probeTimeout, StopTime-time.Second/4
	if s.stream {
		limit, stopLimit = limit+moveTime, stopLimit-transport.WriteGrace
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(s.ctx), limit)
	defer cancel()
	defer context.AfterFunc(s.ctx, func() { time.AfterFunc(stopLimit, cancel) })()
	if s.stream {
		if err := s.awaitReceipts(); err != nil {
			return err
		}
	}
	answered := false
	if s.renewAfter == 0 {
		if err := s.awaitSilence(); err != nil {
			return err
		}
	} else if answered = s.sayGoodbye(ctx); s.unanswered == 1 {
		// A peer that fails to answer twice running is taken for one that never
		// does, or its readings would be repeated for ever.
		return errNoGoodbye
	}
	if !answered && s.cfg.Probe.set() {
		if err := s.cfg.Probe.run(ctx); err != nil {
			return err
		}
	}
	return s.accept(s.sentAll)
}

// awaitSilence gives the last message time to draw an error.
func (s *plainSession) awaitSilence() error {
	quiet := s.trail.settle
	if s.loopback {
		quiet = loopbackSettle / 10
	}
	stopping, stopQuiet := s.ctx.Done(), StopTime-time.Second/2
	if s.stream {
		stopQuiet = stopReceipts
	}
	for {
		s.timer.Reset(time.Until(s.sentAll.at.Add(quiet)))
		select {
		case err := <-s.failures:
			return err
		case <-stopping:
			stopping, quiet = nil, min(quiet, stopQuiet)
		case <-s.timer.C:
			if len(s.failures) == 0 {
				return nil
			}
		}
	}
}

var errNoGoodbye = errors.New("the peer did not answer the end of the DTLS session and may have restarted; its readings are sent again")

// sayGoodbye ends the DTLS sessions, and reports whether the peer answered.
func (s *plainSession) sayGoodbye(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, goodbyeTime)
	defer cancel()
	for _, conn := range s.conns {
		if closer, ok := conn.(interface{ Goodbye(context.Context) bool }); ok && !closer.Goodbye(ctx) {
			s.unanswered++
			return false
		}
	}
	s.unanswered = 0
	return true
}
