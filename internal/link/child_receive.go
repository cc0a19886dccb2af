package link

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Receive takes a message from the parent. One that is stale or makes no sense is
// ignored.
func (c *Child) Receive(now time.Time, message []byte) {
	m, err := tinyipfix.Parse(message)
	k, itsVersion := controlKind(m.Header)
	// A reset is the same in every version, so that it can refuse one.
	if err != nil || c.err != nil || itsVersion != version && k != kindReset {
		return
	}
	switch k {
	case kindWelcome:
		if w, more, ok := parseFixed[welcome](m.Body); ok && !c.open && w.Nonce == c.hello.Nonce {
			d, _, _ := parseFixed[detail](more) // It is zero if there is none.
			c.welcomed(now, w, d)
		}
	case kindAck:
		if a, bitmap, ok := parseFixed[ack](m.Body); ok && c.open {
			c.acknowledged(now, a, bitmap)
		}
	case kindTime:
		if t, _, ok := parseFixed[timeReply](m.Body); ok && c.awaitsTime(now, t) {
			c.timePoll = poll{}
			c.setTime(t.Time)
		}
	case kindReset:
		if r, _, ok := parseFixed[reset](m.Body); ok && (c.open && c.ours(r.Echo) || !c.open && r.Echo == c.hello.Nonce) {
			c.err = r.Reason.err()
		}
	}
}

// awaitsTime refuses a time that is repeated or slow, and so would be wrong.
func (c *Child) awaitsTime(now time.Time, t timeReply) bool {
	p := c.timePoll
	return p.Flags&pollTime != 0 && t.Next == p.Next && t.ID == p.ID && now.Sub(c.timeAsked) < maxBackoff
}

// ours reports whether a sequence number is one that this session has in use.
func (c *Child) ours(sequence uint32) bool {
	d := distance(c.taken, sequence)
	return d >= 0 && d <= c.sent
}

func (r resetReason) err() error {
	switch r {
	case resetNoSession:
		return ErrForgotten
	case resetVersion:
		return fmt.Errorf("the parent does not speak version %d of the link; upgrade the older of the two nodes", version)
	case resetFull:
		return errors.New("the parent has no room for another child; raise limits.children there, and give each child its own identity")
	default:
		return errors.New("the parent lacks a template or could not read a message; its log says which")
	}
}

func (c *Child) welcomed(now time.Time, w welcome, d detail) {
	if len(c.questions) == 1 { // Otherwise it is not known which hello this answers.
		c.trip.add(now.Sub(c.questions[0].at))
	}
	c.open, c.taken, c.commitInterval = true, w.First, time.Duration(w.CommitInterval)*time.Second/10
	c.questions, c.answerBy, c.silences, c.mustAsk, c.heard = nil, time.Time{}, 0, false, now
	// Nothing is read before this, as a reading's time is settled when it is read.
	c.timeAsked = now
	c.setTime(w.Time)
	c.recovery.welcomed(w, d)
	c.recovery.confirm(c.out.begin(w.Stored))
}

func (c *Child) setTime(t timeOfDay) {
	if t.Unix != 0 {
		// The parent's clock was somewhere within that second.
		c.cfg.Clock.SetParentTime(time.Unix(int64(t.Unix), 0).Add(time.Second/2+c.trip.smoothed/2), t.Synchronised)
	}
}

func (c *Child) acknowledged(now time.Time, a ack, bitmap []byte) {
	if !c.ours(a.Next) {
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
	c.taken, c.sent, c.heard = a.Next, c.sent-n, now
	if stored := len(c.unstored) - int(a.Unstored); stored > 0 {
		c.recovery.confirm(slices.MaxFunc(c.unstored[:stored], func(a, b progress) int { return cmp.Compare(a.before, b.before) }))
		c.unstored, c.hurried, c.hurrying = slices.Delete(c.unstored, 0, stored), false, false
	}
	for i := range min(c.sent, 8*len(bitmap)) {
		if m := &c.out.queue[i]; bitmap[i/8]&(0x80>>(i%8)) != 0 {
			if m.lost {
				c.lost--
			}
			m.held, m.lost = true, false
		}
	}
	q, answers := c.answered(now, a)
	if !answers {
		return
	}
	if a.Flags&ackBusy == 0 {
		c.busyPause = 0
	} else if q.flag == ackEchoesPoll || c.busyPause == 0 {
		c.busyPause = min(max(2*c.busyPause, busyPoll), maxBackoff)
	}
	known := c.sent
	if a.Flags&ackCut != 0 {
		known = min(known, 8*len(bitmap))
	}
	for i := range known {
		m := &c.out.queue[i]
		overtaken := m.order+reorderCount <= q.order || m.order < q.order && q.at.Sub(m.sentAt) >= c.trip.reordering()
		if !m.held && !m.lost && overtaken {
			m.lost = true
			c.lost++
		}
	}
	if c.sent > 0 && c.out.queue[0].lost && c.out.queue[0].resends >= maxResends {
		c.err = ErrBlocked
	}
}

// answered closes the question that an acknowledgement echoes, and all before it.
func (c *Child) answered(now time.Time, a ack) (question, bool) {
	for i, q := range slices.Backward(c.questions) {
		if a.Flags&q.flag == 0 || q.id != a.Echo {
			continue
		}
		c.trip.add(now.Sub(q.at))
		c.questions = slices.Delete(c.questions, 0, i+1)
		c.silences, c.answerBy, c.mustAsk = 0, time.Time{}, false
		if len(c.questions) > 0 {
			c.answerBy = now.Add(c.trip.timeout(0, c.cfg.Random))
		} else if c.hurrying {
			c.hurried, c.hurrying = q.flag == ackEchoesPoll, false
		}
		return q, true
	}
	return question{}, false
}
