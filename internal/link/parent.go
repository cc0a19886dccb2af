package link

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

const (
	// maxHalfOpen limits the sessions that have been welcomed, but have sent nothing since.
	maxHalfOpen = 1024
	// sessionIdle is when a silent session is dropped; a child polls far sooner.
	sessionIdle = time.Hour
)

// ErrNoSession means that a message belongs to a session that the parent does not have.
var ErrNoSession = errors.New("a message of an unknown session")

// Peer sends replies to one child. It must be comparable.
type Peer interface {
	// Send must not block, and must not keep the message.
	Send(message []byte)
}

// Origin is where a message came from.
type Origin struct {
	Peer Peer
	// Identity is the name that the transport has authenticated, if any.
	Identity string
	Addr     netip.AddrPort
}

// Sink is the parent's side of the buffer.
type Sink interface {
	// Take stages a reading, or reports false to apply backpressure.
	Take(reading.Reading, Origin) bool
	// Commit asks for a commit: a regular one, or an early one if early is set.
	Commit(early bool)
	Trace(Trace)
	// Now is the arrival time, for records that lack their own.
	Now() reading.Time
}

// ParentConfig describes the receiving end.
type ParentConfig struct {
	// Identity is that of the buffer. Host is any text that is the same at each
	// start, and differs between nodes that run on copies of one buffer.
	Identity buffer.Identity
	Host     string
	// InRAM says that the buffer may start empty under the same identity.
	// DelaysAcks says that a reading is not stored just by being in the buffer.
	InRAM, DelaysAcks bool

	MaxChildren    int
	CommitInterval time.Duration
	// Time returns the time to give to children, or 0.
	Time func() (unix uint32, synchronised bool)
	// Cloned is called when two nodes turn out to run on copies of one buffer.
	Cloned func(name string, from Origin)
	// Random must be unpredictable. It draws a session's first sequence number, and a child
	// proves its address by using that number.
	Random *rand.Rand
}

// Parent is the receiving end of all sessions. It is not safe for concurrent use.
type Parent struct {
	cfg      ParentConfig
	halfOpen *simplelru.LRU[Peer, *session]
	sessions map[Peer]*session
	streams  map[streamKey]*stream
	// clock is a logical clock, which orders sessions and the use of streams.
	clock uint64

	// These hold what has changed since the last Save.
	changed  map[streamKey]struct{}
	unsaved  map[*session]struct{}
	restored []*stream

	// heldBytes and templates are totals over the sessions.
	heldBytes, templates int
	buf                  []byte
}

// NewParent returns a parent that knows no child.
func NewParent(cfg ParentConfig) *Parent {
	p := &Parent{
		cfg: cfg, sessions: map[Peer]*session{}, streams: map[streamKey]*stream{},
		changed: map[streamKey]struct{}{}, unsaved: map[*session]struct{}{},
	}
	p.halfOpen, _ = simplelru.NewLRU[Peer, *session](maxHalfOpen, nil) // The size is positive.
	return p
}

// Receive handles a message that belongs to the link. An error says why it was dropped.
func (p *Parent) Receive(now time.Time, from Origin, message []byte, sink Sink) error {
	m, err := tinyipfix.Parse(message)
	if err != nil {
		return err
	}
	k, peerVersion := controlKind(m.Header)
	switch {
	case k == kindHello && len(message) >= MinSize:
		h, tail, _ := parseFixed[hello](m.Body) // It is long enough.
		if peerVersion != version {
			p.reset(from.Peer, h.Nonce, resetVersion)
			return fmt.Errorf("the child speaks version %d of the link, and this node %d", peerVersion, version)
		}
		p.handleHello(from, h, tail)
		return nil
	case k == kindPoll && peerVersion == version:
		if request, _, ok := parseFixed[poll](m.Body); ok {
			return p.handlePoll(now, from, request, sink)
		}
	case k == 0:
		if n, ok := parseNumbered(m); ok {
			if s := p.sessions[from.Peer]; len(message) < resetSize && !s.recognises(n.sequence) {
				return ErrNoSession // A reset would be larger than this message.
			}
			return p.handleNumbered(now, from, n, sink)
		}
	}
	return ErrMalformed
}

