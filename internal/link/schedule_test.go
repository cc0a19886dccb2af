package link

import (
	"flag"
	"fmt"
	"maps"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first schedule to simulate")
	seeds     = flag.Uint64("seeds", 0, "how many schedules to simulate (default 300, or 30 with -short or -race)")
)

func slow() bool {
	info, ok := debug.ReadBuildInfo()
	return testing.Short() || ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func TestSchedules(t *testing.T) {
	t.Parallel()
	const usual = 300
	n := *seeds
	if n == 0 {
		n = usual
		if slow() {
			n = usual / 10
		}
	}
	var mu sync.Mutex
	seen, ran := map[string]int{}, 0
	t.Cleanup(func() {
		for _, what := range slices.Sorted(maps.Keys(seen)) {
			t.Logf("%9d %s", seen[what], what)
		}
		for _, what := range []string{
			"clone reported", "continued", "eviction 0", "eviction 1", "failed commit", "last page", "push-back",
			"too large", "wait for own commit", "wrap", "expired", "eviction at a parent",
			"rollback, resent true, gone false", "rollback, resent true, gone true", "rollback, resent false, gone true",
		} {
			if ran >= usual && seen[what] == 0 {
				t.Errorf("no schedule came to %q", what)
			}
		}
	})
	for i := range n {
		seed := *firstSeed + i
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			simulate(t, seed, func(w *simulation) {
				newSchedule(w).play()
				mu.Lock()
				defer mu.Unlock()
				ran++
				for what, n := range w.seen {
					seen[what] += n
				}
			})
		})
	}
}

// schedule is a random mesh, and the faults that may strike it.
type schedule struct {
	*simulation
	layouts    []*reading.Layout
	nextLayout int
	// burst is the most readings that are measured at once.
	burst              int
	skip               float64
	faults             []func(*childNode)
	backups            map[*childNode]image
	parentBackups      map[*parentNode]parentImage
	wipes, parentWipes int
	parentCloned       bool
}

func newSchedule(w *simulation) *schedule {
	s := &schedule{simulation: w, burst: 60, backups: map[*childNode]image{}, parentBackups: map[*parentNode]parentImage{}}
	layouts, sizes, ring := oneOf(w, 1, 3, 20), []int{4, 4, 6, 12, 19, 40}, 4*buffer.MiB
	switch w.random.IntN(8) {
	case 0:
		layouts, s.burst = 200, 150
	case 1:
		layouts, sizes, s.burst = 1100, []int{4, 5}, 400
	case 2:
		layouts, sizes = 8, []int{4, 100, 245, 246, 600}
	case 3:
		sizes, ring, s.burst = []int{180, 240}, buffer.MinSize, 400
	}
	for i := range layouts {
		s.layouts = append(s.layouts, layoutOf(i, oneOf(w, sizes...)))
	}
	// The fallback URL, if any, leads to the same parent or to a second one.
	targets := []*parentNode{w.parent}
	switch w.random.IntN(5) {
	case 0:
		targets = append(targets, w.parent)
	case 1, 2:
		targets = append(targets, w.addParent())
	}
	for _, p := range w.parents {
		p.interval, p.syncTime = oneOf(w, time.Second, 10*time.Second), oneOf(w, 0, 20*time.Millisecond, time.Second)
		p.inRAM = w.chance(0.15)
		if ring == buffer.MinSize {
			p.options.MaxSize, p.lagging = ring, true
		}
	}
	if w.chance(0.4) {
		// Only one session starts there, or the sessions could not be told apart.
		w.parent.firstIn = 1 + w.random.Uint32N(40)
	}
	if len(w.parents) > 1 && w.chance(0.6) {
		s.cloneParent(nil)
	}
	for _, p := range w.parents {
		p.start()
	}
	for i := range oneOf(w, 1, 1, 2, 3) {
		c := w.addChild(oneOf(w, MinSize, MinSize+w.random.IntN(40), 73, 102, MinSize+w.random.IntN(1024-MinSize), 1023))
		c.options = buffer.Options{MaxSize: ring, Overflow: oneOf(w, policy.EvictOldest, policy.EvictNewest)}
		c.parents, c.maxAge = targets, oneOf(w, 0, 0, 0, 5*time.Second, time.Minute)
		c.identity = oneOf(w, "", c.name, strings.Repeat("long.", 50)+c.name)
		c.rate, c.maxDelay = oneOf(w, 0, 0, 4096, 50000), oneOf(w, 0, time.Second, 30*time.Second)
		c.keepsPort, c.closes, c.otherKeepsUp, c.unsynchronised = w.chance(0.5), w.chance(0.3), w.chance(0.7), w.chance(0.5)
		if victim := w.children[0]; i > 0 && w.chance(0.4) {
			c.identity, c.claimed = c.name, &hello{Stream: victim.cursor.Stream(), Instance: victim.ring.Run()}
		}
		c.start()
	}
	// Each schedule has some of the faults only, so that they do not mask each other.
	for _, fault := range []func(*childNode){
		s.crashChild, s.crashParent, s.wipeChild, s.wipeParent, s.restoreChild, s.cloneChild, s.tinyRuns,
		s.breakChildDisk, s.breakParentDisk, s.fillParent, s.cutPath, s.redial, s.pause, s.changeFilter,
		s.restoreParent, s.restoreParent, s.cloneParent, s.failOver, s.checkProgress,
	} {
		if w.chance(0.45) {
			s.faults = append(s.faults, fault)
		}
	}
	s.faults = append(s.faults, s.changeImpairment)
	s.changeImpairment(nil)
	return s
}

