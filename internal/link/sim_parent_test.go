package link

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
)

const childTable buffer.Table = 'c'

// history is what a parent's buffer has committed.
type history struct {
	has   map[*item]bool
	knows map[*bufferFamily]bool
	// next holds the least reading that may follow.
	next map[sequence]uint32
	// latest holds, for each run, the ID after that of its last reading.
	latest map[sequence]uint32
	// read is how far the buffer has been checked.
	read buffer.Offset
}

// sequence is readings that must arrive in order. Run 0 stands for all.
type sequence struct {
	bufferFamily *bufferFamily
	run          buffer.Run
}

func (h history) clone() history {
	return history{maps.Clone(h.has), maps.Clone(h.knows), maps.Clone(h.next), maps.Clone(h.latest), h.read}
}

// incarnation is one buffer on one parent, until it is wiped.
type incarnation struct {
	history
	restores         int
	tookSinceRestore map[*bufferFamily]bool
}

func newIncarnation() *incarnation {
	h := history{has: map[*item]bool{}, knows: map[*bufferFamily]bool{}, next: map[sequence]uint32{}, latest: map[sequence]uint32{}}
	return &incarnation{history: h, tookSinceRestore: map[*bufferFamily]bool{}}
}

// parentImage is a copy of a parent's buffer.
type parentImage struct {
	path        string
	incarnation *incarnation
	history     history
}

// parentNode drives a Parent, and is its sink.
type parentNode struct {
	disk
	link        *Parent
	maxChildren int
	cursor      *buffer.Cursor
	// batch and sender go with the message at hand.
	batch  *buffer.Batch
	sender *bufferFamily
	// unsafe holds the checkpoints that wait for a commit to succeed.
	unsafe  []Checkpoint
	replies []reply

	host        string
	incarnation *incarnation
	// A parent with its buffer in RAM does not say whether it has forgotten anything, and what it
	// holds at its start is not stored before its first commit.
	inRAM bool
	// lagging says that a second cursor never moves, so that the buffer evicts.
	lagging bool
	// syncTime passes between a commit and the news of it.
	syncTime time.Duration
	// Until fullUntil a reading is refused with the chance refusal.
	fullUntil time.Time
	refusal   float64
	// firstIn, if not 0, is how far before the wrap the next session starts.
	firstIn   uint32
	clockless bool
	refused   int
}

// addParent returns a parent that has yet to start.
func (w *simulation) addParent() *parentNode {
	p := &parentNode{host: fmt.Sprint("parent-", len(w.parents)), incarnation: newIncarnation(), maxChildren: 64}
	w.parents = append(w.parents, p)
	p.disk = disk{w: w, path: w.newPath(), options: buffer.Options{MaxSize: 64 * buffer.MiB}, interval: 10 * time.Second,
		commit: p.commit}
	return p
}

// Uint64 makes the node the source of the link's random numbers.
func (p *parentNode) Uint64() uint64 {
	if before := p.firstIn; before != 0 {
		p.firstIn = 0
		return uint64(-before) << 32
	}
	return p.w.random.Uint64()
}

func (p *parentNode) start() {
	if p.ring != nil {
		return
	}
	p.open()
	var err error
	p.cursor, err = p.ring.Cursor("root")
	p.w.must(err)
	if p.lagging {
		_, err = p.ring.Cursor("lagging")
		p.w.must(err)
	}
	p.link = NewParent(ParentConfig{
		Identity: p.ring.Identity(), Host: p.host, InRAM: p.inRAM, DelaysAcks: p.inRAM,
		MaxChildren: p.maxChildren, CommitInterval: p.interval, Random: rand.New(p), Cloned: p.cloned,
		Time: func() (uint32, bool) {
			if p.clockless {
				return 0, false
			}
			return uint32(time.Now().Unix()), true
		},
	})
	p.ring.Stage(func(b *buffer.Batch) {
		b.Touch()
		p.w.must(b.Each(childTable, p.link.Restore))
	})
	p.scheduleCommit()
}

func (p *parentNode) crash() {
	p.close()
	p.link, p.unsafe = nil, nil
}

func (p *parentNode) wipe() {
	p.crash()
	p.path, p.incarnation = p.w.newPath(), newIncarnation()
}

func (p *parentNode) backUp() parentImage {
	p.start() // A wiped node has no file until then.
	return parentImage{p.w.copyFile(p.path), p.incarnation, p.incarnation.clone()}
}

// restore takes an image of the parent's current incarnation.
func (p *parentNode) restore(from parentImage) {
	p.crash()
	p.path, p.incarnation.history = p.w.copyFile(from.path), from.history.clone()
	p.incarnation.restores++
	clear(p.incarnation.tookSinceRestore)
	p.w.rolledBack = true
}

// copyOf makes the parent a second one from another's disk image.
func (p *parentNode) copyOf(from parentImage) {
	p.wipe()
	p.path, p.incarnation.history = p.w.copyFile(from.path), from.history.clone()
}

func (p *parentNode) cloned(name string, _ Origin) {
	if !p.sender.everCloned {
		p.w.t.Fatalf("%s is reported as a clone", name)
	}
	p.sender.reported++
	p.w.seen["clone reported"]++
}