// handleHello answers a hello with a welcome. The hello may be stale or have a forged
// address, so an established session is kept until the new one shows that it has
// received the welcome.
func (p *Parent) handleHello(from Origin, h hello, tail []byte) {
	name, q, hasQuery := parseHelloTail(tail)
	s := p.sessions[from.Peer]
	if s != nil && s.hello == h {
		return
	}
	s, _ = p.halfOpen.Get(from.Peer)
	if s == nil || s.hello != h {
		p.clock++
		first := p.cfg.Random.Uint32() & sequenceMask
		s = &session{origin: from, hello: h, name: name, created: p.clock, next: first, stored: first}
		p.halfOpen.Add(from.Peer, s)
	}
	w := welcome{Nonce: h.Nonce, First: s.next, Time: p.timeOfDay(), Mark: uint16(p.cfg.Identity)}
	w.CommitInterval = uint16(min(p.cfg.CommitInterval/(time.Second/10), math.MaxUint16))
	if stream := p.streams[keyOf(from, h)]; stream != nil && len(stream.stored) > 0 {
		w.Stored = stream.stored[0]
	}
	var more []byte
	if hasQuery {
		more = appendFixed(nil, p.detail(keyOf(from, h), q))
	}
	send(p, from.Peer, kindWelcome, w, more)
}

// detail answers a hello's query.
func (p *Parent) detail(key streamKey, q query) detail {
	d := detail{File: digestOf(fmt.Sprint(p.cfg.Identity, " ", key.identity)), Host: digestOf(p.cfg.Host)}
	var complete bool
	if s := p.streams[key]; s != nil && len(s.taken) > 0 {
		i := slices.IndexFunc(s.taken, func(at position) bool { return at.Run == q.Run })
		d.Has, complete = s.taken[max(i, 0)], len(s.taken) < rememberedRuns
	} else {
		complete = !p.mayHaveForgotten(key)
	}
	if complete && !p.cfg.InRAM {
		d.Flags = detailComplete
	}
	return d
}

func (p *Parent) timeOfDay() (t timeOfDay) {
	t.Unix, t.Synchronised = p.cfg.Time()
	return t
}

func send[T fixed](p *Parent, to Peer, k kind, v T, tail []byte) {
	p.buf = appendControl(p.buf[:0], k, v, tail)
	to.Send(p.buf)
}

func (p *Parent) reset(to Peer, echo uint32, reason resetReason) {
	send(p, to, kindReset, reset{echo, reason}, nil)
}

// findSession returns the session that a sequence number belongs to, and establishes it
// if it was half open. If there is none, it sends the child a reset.
func (p *Parent) findSession(now time.Time, from Origin, sequence uint32) (*session, error) {
	s := p.sessions[from.Peer]
	if halfOpen, ok := p.halfOpen.Peek(from.Peer); ok && halfOpen.expects(sequence) {
		p.halfOpen.Remove(from.Peer)
		if err := p.establish(now, halfOpen); err != nil {
			if errors.Is(err, ErrNoSession) {
				p.reset(from.Peer, sequence, resetNoSession)
			} else {
				p.reset(from.Peer, sequence, resetFull)
			}
			return nil, err
		}
		s = halfOpen
	}
	if !s.recognises(sequence) {
		p.reset(from.Peer, sequence, resetNoSession)
		return nil, ErrNoSession
	}
	s.origin.Addr, s.lastSeen = from.Addr, now
	if s.stream.noteInstance(now, s.hello.Instance) {
		p.cfg.Cloned(s.name, s.origin)
	}
	return s, nil
}

// ErrFull means that the parent has as many children as it may.
var ErrFull = errors.New("too many children")