func (s *schedule) play() {
	for range 10 + s.random.IntN(30) {
		if s.chance(0.6) {
			s.measure(oneOf(s.simulation, s.children...), 1+s.random.IntN(s.burst))
		}
		// A fault strikes after some time, or after some steps of whatever goes on.
		steps := oneOf(s.simulation, 1<<30, s.random.IntN(20), s.random.IntN(300))
		s.runUntil(s.upTo(oneOf(s.simulation, time.Second, 10*time.Second, time.Minute)), func() bool { steps--; return steps < 0 })
		oneOf(s.simulation, s.faults...)(oneOf(s.simulation, s.children...))
	}
	s.checkProgress(nil)
	s.impairment = impairment{delay: s.impairment.delay}

	// Idle children find out at their next poll that they have been replaced.
	s.run(3 * idlePoll)
	s.drain(0)
	for _, c := range s.children {
		status := c.port.parent.link.Children(time.Now())
		twins := slices.ContainsFunc(s.children, func(other *childNode) bool {
			return other != c && other.bufferFamily == c.bufferFamily && other.port.parent == c.port.parent
		})
		shown := slices.ContainsFunc(status, func(cs ChildStatus) bool { return cs.Name == c.name && cs.Cloned })
		if twins && len(c.parents) == 1 && (c.reported == 0 || !shown) {
			s.t.Errorf("%s has a clone, reported %d times; the status is %+v", c.name, c.reported, status)
		}
	}
	for _, c := range s.children {
		c.crash()
	}
	s.run(sessionIdle + time.Minute)
	for _, parent := range s.parents {
		p := parent.link
		if len(p.Children(time.Now())) > 0 || p.heldBytes != 0 || p.templates != 0 || len(p.unsaved)+len(p.changed) > 0 {
			s.t.Errorf("without children the parent keeps %d sessions, %d bytes and %d templates", len(p.sessions),
				p.heldBytes, p.templates)
		}
	}
}

// checkProgress lets every fault end, and then expects every backlog to drain. It
// runs between faults too, because the next fault could end a stalled session.
func (s *schedule) checkProgress(*childNode) {
	before := s.impairment
	s.impairment = impairment{delay: before.delay}
	s.run(2 * time.Minute) // The longest that a fault lasts.
	s.drain(10 * time.Minute)
	if before.loss < 1 {
		s.impairment = before
	}
}

func (s *schedule) measure(c *childNode, n int) {
	change := oneOf(s.simulation, 0.1, 1)
	for range n {
		if s.chance(change) {
			s.nextLayout = (s.nextLayout + 1) % len(s.layouts)
		}
		c.measure(s.layouts[s.nextLayout], s.chance(s.skip))
	}
}

func (s *schedule) randomDuration() time.Duration {
	return s.upTo(oneOf(s.simulation, 10*time.Millisecond, 2*time.Second, time.Minute))
}

func (s *schedule) changeImpairment(*childNode) {
	w := s.simulation
	w.impairment = impairment{
		loss: oneOf(w, 0, 0.05, 0.2, 0.5), duplicate: oneOf(w, 0, 0.05, 0.3), stale: oneOf(w, 0, 0.02, 0.2),
		delay: oneOf(w, time.Millisecond, 100*time.Millisecond, time.Second), jitter: oneOf(w, 0, 20*time.Millisecond, 2*time.Second),
	}
}

func (s *schedule) cutPath(*childNode) {
	s.impairment.loss = 1
	s.after(s.randomDuration(), func() { s.impairment.loss = 0 })
}

