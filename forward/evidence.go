package forward

import (
	"cmp"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
)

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

// inDoubt reports whether anything was sent that the cursor has not passed.
func (e *evidence) inDoubt() bool { return e.sentAll.before > e.safe.before }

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
		if likely.before > 0 {
			s.likely = likely
		}
		if !s.bySilence() {
			certain = footprint{}
		}
		s.err = s.accept(certain)
		s.proven()
	}
	if s.needsProbe() && !now.Before(s.probeAt) {
		s.probing, s.probeAt = true, now.Add(s.cfg.Probe.Every)
		settled := s.likely
		s.workers.Go(func() {
			if err := s.cfg.Probe.run(s.life); err == nil {
				s.vouchers <- settled
			} else if s.life.Err() == nil {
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
	if !s.trail.wary || !s.inDoubt() || s.witnesses == 2 {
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
	note := s.peers.appendTo(s.packer.AppendTemplateIDs([]byte{}))
	return s.confirm(s.safe.before, note, unconfirmed)
}

// passOver takes in what was read but left nothing to send, as readings that
// were lost or too large.
func (s *plainSession) passOver() {
	switch {
	case s.packed.before == max(s.sentAll.before, s.safe.before):
	case !s.inDoubt():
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
