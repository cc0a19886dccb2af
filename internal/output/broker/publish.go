package broker

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
)

// ErrReconnect says that the server ended the connection over a message that is
// now marked TooLarge. The rest of the batch can go on a new connection at once.
var ErrReconnect = errors.New("the server ended the connection over a message that is too large")

// errEndedTooLarge is such a disconnect before it is known which message caused it.
var errEndedTooLarge = errors.New("the broker ended the connection (code 0x95): a message is too large for it; " +
	"raise its limit on the size of a packet")

// refusal is a server's reason for not taking a message.
type refusal struct{ error }

// Publish sends the unconfirmed messages and sets their outcomes. If it returns an
// error, the connection has ended. Otherwise none is left unconfirmed.
func (c *Conn) Publish(batch []Message) error {
	if len(batch) == 0 {
		return c.Err()
	}
	c.ids.keepOnly(batch)
	err := c.publish(batch)
	if err == nil {
		c.ids.reset()
		return nil
	}
	c.Abort(err)
	// A server may hang up right after it has refused, but the refusal says more.
	_, refused := errors.AsType[refusal](err)
	if refused || errors.Is(err, ErrReconnect) {
		return err
	}
	return c.Err()
}

func (c *Conn) publish(batch []Message) error {
	// This also ends a write to a server that has stopped reading.
	watchdog := time.AfterFunc(c.timeout, func() { c.Abort(c.driver.timeoutError(batch[0].Topic)) })
	defer watchdog.Stop()
	q := newQueue(batch, c.lockstep)
	for len(q.ready) > 0 || len(q.waiting) > 0 {
		err := c.sendReady(q)
		if err != nil {
			return err
		}
		for first := true; len(q.waiting) > 0 && (first || len(c.answers) > 0); first = false {
			a, err := c.nextAnswer()
			if errors.Is(err, errEndedTooLarge) && len(q.waiting) == 1 {
				q.skipTooLarge(q.lastSent)
				return ErrReconnect
			}
			if err != nil {
				return err
			}
			i, ok := q.waiting[a.tag]
			if !ok {
				continue
			}
			delete(q.waiting, a.tag)
			err = c.apply(q, i, a.err)
			if err != nil {
				return err
			}
			watchdog.Reset(c.timeout)
		}
	}
	return nil
}

// sendReady fills the window. A message that is larger than any that the server has
// taken goes alone, and so does the first. If the server then ends the connection,
// the cause is known, and no other message is delivered again with each attempt.
func (c *Conn) sendReady(q *queue) error {
	untried := func(i int) bool { return q.batch[i].size() > c.largest }
	for len(q.ready) > 0 && len(q.waiting) < c.window {
		i := q.ready[0]
		if len(q.waiting) > 0 && (untried(i) || untried(q.lastSent)) {
			break
		}
		q.ready = q.ready[1:]
		c.lastTag = c.lastTag%math.MaxUint16 + 1 // MQTT forbids 0.
		err := c.driver.send(c.lastTag, &q.batch[i])
		switch {
		case errors.Is(err, errTooLarge):
			q.finish(i, TooLarge)
		case err != nil:
			return err
		default:
			q.waiting[c.lastTag] = i
			q.lastSent = i
		}
	}
	return c.driver.flush()
}

// apply acts on the server's answer to a message.
func (c *Conn) apply(q *queue, i int, result error) error {
	m := &q.batch[i]
	switch {
	case result == nil:
		q.finish(i, Confirmed)
		m.IDReplaced = c.ids.current(m.ID) != m.ID
		c.largest = max(c.largest, m.size())
		return nil
	case errors.Is(result, errTooLarge):
		q.finish(i, TooLarge)
		return nil
	}
	again := c.ids.replace(m.ID, result)
	if !again {
		return refusal{fmt.Errorf("%s: %w", m.Topic, result)}
	}
	q.ready = slices.Insert(q.ready, 0, i)
	return nil
}

// nextAnswer gives the answers that came before a failure, and then the failure.
func (c *Conn) nextAnswer() (answer, error) {
	select {
	case a := <-c.answers:
		return a, nil
	case <-c.ctx.Done():
		if len(c.answers) > 0 {
			return <-c.answers, nil
		}
		return answer{}, c.Err()
	}
}

// queue tracks the messages of a batch, by their indexes.
type queue struct {
	batch []Message
	// ready holds those that may be sent.
	ready []int
	// waiting holds, by tag, those that were sent and have no answer yet.
	waiting  map[uint16]int
	lastSent int
	// behind maps a message to the next of its series, which waits for its outcome.
	behind map[int]int
}

func newQueue(batch []Message, lockstep bool) *queue {
	q := &queue{batch: batch, waiting: map[uint16]int{}, behind: map[int]int{}}
	last := map[uint32]int{} // The latest message of each series.
	for i, m := range batch {
		if m.Outcome != Unconfirmed {
			continue
		}
		if before, ok := last[m.Series]; ok && lockstep {
			q.behind[before] = i
		} else {
			q.ready = append(q.ready, i)
		}
		last[m.Series] = i
	}
	return q
}

func (q *queue) finish(i int, outcome Outcome) {
	q.batch[i].Outcome = outcome
	if next, ok := q.behind[i]; ok {
		q.ready = append(q.ready, next)
	}
}

// skipTooLarge marks a message as too large, and with it all of the batch that are no
// smaller, as each would cost a connection. Later batches try again, because the
// limit may have been raised.
func (q *queue) skipTooLarge(refused int) {
	topic, payload := len(q.batch[refused].Topic), len(q.batch[refused].Payload)
	for i, m := range q.batch {
		if m.Outcome == Unconfirmed && len(m.Topic) >= topic && len(m.Payload) >= payload {
			q.batch[i].Outcome = TooLarge
		}
	}
}
