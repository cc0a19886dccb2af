package link

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Receive handles a message from the parent. It ignores one that is stale or malformed.
func (c *Child) Receive(now time.Time, message []byte) {
	m, err := tinyipfix.Parse(message)
	k, peerVersion := controlKind(m.Header)
	// A reset is the same in every version, so that it can refuse one.
	if err != nil || c.err != nil || peerVersion != version && k != kindReset {
		return
	}
	switch k {
	case kindWelcome:
		if w, more, ok := parseFixed[welcome](m.Body); ok && !c.open && w.Nonce == c.hello.Nonce {
			d, _, _ := parseFixed[detail](more) // It is zero if there is none.
			c.handleWelcome(now, w, d)
		}
	case kindAck:
		if a, bitmap, ok := parseFixed[ack](m.Body); ok && c.open {
			c.handleAck(now, a, bitmap)
		}
	case kindTime:
		if t, _, ok := parseFixed[timeReply](m.Body); ok && c.awaitsTime(now, t) {
			c.timePoll = poll{}
			c.setTime(t.Time)
		}
	case kindReset:
		if r, _, ok := parseFixed[reset](m.Body); ok && (c.open && c.inWindow(r.Echo) || !c.open && r.Echo == c.hello.Nonce) {
			c.err = r.Reason.err()
		}
	}
}

// awaitsTime reports whether t answers the last poll for the time, and soon enough. A
// repeated or late answer would set the clock wrong.
func (c *Child) awaitsTime(now time.Time, t timeReply) bool {
	p := c.timePoll
	return p.Flags&pollTime != 0 && t.Next == p.Next && t.ID == p.ID && now.Sub(c.timeAsked) < maxBackoff
}

// inWindow reports whether a sequence number lies between the first message that is not
// taken and the first that is not sent.
func (c *Child) inWindow(sequence uint32) bool {
	d := distance(c.taken, sequence)
	return d >= 0 && d <= c.sent
}

func (r resetReason) err() error {
	switch r {
	case resetNoSession:
		return ErrSessionLost
	case resetVersion:
		return fmt.Errorf("the parent does not speak version %d of the link; upgrade the older of the two nodes", version)
	case resetFull:
		return errors.New("the parent has no room for another child; " +
			"raise limits.children there, and give each child its own identity")
	default:
		return errors.New("the parent lacks a template or could not read a message; its log says which")
	}
}

func (c *Child) handleWelcome(now time.Time, w welcome, d detail) {
	if len(c.requests) == 1 { // Otherwise it is not known which hello this answers.
		c.rtt.add(now.Sub(c.requests[0].at))
	}
	c.open = true
	c.taken = w.First
	c.commitInterval = time.Duration(w.CommitInterval) * time.Second / 10
	c.requests = nil
	c.ackDeadline = time.Time{}
	c.timeouts = 0
	c.mustRequestAck = false
	c.lastSeen = now
	// The clock is set before anything is read, because a reading gets its final time when
	// it is read.
	c.timeAsked = now
	c.setTime(w.Time)
	c.recovery.handleWelcome(w, d)
	c.recovery.confirm(c.out.begin(w.Stored))
}

func (c *Child) setTime(t timeOfDay) {
	if t.Unix != 0 {
		// The parent's clock was somewhere within that second.
		c.cfg.Clock.SetParentTime(time.Unix(int64(t.Unix), 0).Add(time.Second/2+c.rtt.smoothed/2), t.Synchronised)
	}
}

func (c *Child) handleAck(now time.Time, a ack, bitmap []byte) {
	if !c.inWindow(a.Next) {
		return
	}
	n := distance(c.taken, a.Next)
	for _, m := range c.out.queue[:n] {
		c.unstored = append(c.unstored, m.progress)
		if m.lost {
			c.lost--
		}
	}
	c.out.pop(n)
	c.taken = a.Next
	c.sent -= n
	c.lastSeen = now
	if stored := len(c.unstored) - int(a.Unstored); stored > 0 {
		furthest := slices.MaxFunc(c.unstored[:stored], func(a, b progress) int { return cmp.Compare(a.before, b.before) })
		c.recovery.confirm(furthest)
		c.unstored = slices.Delete(c.unstored, 0, stored)
		c.earlyCommitAcked, c.earlyCommitSent = false, false
	}
	for i := range min(c.sent, 8*len(bitmap)) {
		if m := &c.out.queue[i]; bitmap[i/8]&(0x80>>(i%8)) != 0 {
			if m.lost {
				c.lost--
			}
			m.held, m.lost = true, false
		}
	}
	q, answers := c.matchRequest(now, a)
	if !answers {
		return
	}
	if a.Flags&ackBusy == 0 {
		c.busyPause = 0
	} else if q.flag == ackEchoesPoll || c.busyPause == 0 {
		c.busyPause = min(max(2*c.busyPause, busyPoll), maxBackoff)
	}
	c.detectLoss(q, a, bitmap)
}

// detectLoss marks the messages that should have arrived before the request q, but that
// its acknowledgement shows to be missing.
func (c *Child) detectLoss(q ackRequest, a ack, bitmap []byte) {
	known := c.sent
	if a.Flags&ackTruncated != 0 {
		known = min(known, 8*len(bitmap))
	}
	for i := range known {
		m := &c.out.queue[i]
		overtaken := m.order+reorderCount <= q.order || m.order < q.order && q.at.Sub(m.sentAt) >= c.rtt.reorderWindow()
		if !m.held && !m.lost && overtaken {
			m.lost = true
			c.lost++
		}
	}
	if c.sent > 0 && c.out.queue[0].lost && c.out.queue[0].resends >= maxResends {
		c.err = ErrBlocked
	}
}

// matchRequest finds the request that an acknowledgement answers, and removes it and all
// earlier ones.
func (c *Child) matchRequest(now time.Time, a ack) (ackRequest, bool) {
	for i, q := range slices.Backward(c.requests) {
		if a.Flags&q.flag == 0 || q.id != a.Echo {
			continue
		}
		c.rtt.add(now.Sub(q.at))
		c.requests = slices.Delete(c.requests, 0, i+1)
		c.timeouts = 0
		c.ackDeadline = time.Time{}
		c.mustRequestAck = false
		if len(c.requests) > 0 {
			c.ackDeadline = now.Add(c.rtt.timeout(0, c.cfg.Random))
		} else if c.earlyCommitSent {
			c.earlyCommitAcked, c.earlyCommitSent = q.flag == ackEchoesPoll, false
		}
		return q, true
	}
	return ackRequest{}, false
}
