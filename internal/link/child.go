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

// What this implementation chose.
const (
	// askEvery is how many messages share one acknowledgement.
	askEvery = 16
	// reorderCount is how many younger messages must arrive for one to be lost.
	reorderCount = 3
	// After quietSilences requests in a row go unanswered the child sends only
	// polls, and after maxSilences it gives the session up.
	quietSilences = 3
	maxSilences   = 10
	maxHellos     = 7
	// maxResends is how often the message that the parent waits for may be lost
	// while polls get through. By chance that takes a loss of well over half.
	maxResends = 30
	// busyPoll is the first pause while the parent pushes back.
	busyPoll = 250 * time.Millisecond
	// An idle child polls to learn whether the parent is there. A child without a
	// good clock asks for the time as often, and sooner while it has none at all.
	idlePoll     = 5 * time.Minute
	timelessPoll = 30 * time.Second
)

var (
	// ErrSilent means that the parent has stopped answering, or never did.
	ErrSilent = errors.New("no answer from the parent")
	// ErrForgotten means that the parent has lost the session, as by a restart.
	ErrForgotten = errors.New("the parent no longer knows this session")
	// ErrBlocked means that the path carries polls, but not some larger message.
	ErrBlocked = errors.New("the parent answers, but messages with readings do not reach it; " +
		"lower packet_size to what the path can carry")
)

// Clock is the child's wall clock.
type Clock interface {
	// Known reports whether the node has any time, and one of its own that needs
	// no correction.
	Known() (plausible, synchronised bool)
	SetParentTime(now time.Time, synchronised bool)
}

// ChildConfig describes a session.
type ChildConfig struct {
	Name     string
	Stream   buffer.Stream
	Instance buffer.Run
	// Size is the room for a message, at least MinSize.
	Size     int
	MaxDelay time.Duration
	Store    Store
	Clock    Clock
	Random   *rand.Rand
	Target   Target
}

// question is a transmission that asked for an acknowledgement.
type question struct {
	flag  uint8 // How the acknowledgement says that it answers this kind.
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

	trip      roundTrip
	order     uint64
	questions []question // Unanswered, the oldest first.
	unasked   int        // Transmissions since the last question.
	// answerBy is when silence counts; zero while no question is open.
	answerBy time.Time
	silences int
	mustAsk  bool
	heard    time.Time
	pollID   uint16
	// timeAsked is when the parent's time was last asked for, and timePoll by
	// which poll while the answer is open.
	timeAsked time.Time
	timePoll  poll
	// busyPause is not zero while the parent pushes back.
	busyPause time.Duration
	// hurried says that the parent has answered a request to commit early.
	hurried, hurrying bool

	paused, finishing bool
	resends           uint64
}

// NewChild returns a session that has yet to say hello.
func NewChild(cfg ChildConfig) *Child {
	c := &Child{cfg: cfg, mustAsk: true, recovery: newRecovery(cfg.Store, cfg.Target)}
	c.out.init(cfg.Store, cfg.Instance, min(cfg.Size, tinyipfix.MaxMessageSize), cfg.MaxDelay)
	c.hello = hello{Nonce: cfg.Random.Uint32(), Stream: cfg.Stream, Instance: cfg.Instance, Room: uint8(min(cfg.Size, math.MaxUint8))}
	return c
}

// Err returns why the session has ended, or nil.
func (c *Child) Err() error { return c.err }

// Open reports whether the parent has welcomed the session.
func (c *Child) Open() bool { return c.open }

// Busy reports whether the parent is pushing back.
func (c *Child) Busy() bool { return c.busyPause > 0 }

// RoundTrip returns the smoothed round-trip time, or 0 before the first answer.
func (c *Child) RoundTrip() time.Duration { return c.trip.smoothed }

// CommitInterval returns that of the parent, or 0 before the welcome.
func (c *Child) CommitInterval() time.Duration { return c.commitInterval }

// Resends returns how many messages were sent again.
func (c *Child) Resends() uint64 { return c.resends }

// Pause stops or resumes the sending of further readings. Traces still go.
func (c *Child) Pause(paused bool) { c.paused = paused }

// Finish stops the sending of further readings, and asks the parent to store
// what it has.
func (c *Child) Finish() { c.finishing = true }

