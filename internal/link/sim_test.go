package link

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// The simulator runs parents and their children on real buffers, in one
// goroutine, under the clock of testing/synctest. It checks every datagram, every
// reading that a parent commits and every move of a cursor as they happen.

// impairment is what the network does to each datagram, either way.
type impairment struct {
	loss, duplicate, stale float64
	// delay is one way; up to jitter more reorders.
	delay, jitter time.Duration
	// largest, if not 0, is the size above which a child's messages are dropped.
	largest int
}

// traffic counts bytes as sent, with the transport's overhead.
type traffic struct{ up, down, data int }

type simulation struct {
	t      *testing.T
	dir    string
	random *rand.Rand
	events events
	serial int

	impairment impairment
	overhead   int
	traffic    traffic
	// archive holds deliveries that may happen again, much later.
	archive []func()

	// parent is the first of parents.
	parent  *parentNode
	parents []*parentNode
	// rolledBack says that some parent has been restored.
	rolledBack bool
	children   []*childNode
	items      []*item
	// seen counts what has happened, to show that schedules reach their cases.
	seen map[string]int
}

func simulate(t *testing.T, seed uint64, script func(*simulation)) {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "link") //nolint:usetesting // Thousands of synced commits need memory, not a disk.
	if err != nil {
		dir = t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	synctest.Test(t, func(t *testing.T) {
		w := &simulation{t: t, dir: dir, random: rand.New(rand.NewPCG(seed, 1)), seen: map[string]int{}}
		w.impairment.delay = 10 * time.Millisecond
		w.parent = w.addParent()
		defer func() {
			for _, p := range w.parents {
				p.crash()
			}
			for _, c := range w.children {
				c.crash()
			}
		}()
		script(w)
	})
}

func (w *simulation) must(err error) {
	if err != nil {
		w.t.Helper()
		w.t.Fatal(err)
	}
}

func (w *simulation) chance(p float64) bool { return p > 0 && w.random.Float64() < p }

func (w *simulation) upTo(d time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(d) + 1))
}

func oneOf[T any](w *simulation, choices ...T) T { return choices[w.random.IntN(len(choices))] }

func (w *simulation) newPath() string {
	w.serial++
	return filepath.Join(w.dir, fmt.Sprint(w.serial))
}

func (w *simulation) copyFile(from string) string {
	data, err := os.ReadFile(from)
	w.must(err)
	to := w.newPath()
	w.must(os.WriteFile(to, data, 0o600))
	return to
}

type event struct {
	at     time.Time
	serial int
	do     func()
}

type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)   { *e = append(*e, x.(event)) }

func (e events) Less(i, j int) bool {
	return e[i].at.Before(e[j].at) || e[i].at.Equal(e[j].at) && e[i].serial < e[j].serial
}

func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

func (w *simulation) after(d time.Duration, do func()) {
	w.serial++
	heap.Push(&w.events, event{time.Now().Add(d), w.serial, do})
}

// alarm calls ring no later than it is asked to. Ringing early must be harmless.
type alarm struct {
	ring func()
	at   time.Time
}

func (a *alarm) set(w *simulation, at time.Time) {
	if !a.at.IsZero() && !at.Before(a.at) {
		return
	}
	a.at = at
	w.after(time.Until(at), func() {
		if a.at.Equal(at) {
			a.at = time.Time{}
			a.ring()
		}
	})
}

// runUntil reports whether done came to hold within the limit.
func (w *simulation) runUntil(limit time.Duration, done func() bool) bool {
	end := time.Now().Add(limit)
	for !done() {
		if len(w.events) == 0 || w.events[0].at.After(end) {
			time.Sleep(time.Until(end))
			return false
		}
		e := heap.Pop(&w.events).(event)
		time.Sleep(time.Until(e.at))
		e.do()
	}
	return true
}

func (w *simulation) run(d time.Duration) { w.runUntil(d, func() bool { return false }) }

// drain runs until every child has confirmed all that it has.
func (w *simulation) drain(limit time.Duration) {
	w.t.Helper()
	waits := func(c *childNode) bool { return !c.drained() }
	if !w.runUntil(limit, func() bool { return !slices.ContainsFunc(w.children, waits) }) {
		c := w.children[slices.IndexFunc(w.children, waits)]
		w.t.Fatalf("after %s, %s is at %+v of %d; its last session ended with: %v", limit, c.name, c.cursor.Stats(),
			len(c.log), c.lastErr)
	}
	for _, c := range w.children {
		c.checkBefore(buffer.Offset(len(c.log)))
	}
}

// carry takes a datagram across the network.
func (w *simulation) carry(deliver func()) {
	if w.chance(w.impairment.stale) {
		w.archive = append(w.archive, deliver)
	}
	for again := true; again; again = w.chance(w.impairment.duplicate) {
		if !w.chance(w.impairment.loss) {
			w.after(w.impairment.delay+w.upTo(w.impairment.jitter), deliver)
		}
	}
	if len(w.archive) > 0 && w.chance(w.impairment.stale) {
		w.after(w.upTo(time.Minute), oneOf(w, w.archive...))
	}
}

// port is one address of a child, and the parent's way back to it.
type port struct {
	child  *childNode
	parent *parentNode
	number int
	// incarnation and restores are those of the parent at the session's welcome.
	incarnation *incarnation
	restores    int
	// proved says that a child has received a welcome here.
	proved bool
}

type reply struct {
	to      *port
	message []byte
	// These describe the parent as it sent the message.
	incarnation *incarnation
	restores    int
	knewChild   bool
}

func (p *port) Send(message []byte) {
	incarnation := p.parent.incarnation
	p.parent.replies = append(p.parent.replies, reply{p, slices.Clone(message), incarnation, incarnation.restores,
		incarnation.knows[p.child.bufferFamily]})
}

func kindOf(message []byte) kind {
	m, _ := tinyipfix.Parse(message)
	k, _ := controlKind(m.Header)
	return k
}

// disk is a buffer that is committed as the daemon does it.
type disk struct {
	w        *simulation
	path     string
	options  buffer.Options
	interval time.Duration
	ring     *buffer.Ring // Nil while the node is down.
	budget   *policy.CommitBudget
	// Commits fail until brokenUntil, and the next is not tried before retryAt.
	brokenUntil, retryAt time.Time
	commit               func(fails bool)
	alarm                alarm
}

func (d *disk) open() {
	var err error
	d.ring, err = buffer.Open(d.path, d.options)
	d.w.must(err)
	d.budget, d.alarm.ring = policy.NewCommitBudget(d.interval), d.commitIfDue
}

// close loses what is not committed.
func (d *disk) close() {
	if d.ring != nil {
		d.w.must(d.ring.Close())
		d.ring = nil
	}
}

// scheduleCommit sets the alarm for the next commit, and reports whether it is due.
func (d *disk) scheduleCommit() bool {
	if d.ring == nil {
		return false
	}
	due, ok := d.budget.Due(d.ring.Pending())
	if !ok {
		return false
	}
	now := time.Now()
	due = slices.MaxFunc([]time.Time{due, d.retryAt, now}, time.Time.Compare)
	d.alarm.set(d.w, due)
	return due.Equal(now)
}

func (d *disk) commitIfDue() {
	if !d.scheduleCommit() {
		return
	}
	now := time.Now()
	d.budget.Spend(now)
	fails := now.Before(d.brokenUntil)
	if fails {
		d.retryAt = now.Add(time.Second)
		d.w.seen["failed commit"]++
	}
	d.commit(fails)
}
