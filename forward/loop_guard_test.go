package forward

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/link"
)

// loopMesh is upstreams named by two letters: the node, and its parent.
type loopMesh struct {
	now    time.Time
	random *rand.Rand
	links  []*loopLink
	traces int
}

type loopLink struct {
	name  string
	guard *loopGuard
	// queue holds the traces on their way, which arrive in order.
	queue []link.Trace
}

func (m *loopMesh) connect(name string) {
	l := &loopLink{name: name, guard: newLoopGuard()}
	l.guard.origin = m.random.Uint32()
	l.queue = append(l.queue, l.guard.begin(m.now))
	m.links = append(m.links, l)
}

func (m *loopMesh) remove(name string) {
	m.links = slices.DeleteFunc(m.links, func(l *loopLink) bool { return l.name == name })
}

// run returns each different set of broken links that it saw.
func (m *loopMesh) run(d time.Duration) (seen []string) {
	for end := m.now.Add(d); m.now.Before(end); m.now = m.now.Add(100 * time.Millisecond) {
		var broken []string
		for _, l := range m.links {
			if t, due := l.guard.tick(m.now); due {
				l.queue = append(l.queue, t)
			}
			if len(l.queue) > 0 && m.random.IntN(3) == 0 {
				m.deliver(l)
			}
			if l.guard.looped() {
				broken = append(broken, l.name)
			}
		}
		seen = append(seen, strings.Join(broken, " "))
	}
	return slices.Compact(seen)
}

func (m *loopMesh) deliver(from *loopLink) {
	t := from.queue[0]
	from.queue = from.queue[1:]
	m.traces++
	for _, l := range m.links {
		if l.name[0] != from.name[1] {
			continue
		}
		if t, onward := l.guard.pass(m.now, t); onward {
			l.queue = append(l.queue, t)
		}
	}
}

func TestLoopGuard(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ loop, others string }{
		"one node":    {loop: "aa"},
		"two nodes":   {loop: "ab ba"},
		"three nodes": {loop: "ab bc ca"},
		"with tails":  {loop: "ab bc ca", others: "xa yx br"},
		"diamond":     {others: "ab ac bd cd de"},
		"diamonds":    {others: "ab ac bd cd de df eg fg gh gh hi"},
	} {
		for seed := range uint64(20) {
			t.Run(fmt.Sprint(name, " ", seed), func(t *testing.T) {
				m := &loopMesh{now: time.Unix(1e9, 0), random: rand.New(rand.NewPCG(seed, 0))}
				loop := strings.Fields(c.loop)
				links := append(strings.Fields(c.others), loop...)
				var early []string
				for _, i := range m.random.Perm(len(links)) {
					m.connect(links[i])
					// All at once, so that several find the loop, or one after another.
					early = append(early, m.run(time.Duration(seed%2)*10*time.Second)...)
				}
				early = append(early, m.run(10*time.Second)...)
				if len(loop) == 0 {
					before := m.traces
					if seen := slices.Compact(append(early, m.run(time.Minute)...)); !slices.Equal(seen, []string{""}) || m.traces > before+len(links) {
						t.Fatalf("without a loop %q are broken, and %d traces follow", seen, m.traces-before)
					}
					return
				}
				if settling := m.run(time.Minute); early[len(early)-1] == "" || slices.Contains(settling, "") {
					t.Fatalf("the loop is open: %q, then %q", early, settling)
				}
				seen := m.run(5 * time.Minute)
				if len(seen) != 1 || !slices.Contains(loop, seen[0]) {
					t.Fatalf("broken: %q, want one link of the loop", seen)
				}
				m.remove(loop[m.random.IntN(len(loop))])
				m.run(loopMemory + retraceEvery + time.Second)
				if seen := m.run(time.Minute); !slices.Equal(seen, []string{""}) {
					t.Fatalf("after the loop is removed %q are broken", seen)
				}
			})
		}
	}
}

func TestLoopGuardDropsTracesFromBeforeTheSession(t *testing.T) {
	t.Parallel()
	g := newLoopGuard()
	g.incoming <- g.trace(time.Now())
	if first := g.begin(time.Now()); len(g.incoming) > 0 || first.Again {
		t.Errorf("%d traces wait behind %+v", len(g.incoming), first)
	}
}