// Idle reports whether the parent has stored all that was sent, and no trace is
// about to be. A welcome alone proves little: the parent may yet refuse.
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
	if !c.answerBy.IsZero() && !now.Before(c.answerBy) {
		c.answerBy, c.mustAsk = time.Time{}, true
		if c.silences++; c.silences >= maxSilences || !c.open && c.silences >= maxHellos {
			c.err = ErrSilent
		}
	}
	switch {
	case c.err != nil, !c.open && !c.mustAsk:
		return nil, 0
	case !c.open:
		c.ask(now, question{})
		c.buf = appendControl(c.buf[:0], kindHello, c.hello, helloTail(c.cfg.Name, query{Run: c.recovery.asked}, c.cfg.Size))
		return c.buf, 0
	case c.wantsHurry() && !c.hurrying, c.wantsTime(now):
		return c.poll(now), 0
	}
	if i := c.pick(now); i >= 0 {
		return c.transmit(now, i)
	}
	if c.mustAsk || c.answerBy.IsZero() && !now.Before(c.pollAt()) {
		return c.poll(now), 0
	}
	return nil, 0
}

// pick returns the index of the message to send next, or -1.
func (c *Child) pick(now time.Time) int {
	switch {
	case c.Busy() || c.silences >= quietSilences:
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
		c.cfg.Store.Confirm(c.out.packed, nil) // Over readings that were lost or too large.
	}
	return -1
}

func (c *Child) windowOpen() bool { return c.sent < window && c.sent+len(c.unstored) < maxUnstored }

func (c *Child) transmit(now time.Time, i int) ([]byte, int) {
	m, readings := &c.out.queue[i], 0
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
	if c.unasked++; c.pick(now) < 0 {
		wire.request = requestStored
	} else if c.mustAsk || c.unasked >= askEvery {
		wire.request = requestAck
	}
	if wire.request != noRequest {
		c.ask(now, question{flag: ackEchoesMessage, id: uint16(wire.sequence)})
	}
	c.buf = wire.append(c.buf[:0])
	return c.buf, readings
}

func (c *Child) ask(now time.Time, q question) {
	q.order, q.at = c.order, now
	c.questions = append(c.questions, q)
	if len(c.questions) > 2*window/askEvery {
		c.questions = slices.Delete(c.questions, 0, 1)
	}
	c.unasked, c.mustAsk = 0, false
	if c.answerBy.IsZero() {
		c.answerBy = now.Add(c.trip.timeout(c.silences, c.cfg.Random))
	}
}

// wantsHurry reports whether the child waits, or soon will, for the parent's commit.
func (c *Child) wantsHurry() bool {
	if c.hurried || len(c.unstored) == 0 {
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
	return c.timeAsked.Add(timelessPoll), true
}

func (c *Child) wantsTime(now time.Time) bool {
	if now.Sub(c.timeAsked) < timelessPoll {
		return false
	}
	due, needed := c.timeDue()
	return needed && !now.Before(due)
}

func (c *Child) poll(now time.Time) []byte {
	c.pollID++
	c.order++
	p := poll{Next: (c.taken + uint32(c.sent)) & sequenceMask, ID: c.pollID}
	if c.hurrying = c.wantsHurry(); c.hurrying {
		p.Flags |= pollHurry
	}
	if c.wantsTime(now) {
		p.Flags |= pollTime
		c.timeAsked, c.timePoll = now, p
	}
	c.ask(now, question{flag: ackEchoesPoll, id: p.ID})
	c.buf = appendControl(c.buf[:0], kindPoll, p, nil)
	return c.buf
}

// pollAt returns when to poll, given that no question is open.
func (c *Child) pollAt() time.Time {
	wait := idlePoll
	switch {
	case c.Busy():
		wait = c.busyPause
	case c.sent > 0:
		wait = c.trip.reordering()
	case c.hurried:
		wait = time.Second + 2*c.trip.smoothed
	case len(c.unstored) > 0:
		// The parent says when it has stored, but that may get lost.
		wait = min(c.commitInterval+time.Second+2*c.trip.smoothed, idlePoll)
	}
	return c.heard.Add(wait)
}

// Wake returns when Next may have something, after it has returned nothing.
func (c *Child) Wake() time.Time {
	wake := c.answerBy
	if wake.IsZero() {
		wake = c.pollAt()
	}
	if due, needed := c.timeDue(); c.open && needed && due.Before(wake) {
		wake = due
	}
	sending := c.open && !c.Busy() && c.silences < quietSilences && c.windowOpen() && !c.paused && !c.finishing
	if sending && c.out.packer.Len() > 0 && c.out.flushAt.Before(wake) {
		return c.out.flushAt
	}
	return wake
}
