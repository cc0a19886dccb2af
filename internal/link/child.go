package link

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// These values are this implementation's choice, and not part of the protocol.
const (
	// ackEvery is how many messages share one acknowledgement.
	ackEvery = 16
	// reorderCount is how many later transmissions must arrive before a message counts as
	// lost.
	reorderCount = 3
	// After timeoutsToPollOnly timeouts in a row the child sends only polls. After timeoutsToFail
	// it ends the session, or after maxHellos if there was no welcome.
	timeoutsToPollOnly = 3
	timeoutsToFail     = 10
	maxHellos          = 7
	// maxResends is how often the message that the parent waits for may be lost while polls
	// get through. Random loss would have to be well over 50% to reach it.
	maxResends = 30
	// busyPoll is the first interval between polls under backpressure.
	busyPoll = 250 * time.Millisecond
	// idlePoll is how often an idle child checks that the parent is there, and how often a
	// child with an unsynchronised clock asks for the time. A child with no time at all asks
	// every noClockPoll.
	idlePoll    = 5 * time.Minute
	noClockPoll = 30 * time.Second
)

var (
	// ErrNoAnswer means that the parent has stopped answering, or never did.
	ErrNoAnswer = errors.New("no answer from the parent")
	// ErrSessionLost means that the parent has lost the session, for example in a restart.
	ErrSessionLost = errors.New("the parent no longer knows this session")
	// ErrBlocked means that the path carries polls, but not some larger message.
	ErrBlocked = errors.New("the parent answers, but messages with readings do not reach it; " +
		"lower packet_size to what the path can carry")
)

// Clock is the child's wall clock.
type Clock interface {
	// Known reports whether the node has a plausible time, and whether its own clock is
	// synchronised.
	Known() (plausible, synchronised bool)
	SetParentTime(now time.Time, synchronised bool)
}

// ChildConfig describes a session.
type ChildConfig struct {
	Name     string
	Stream   buffer.Stream
	Instance buffer.Run
	// Size is the largest message to send, at least MinSize.
	Size     int
	MaxDelay time.Duration
	Store    Store
	Clock    Clock
	Random   *rand.Rand
	Target   Target
}

// ackRequest is a transmission that asked for an acknowledgement: a hello, a poll, or a
// numbered message with a request.
type ackRequest struct {
	flag  uint8 // The flag that its acknowledgement will have.
	id    uint16
	order uint64
	at    time.Time
}

// Child is the sending end of one session. Call Next until it returns nothing,
// and again after Receive, after a commit, and at Wake.
type Child struct {
	cfg      ChildConfig
	out      outbox
	recovery recovery
	hello    hello
	err      error
	buf      []byte

	open bool
	// taken is the sequence number of out.queue[0], and sent how many messages
	// of the queue have gone out at least once.
	taken uint32
	sent  int
	lost  int // How many of them are to be sent again.
	// unstored holds what to confirm for each message that is taken but not stored.
	unstored       []progress
	commitInterval time.Duration

	rtt          rttEstimator
	order        uint64
	requests     []ackRequest // Those that are unanswered, the oldest first.
	sinceRequest int          // Transmissions since the last request.
	// ackDeadline is when the next timeout occurs. It is zero while no request is
	// unanswered.
	ackDeadline    time.Time
	timeouts       int // In a row.
	mustRequestAck bool
	lastSeen       time.Time
	pollID         uint16
	// timeAsked is when the parent's time was last asked for. timePoll is the poll that
	// asked, until it is answered.
	timeAsked time.Time
	timePoll  poll
	// busyPause is the interval between polls under backpressure, and otherwise zero.
	busyPause time.Duration
	// earlyCommitSent says that a request to commit early is unanswered, and
	// earlyCommitAcked that the parent has answered it.
	earlyCommitSent, earlyCommitAcked bool

	paused, finishing bool
	resends           uint64
}