func (s *schedule) changeFilter(*childNode) { s.skip = oneOf(s.simulation, 0, 0.1, 0.5, 1) }

func (s *schedule) crashChild(c *childNode) {
	c.crash()
	s.after(s.randomDuration(), c.start)
}

func (s *schedule) crashParent(*childNode) {
	p := s.someParent()
	p.crash()
	s.startParentLater(p)
}

// startParentLater sometimes has the children say hello just as the parent starts,
// and sometimes makes its first commit fail.
func (s *schedule) startParentLater(p *parentNode) {
	s.after(s.randomDuration(), func() {
		p.start()
		if s.chance(0.3) {
			p.brokenUntil = time.Now().Add(s.upTo(10 * time.Second))
		}
		if s.chance(0.5) {
			for _, c := range s.children {
				c.disconnect()
				c.dialAt = time.Time{}
				c.pump()
			}
		}
	})
}

func (s *schedule) wipeChild(c *childNode) {
	// Past streamsPerIdentity the parent forgets streams. An impostor's offsets
	// must not start again under the run that it claims.
	if s.wipes < streamsPerIdentity/2 && c.claimed == nil {
		s.wipes++
		c.wipe()
		s.after(s.randomDuration(), c.start)
	}
}

func (s *schedule) wipeParent(*childNode) {
	if p := s.someParent(); s.mayWipeParent() {
		p.wipe()
		s.after(s.randomDuration(), p.start)
	}
}

// mayWipeParent keeps the parents that a child meets within maxReceipts.
func (s *schedule) mayWipeParent() bool {
	s.parentWipes++
	return s.parentWipes+len(s.parents) <= maxReceipts
}

func (s *schedule) someParent() *parentNode { return oneOf(s.simulation, s.parents...) }

func (s *schedule) restoreParent(*childNode) {
	p := s.someParent()
	backup := s.parentBackups[p]
	if backup.incarnation != p.incarnation {
		s.parentBackups[p] = p.backUp()
		return
	}
	if s.chance(0.5) {
		delete(s.parentBackups, p)
	}
	p.restore(backup)
	s.startParentLater(p)
}

// cloneParent makes the second parent anew, from the first one's disk image. To
// do that twice would be to restore it.
func (s *schedule) cloneParent(*childNode) {
	if len(s.parents) > 1 && !s.parentCloned && s.mayWipeParent() {
		s.parentCloned = true
		s.parents[1].copyOf(s.parent.backUp())
		s.after(s.randomDuration(), s.parents[1].start)
	}
}

func (s *schedule) failOver(c *childNode) {
	c.failOver()
	c.pump()
}

func (s *schedule) restoreChild(c *childNode) {
	if backup, ok := s.backups[c]; ok {
		delete(s.backups, c)
		c.restore(backup)
		s.after(s.randomDuration(), c.start)
	} else if c.claimed == nil {
		s.backups[c] = c.backUp()
	}
}

func (s *schedule) cloneChild(c *childNode) {
	if len(s.children) < 4 && c.claimed == nil {
		c.clone()
	}
}

// tinyRuns is a node that keeps losing power, with no time to connect.
func (s *schedule) tinyRuns(c *childNode) {
	for range oneOf(s.simulation, 2, 5, 40) {
		c.crash()
		c.start()
		s.measure(c, 1+s.random.IntN(2))
		c.commit(false)
	}
}

func (s *schedule) breakChildDisk(c *childNode) { c.brokenUntil = time.Now().Add(s.randomDuration()) }
func (s *schedule) breakParentDisk(*childNode) {
	s.someParent().brokenUntil = time.Now().Add(s.randomDuration())
}

func (s *schedule) fillParent(*childNode) {
	p := s.someParent()
	p.fullUntil, p.refusal = time.Now().Add(s.randomDuration()), oneOf(s.simulation, 0.05, 0.5, 1)
}

// redial ends a session as a move to another address does.
func (s *schedule) redial(c *childNode) {
	if link := c.link; link != nil {
		link.Finish()
		c.pump()
		s.after(s.randomDuration(), func() {
			if c.link == link {
				c.disconnect()
				c.pump()
			}
		})
	}
}

// pause holds readings back as a forwarding loop does.
func (s *schedule) pause(c *childNode) {
	if link := c.link; link != nil {
		link.Pause(true)
		link.Trace(Trace{Again: true})
		c.pump()
		s.after(s.randomDuration(), func() {
			link.Pause(false)
			c.pump()
		})
	}
}
