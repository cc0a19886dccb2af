package forward

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/internal/link"
)

const (
	// While there is a loop a trace leaves every retraceEvery. When none has come
	// back for loopMemory, the loop is gone.
	retraceEvery = 10 * time.Second
	loopMemory   = 35 * time.Second
	// Readings follow a session's first trace after traceLead and a few round
	// trips, so that a short loop is found before any has gone round it.
	traceLead    = 200 * time.Millisecond
	maxTraceLead = 2 * time.Second
	// rememberedTraces is how many traces are remembered, so that one that arrives by two
	// paths is passed on only once.
	rememberedTraces = 64
)

var errLoop = errors.New("forwarding loop: what this node sends to this upstream comes back to it, so readings are held here; " +
	"remove one upstream of the loop, on this node or above it")

// Relay passes on a child's trace, the probe by which acknowledged links find a
// forwarding loop, as its bytes arrived. It does not block, and does nothing unless
// the upstream is acknowledged.
func (u *Upstream) Relay(trace []byte) {
	t, valid := link.ParseTrace(trace)
	if d, ok := u.deliverer.(*linkDeliverer); ok && valid {
		select {
		case d.loops.incoming <- t:
		default: // The upstream is down, and sends its own trace when it is back.
		}
	}
}

// loopGuard finds out whether an upstream leads back to its own node. Every
// session starts with a trace, so the link that closes a loop finds it.
type loopGuard struct {
	incoming chan link.Trace

	origin uint32
	serial uint16
	seen   []link.Trace
	// returned is when a trace last came back, or zero if there is no loop.
	returned, traced time.Time
}

func newLoopGuard() *loopGuard {
	return &loopGuard{incoming: make(chan link.Trace, rememberedTraces), origin: rand.Uint32()}
}

func (g *loopGuard) looped() bool { return !g.returned.IsZero() }

// begin returns the first trace of a session. It discards the traces that have queued
// up since the last session, because their paths may no longer exist.
func (g *loopGuard) begin(now time.Time) link.Trace {
	for range len(g.incoming) {
		<-g.incoming
	}
	return g.trace(now)
}

func (g *loopGuard) trace(now time.Time) link.Trace {
	g.serial++
	g.traced = now
	return link.Trace{Origin: g.origin, Serial: g.serial, Again: g.looped()}
}

func (g *loopGuard) wake() time.Time {
	if !g.looped() {
		return time.Time{}
	}
	return g.traced.Add(retraceEvery)
}

// tick returns a trace if one is due.
func (g *loopGuard) tick(now time.Time) (link.Trace, bool) {
	if !g.looped() || now.Before(g.wake()) {
		return link.Trace{}, false
	}
	if now.Sub(g.returned) > loopMemory {
		g.returned = time.Time{}
	}
	return g.trace(now), true
}

// pass takes a trace from a child, and reports whether to send it on.
func (g *loopGuard) pass(now time.Time, t link.Trace) (link.Trace, bool) {
	if t.Origin == g.origin {
		g.returned = now
		return t, false
	}
	// Pausing one link is enough to break a loop. If two nodes have found it at once, the
	// one with the lower origin passes on the other's repeated traces, and later resumes.
	if g.looped() && (!t.Again || t.Origin < g.origin) || t.Hops >= link.MaxHops {
		return t, false
	}
	mark := link.Trace{Origin: t.Origin, Serial: t.Serial}
	if slices.Contains(g.seen, mark) {
		return t, false
	}
	g.seen = append(g.seen[max(len(g.seen)+1-rememberedTraces, 0):], mark)
	t.Hops++
	return t, true
}