// NewChild returns a session that has not sent its hello yet.
func NewChild(cfg ChildConfig) *Child {
	c := &Child{cfg: cfg, mustRequestAck: true, recovery: newRecovery(cfg.Store, cfg.Target)}
	c.out.init(cfg.Store, cfg.Instance, min(cfg.Size, tinyipfix.MaxMessageSize), cfg.MaxDelay)
	c.hello = hello{Nonce: cfg.Random.Uint32(), Stream: cfg.Stream, Instance: cfg.Instance, Room: uint8(min(cfg.Size, math.MaxUint8))}
	return c
}

// Err returns why the session has ended, or nil.
func (c *Child) Err() error { return c.err }

// Open reports whether the parent has welcomed the session.
func (c *Child) Open() bool { return c.open }

// Busy reports whether the parent is applying backpressure.
func (c *Child) Busy() bool { return c.busyPause > 0 }

// RoundTrip returns the smoothed round-trip time, or 0 before the first answer.
func (c *Child) RoundTrip() time.Duration { return c.rtt.smoothed }

// CommitInterval returns the parent's commit interval, or 0 before the welcome.
func (c *Child) CommitInterval() time.Duration { return c.commitInterval }

// Resends returns how many messages were sent again.
func (c *Child) Resends() uint64 { return c.resends }

// Pause stops or resumes the sending of further readings. Traces are still sent.
func (c *Child) Pause(paused bool) { c.paused = paused }

// Finish stops the sending of further readings, and asks the parent to store
// what it has.
func (c *Child) Finish() { c.finishing = true }

// Idle reports whether the parent has stored all that was sent, and no trace is waiting.
// So a session is not idle right after its welcome, while the parent may still refuse
// it.
func (c *Child) Idle() bool {
	return len(c.out.queue) == 0 && len(c.unstored) == 0 && (!c.open || len(c.out.traces) == 0)
}

// Trace sends a trace ahead of further readings.
func (c *Child) Trace(t Trace) {
	if len(c.out.traces) < maxTraces {
		c.out.traces = append(c.out.traces, t)
	}
}

// Next returns a message to send now, valid until the next call, and how many
// readings it carries for the first time. It returns nil if there is none.
func (c *Child) Next(now time.Time) (message []byte, readings int) {
	if !c.ackDeadline.IsZero() && !now.Before(c.ackDeadline) {
		c.ackDeadline = time.Time{}
		c.mustRequestAck = true
		c.timeouts++
		if c.timeouts >= timeoutsToFail || !c.open && c.timeouts >= maxHellos {
			c.err = ErrNoAnswer
		}
	}
	switch {
	case c.err != nil, !c.open && !c.mustRequestAck:
		return nil, 0
	case !c.open:
		c.expectAck(now, ackRequest{})
		tail := helloTail(c.cfg.Name, query{Run: c.recovery.queriedRun}, c.cfg.Size)
		c.buf = appendControl(c.buf[:0], kindHello, c.hello, tail)
		return c.buf, 0
	case c.wantsEarlyCommit() && !c.earlyCommitSent, c.wantsTime(now):
		return c.poll(now), 0
	}
	if i := c.nextToSend(now); i >= 0 {
		return c.transmit(now, i)
	}
	if c.mustRequestAck || c.ackDeadline.IsZero() && !now.Before(c.pollAt()) {
		return c.poll(now), 0
	}
	return nil, 0
}

// nextToSend returns the index in the queue of the message to send next, or -1.
func (c *Child) nextToSend(now time.Time) int {
	switch {
	case c.Busy() || c.timeouts >= timeoutsToPollOnly:
		return -1
	case c.lost > 0:
		return slices.IndexFunc(c.out.queue, func(m outgoing) bool { return m.lost })
	case !c.windowOpen():
		return -1
	}
	if c.sent == len(c.out.queue) {
		c.out.fill(now, !c.paused && !c.finishing)
	}
	if c.sent < len(c.out.queue) {
		return c.sent
	}
	if c.Idle() && c.out.packer.Len() == 0 {
		c.cfg.Store.Confirm(c.out.packed, nil) // This skips readings that were evicted or too large.
	}
	return -1
}

func (c *Child) windowOpen() bool { return c.sent < window && c.sent+len(c.unstored) < maxUnstored }