func (p *parentNode) receive(from *port, sender *bufferFamily, message []byte) {
	if p.ring == nil {
		return
	}
	var err error
	p.ring.Stage(func(b *buffer.Batch) {
		p.batch, p.sender = b, sender
		err = p.link.Receive(time.Now(), Origin{Peer: from, Identity: from.child.identity}, message, p)
	})
	switch {
	case errors.Is(err, ErrFull):
		p.refused++
	case !errors.Is(err, ErrNoSession):
		p.w.must(err)
	}
	for _, r := range p.replies {
		k := kindOf(r.message)
		if anyone := k == kindWelcome || k == kindReset || !from.proved; anyone &&
			(len(r.message) > len(message) || len(p.replies) > 1) {
			p.w.t.Fatalf("%x was answered with %x, one of %d replies", message, r.message, len(p.replies))
		}
	}
	p.flush()
	p.scheduleCommit()
}

func (p *parentNode) flush() {
	// The order of a map must not decide what a seed does.
	slices.SortStableFunc(p.replies, func(a, b reply) int { return cmp.Compare(a.to.number, b.to.number) })
	for _, r := range p.replies {
		c := r.to.child
		if len(r.message) > c.size {
			p.w.t.Fatalf("a reply of %d bytes where %d fit", len(r.message), c.size)
		}
		p.w.traffic.down += len(r.message) + p.w.overhead
		p.w.carry(func() { c.receive(r) })
	}
	p.replies = nil
}

func (p *parentNode) Take(r reading.Reading, _ Origin) bool {
	now := time.Now()
	if now.Before(p.brokenUntil) && now.Before(p.retryAt) || now.Before(p.fullUntil) && p.w.chance(p.refusal) {
		p.w.seen["push-back"]++
		return false
	}
	p.incarnation.tookSinceRestore[p.sender] = true
	return p.batch.Append(r, buffer.Route{}) == nil
}

func (p *parentNode) Commit(hurry bool) {
	p.batch.Touch()
	if hurry {
		p.batch.Hurry()
	}
}

func (p *parentNode) Trace(Trace)       {}
func (p *parentNode) Now() reading.Time { return reading.Time{Unix: uint32(time.Now().Unix())} }

func (p *parentNode) save(b *buffer.Batch) {
	c := p.link.Save(func(key, value []byte) {
		if len(key)+len(value)+32 > StreamSize {
			p.w.t.Fatalf("a stream takes %d and %d bytes", len(key), len(value))
		}
		if value == nil {
			b.Delete(childTable, key)
		} else {
			b.Put(childTable, key, value)
		}
	})
	if !c.Empty() {
		p.unsafe = append(p.unsafe, c)
	}
}

func (p *parentNode) commit(fails bool) {
	if fails { // As in a Ring, the batch stays staged.
		p.ring.Stage(p.save)
		return
	}
	p.w.must(p.ring.Commit(p.save))
	p.check()
	if slices.ContainsFunc(p.ring.Cursors(), func(c *buffer.Cursor) bool { return c.Stats().Evicted > 0 }) {
		p.w.seen["eviction at a parent"]++
	}
	link, safe := p.link, p.unsafe
	p.unsafe = nil
	p.w.after(p.syncTime, func() {
		if p.link == link {
			for _, c := range safe {
				link.Stored(c)
			}
			p.flush()
		}
	})
}

// check compares the newly committed readings with what was measured.
func (p *parentNode) check() {
	t, r := p.w.t, p.cursor.NewReader()
	for e, ok := r.Next(); ok; e, ok = r.Next() {
		if e.Offset < p.incarnation.read {
			continue
		}
		it := p.w.items[binary.BigEndian.Uint32(e.Value)]
		want := it.reading()
		if e.Meter != want.Meter || e.Time != want.Time || e.Layout.Encoding() != want.Layout.Encoding() ||
			!bytes.Equal(e.Value, want.Value) {
			t.Fatalf("got %+v, want %+v", e.Reading, want)
		}
		// A copy of a buffer can bring back a run that the parent has forgotten,
		// and its runs interleave with those of the original. So can a child that
		// rewinds for one parent and then fails over to another.
		f, incarnation := it.bufferFamily, p.incarnation
		revisits := f.copied || p.w.rolledBack && len(p.w.parents) > 1
		mayRepeat := revisits && f.runs > rememberedRuns
		order := sequence{bufferFamily: f}
		if revisits {
			order.run = it.run
		}
		switch {
		case it.skipped || !it.committed:
			t.Fatalf("reading %d must not be sent: %+v", it.id, it)
		case mayRepeat:
		case incarnation.has[it]:
			t.Fatalf("reading %d is delivered twice", it.id)
		case it.id < incarnation.next[order]:
			t.Fatalf("reading %d is delivered after %d", it.id, incarnation.next[order]-1)
		}
		incarnation.next[order], it.delivered = it.id+1, true
		incarnation.latest[sequence{f, it.run}] = it.id + 1
		incarnation.has[it], incarnation.knows[f] = true, true
		p.w.seen["delivered"]++
	}
	p.w.must(r.Err())
	p.incarnation.read = r.Offset()
	p.w.must(p.cursor.Confirm(p.incarnation.read, nil))
}