// establish makes a half-open session the current one, and drops those that it replaces.
func (p *Parent) establish(now time.Time, s *session) error {
	p.Closed(s.origin.Peer)
	p.expire(now)
	stream := p.streamFor(keyOf(s.origin, s.hello))
	if stream == nil {
		return ErrFull
	}
	instance := s.hello.Instance
	if !stream.cloned(now) && stream.created > s.created {
		return ErrNoSession // This session is stale: a later one is already established.
	}
	stream.created = max(stream.created, s.created)
	if stream.noteInstance(now, instance) {
		p.cfg.Cloned(s.name, s.origin)
	}
	// If a dropped session belongs to a clone, the clone will send a new hello and be
	// detected.
	for _, other := range slices.Clone(stream.sessions) {
		if other.hello.Instance == instance || !stream.cloned(now) {
			p.drop(other)
		}
	}
	if len(stream.sessions) >= sessionsPerStream {
		p.drop(slices.MinFunc(stream.sessions, func(a, b *session) int { return a.lastSeen.Compare(b.lastSeen) }))
	}
	s.stream = stream
	stream.sessions = append(stream.sessions, s)
	p.sessions[s.origin.Peer] = s
	return nil
}

func (p *Parent) expire(now time.Time) {
	for _, s := range p.sessions {
		if now.Sub(s.lastSeen) > sessionIdle {
			p.drop(s)
		}
	}
}

// Closed forgets the sessions of a peer whose transport has ended.
func (p *Parent) Closed(peer Peer) {
	p.halfOpen.Remove(peer)
	if s := p.sessions[peer]; s != nil {
		p.drop(s)
	}
}

func (p *Parent) drop(s *session) {
	delete(p.sessions, s.origin.Peer)
	s.stream.sessions = slices.DeleteFunc(s.stream.sessions, func(other *session) bool { return other == s })
	for _, m := range s.held {
		p.heldBytes -= heldCost(m)
	}
	p.templates -= len(s.shapes)
	s.held, s.shapes, s.partial = nil, nil, nil
}

func (p *Parent) handlePoll(now time.Time, from Origin, request poll, sink Sink) error {
	s, err := p.findSession(now, from, request.Next)
	if err != nil {
		return err
	}
	if err := p.takeHeld(s, sink); err != nil {
		return p.abort(s, request.Next, err)
	}
	if request.Flags&pollEarlyCommit != 0 && s.stored != s.next {
		sink.Commit(true)
	}
	s.awaitsStored = true
	p.acknowledge(s, ackEchoesPoll, request.ID)
	if t := p.timeOfDay(); request.Flags&pollTime != 0 && t.Unix != 0 {
		send(p, from.Peer, kindTime, timeReply{request.Next, request.ID, t}, nil)
	}
	return nil
}

// abort ends a session whose messages cannot be read.
func (p *Parent) abort(s *session, echo uint32, err error) error {
	p.drop(s)
	p.reset(s.origin.Peer, echo, resetUnreadable)
	return err
}

// ChildStatus describes a child that has a session.
type ChildStatus struct {
	// Name is what the child calls itself, and Identity is its authenticated name.
	Name     string `json:"name"`
	Identity string `json:"identity,omitempty"`
	Address  string `json:"address"`
	// Readings and Duplicates count the records that were new, and that the
	// parent already had.
	Readings   uint64 `json:"readings"`
	Duplicates uint64 `json:"duplicates"`
	LastSeen   int64  `json:"last_seen_seconds"`
	// Cloned says that another node runs on a copy of the child's buffer.
	Cloned bool `json:"cloned"`
}

// Children describes the children, by name.
func (p *Parent) Children(now time.Time) []ChildStatus {
	p.expire(now)
	children := make([]ChildStatus, 0, len(p.sessions))
	for _, s := range p.sessions {
		children = append(children, ChildStatus{
			Name: s.name, Identity: s.origin.Identity, Address: s.origin.Addr.String(),
			Readings: s.stream.readings, Duplicates: s.stream.duplicates,
			LastSeen: int64(now.Sub(s.lastSeen).Seconds()), Cloned: s.stream.cloned(now),
		})
	}
	order.Sort(children, func(a, b ChildStatus) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Address, b.Address))
	})
	return children
}