func (c *Child) transmit(now time.Time, i int) ([]byte, int) {
	m := &c.out.queue[i]
	readings := 0
	if m.lost {
		m.lost = false
		c.lost--
		c.resends++
		if i == 0 {
			m.resends++
		}
	} else {
		c.sent++
		readings = m.records
	}
	c.order++
	m.order, m.sentAt = c.order, now
	wire := numbered{sequence: c.taken + uint32(i), page: m.page, continued: m.continued, body: m.body}
	c.sinceRequest++
	if c.nextToSend(now) < 0 {
		wire.request = requestStored
	} else if c.mustRequestAck || c.sinceRequest >= ackEvery {
		wire.request = requestAck
	}
	if wire.request != noRequest {
		c.expectAck(now, ackRequest{flag: ackEchoesMessage, id: uint16(wire.sequence)})
	}
	c.buf = wire.append(c.buf[:0])
	return c.buf, readings
}

// expectAck records a request for an acknowledgement, and starts the timeout if none is
// running.
func (c *Child) expectAck(now time.Time, q ackRequest) {
	q.order, q.at = c.order, now
	c.requests = append(c.requests, q)
	if len(c.requests) > 2*window/ackEvery {
		c.requests = slices.Delete(c.requests, 0, 1)
	}
	c.sinceRequest, c.mustRequestAck = 0, false
	if c.ackDeadline.IsZero() {
		c.ackDeadline = now.Add(c.rtt.timeout(c.timeouts, c.cfg.Random))
	}
}

// wantsEarlyCommit reports whether the child is waiting for the parent's commit, or soon
// will be.
func (c *Child) wantsEarlyCommit() bool {
	if c.earlyCommitAcked || len(c.unstored) == 0 {
		return false
	}
	return len(c.unstored) >= maxUnstored/2 || (c.finishing || c.out.awaitsCommit) && len(c.out.queue) == 0
}

// timeDue returns when to ask for the time, if the node needs to.
func (c *Child) timeDue() (time.Time, bool) {
	plausible, synchronised := c.cfg.Clock.Known()
	if plausible {
		return c.timeAsked.Add(idlePoll), !synchronised
	}
	return c.timeAsked.Add(noClockPoll), true
}

func (c *Child) wantsTime(now time.Time) bool {
	if now.Sub(c.timeAsked) < noClockPoll {
		return false
	}
	due, needed := c.timeDue()
	return needed && !now.Before(due)
}

func (c *Child) poll(now time.Time) []byte {
	c.pollID++
	c.order++
	p := poll{Next: (c.taken + uint32(c.sent)) & sequenceMask, ID: c.pollID}
	c.earlyCommitSent = c.wantsEarlyCommit()
	if c.earlyCommitSent {
		p.Flags |= pollEarlyCommit
	}
	if c.wantsTime(now) {
		p.Flags |= pollTime
		c.timeAsked, c.timePoll = now, p
	}
	c.expectAck(now, ackRequest{flag: ackEchoesPoll, id: p.ID})
	c.buf = appendControl(c.buf[:0], kindPoll, p, nil)
	return c.buf
}

// pollAt returns when to poll, given that no request is unanswered.
func (c *Child) pollAt() time.Time {
	wait := idlePoll
	switch {
	case c.Busy():
		wait = c.busyPause
	case c.sent > 0:
		wait = c.rtt.reorderWindow()
	case c.earlyCommitAcked:
		wait = time.Second + 2*c.rtt.smoothed
	case len(c.unstored) > 0:
		// The parent sends an acknowledgement after its commit, but that may get lost.
		wait = min(c.commitInterval+time.Second+2*c.rtt.smoothed, idlePoll)
	}
	return c.lastSeen.Add(wait)
}

// Wake returns when to call Next again, after it has returned nothing.
func (c *Child) Wake() time.Time {
	wake := c.ackDeadline
	if wake.IsZero() {
		wake = c.pollAt()
	}
	if due, needed := c.timeDue(); c.open && needed && due.Before(wake) {
		wake = due
	}
	sending := c.open && !c.Busy() && c.timeouts < timeoutsToPollOnly && c.windowOpen() && !c.paused && !c.finishing
	if sending && c.out.packer.Len() > 0 && c.out.flushAt.Before(wake) {
		return c.out.flushAt
	}
	return wake
}
