package buffer

import (
	"encoding/binary"
	"maps"
	"slices"
	"sync"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	maxLayouts = 4096
	// layoutOverhead is about what bbolt and the record header add to a layout.
	layoutOverhead = 32
)

// layoutNumber is how blocks refer to a layout. Zero is no layout.
type layoutNumber uint32

func (n layoutNumber) key() []byte { return binary.BigEndian.AppendUint32(nil, uint32(n)) }

type layoutEntry struct {
	layout *reading.Layout
	number layoutNumber
	// until is the position after the last reading that may have the layout.
	until position
}

func (e *layoutEntry) cost() Size { return Size(len(e.layout.Encoding()) + layoutOverhead) }

// layoutTable holds the layouts of the stored readings. Its methods need the ring's
// stageMu, except byNumber and all, which any goroutine may call.
type layoutTable struct {
	byEncoding  map[string]*layoutEntry
	highest     layoutNumber
	used, limit Size
	// prunedAt is the tail at the last prune. Until the tail moves, another frees nothing.
	prunedAt position
	// grown says that a layout was added since the last attempt to prune.
	grown bool

	// mu guards numbered, which readers use.
	mu       sync.RWMutex
	numbered map[layoutNumber]*reading.Layout
}

func newLayoutTable(limit Size) *layoutTable {
	return &layoutTable{
		byEncoding: map[string]*layoutEntry{},
		numbered:   map[layoutNumber]*reading.Layout{},
		limit:      limit,
	}
}

func (t *layoutTable) load(contents boltfile.Contents, head position) {
	for _, table := range []boltfile.Table{boltfile.TableLayouts, boltfile.TableLayoutsCopy} {
		table.Each(contents, func(key, payload []byte) {
			if len(key) != 4 {
				return
			}
			number := layoutNumber(binary.BigEndian.Uint32(key))
			if l, err := reading.ParseLayout(payload); err == nil && t.byNumber(number) == nil {
				t.insert(&layoutEntry{layout: l, number: number, until: head})
			}
		})
	}
}

func (t *layoutTable) byNumber(n layoutNumber) *reading.Layout {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.numbered[n]
}

func (t *layoutTable) all() map[layoutNumber]*reading.Layout {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return maps.Clone(t.numbered)
}

func (t *layoutTable) insert(e *layoutEntry) {
	// Salvage can find a layout under an old number too. That entry is never pruned.
	if old := t.byEncoding[e.layout.Encoding()]; old == nil || old.number < e.number {
		t.byEncoding[e.layout.Encoding()] = e
	}
	t.highest = max(t.highest, e.number)
	t.used += e.cost()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.numbered[e.number] = e.layout
}

// intern returns the entry for a layout, and stages it if it is new. It returns
// nil if the table is full of layouts that undelivered readings have.
func (t *layoutTable) intern(l *reading.Layout, b *Batch) *layoutEntry {
	if e := t.byEncoding[l.Encoding()]; e != nil {
		return e
	}
	e := &layoutEntry{layout: l, number: t.highest + 1}
	full := func() bool { return len(t.byEncoding) >= maxLayouts || t.used+e.cost() > t.limit }
	if full() {
		t.prune(b)
		if full() {
			return nil
		}
	}
	t.insert(e)
	t.grown = true
	b.put(boltfile.TableLayouts, e.number.key(), []byte(l.Encoding()))
	b.put(boltfile.TableLayoutsCopy, e.number.key(), []byte(l.Encoding()))
	return e
}

// prune deletes the layouts that only delivered or evicted readings have. A block cannot
// be read past a reading whose layout is deleted, so the block that contains the tail
// keeps all of its layouts.
func (t *layoutTable) prune(b *Batch) {
	tail := b.ring.head.Load().tail
	if t.grown || tail != t.prunedAt {
		// An open block would keep its layouts in use until it is full.
		b.seal()
	}
	t.grown = false
	if tail == t.prunedAt {
		return
	}
	t.prunedAt = tail
	if tail != b.head.next && !slices.ContainsFunc(b.sealed, func(s block) bool { return s.first == tail }) {
		err := b.ring.view(func(contents boltfile.Contents) {
			if key, _ := contents.Cursor(boltfile.TableBlocks).Floor(tail.key()); len(key) == 8 {
				tail = min(tail, position(binary.BigEndian.Uint64(key)))
			}
		})
		if err != nil {
			return
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for encoding, e := range t.byEncoding {
		// The highest stays, so that no later run gives its number to another
		// layout while a delivered block still has it.
		if e.until <= tail && e.number != t.highest {
			delete(t.byEncoding, encoding)
			delete(t.numbered, e.number)
			t.used -= e.cost()
			b.put(boltfile.TableLayouts, e.number.key(), nil)
			b.put(boltfile.TableLayoutsCopy, e.number.key(), nil)
		}
	}
}
