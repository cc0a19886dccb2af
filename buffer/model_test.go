package buffer

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

func TestRingAgainstModel(t *testing.T) {
	for name, overflow := range overflows {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := filepath.Join(fastDir(t), "buffer.db")
			evictions := 0
			rapid.Check(t, func(t *rapid.T) {
				m := newMachine(t, path, overflow)
				defer func() { check(t, errors.Join(m.ring.Close(), os.Remove(path))) }()
				t.Repeat(map[string]func(*rapid.T){
					"": m.check, "append": m.append, "flood": m.flood, "state": m.changeState, "commit": m.commit,
					"read": m.read, "confirm": m.confirm, "reopen": m.reopen, "cursors": m.addOrRemove,
				})
				m.finish(t)
				evictions += m.evictions
			})
			if evictions == 0 {
				t.Error("no run filled the ring")
			}
		})
	}
}

type modelReading struct {
	reading.Reading
	route Route
	run   Run
}

// modelCursor is what the model knows of a cursor that is also stored.
type modelCursor struct {
	audience  Audience
	stream    Stream
	confirmed Offset
	backlog   uint64
	note      string
}

type consumer struct {
	*Cursor
	modelCursor
	reader *Reader
	// owed is the backlog at Open or creation, plus all committed for it since.
	owed, delivered uint64
	// lossy says that readings were or may have been evicted from it.
	lossy bool
}

type modelKey struct {
	table Table
	key   string
}

// machine drives a ring and a model, which is a list of every reading.
type machine struct {
	path    string
	options Options
	ring    *Ring

	log       []modelReading
	committed int
	// offsets gives, for an audience, the index in log of each offset.
	offsets   map[Audience][]int
	consumers map[string]*consumer
	state     map[modelKey]string

	durableCursors map[string]modelCursor
	durableState   map[modelKey]string

	// steady adds a cursor that catches up before every commit.
	steady    bool
	evictions int
}

const steadyName = "steady"

func newMachine(t *rapid.T, path string, overflow policy.Overflow) *machine {
	m := &machine{
		path: path, options: Options{MaxSize: MinSize, Overflow: overflow}, offsets: map[Audience][]int{},
		consumers: map[string]*consumer{}, state: map[modelKey]string{}, steady: rapid.Bool().Draw(t, "steady"),
	}
	var err error
	m.ring, err = Open(path, m.options)
	check(t, err)
	m.add(t, "a")
	if m.steady {
		m.add(t, steadyName)
	}
	m.commit(t)
	return m
}

// meantFor returns the index in the log of every committed reading for an audience.
func (m *machine) meantFor(a Audience) []int {
	list, from := m.offsets[a], 0
	if len(list) > 0 {
		from = list[len(list)-1] + 1
	}
	for i := from; i < m.committed; i++ {
		if m.log[i].route.Skip&a == 0 {
			list = append(list, i)
		}
	}
	m.offsets[a] = list
	return list
}

func (m *machine) add(t *rapid.T, name string) {
	cursor, err := m.ring.Cursor(name)
	check(t, err)
	for other, c := range m.consumers {
		if c.audience == cursor.Audience() {
			t.Fatalf("%s and %s share an audience", name, other)
		}
	}
	s := cursor.Stats()
	m.consumers[name] = &consumer{
		Cursor: cursor, reader: cursor.NewReader(), owed: s.Backlog, lossy: m.evictions > 0,
		modelCursor: modelCursor{audience: cursor.Audience(), stream: cursor.Stream(), confirmed: s.Confirmed},
	}
}

func (m *machine) addOrRemove(t *rapid.T) {
	name := rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "name")
	if c := m.consumers[name]; c != nil {
		c.Remove()
		delete(m.consumers, name)
	} else {
		m.add(t, name)
	}
}

func (m *machine) pick(t *rapid.T) *consumer {
	if len(m.consumers) == 0 {
		t.Skip("no cursor")
	}
	return m.consumers[rapid.SampledFrom(slices.Sorted(maps.Keys(m.consumers))).Draw(t, "cursor")]
}

func (m *machine) append(t *rapid.T) {
	m.stage(t, rapid.IntRange(1, 300).Draw(t, "count"), []int{1, 2, 12, 12, 40})
}

func (m *machine) flood(t *rapid.T) {
	m.stage(t, 400, []int{12, 200, 500, reading.MaxValueSize})
	m.commit(t)
}

// stage appends readings that each differ from the last in a few ways.
func (m *machine) stage(t *rapid.T, count int, sizes []int) {
	random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
	odds := rapid.SampledFrom([]int{2, 20}).Draw(t, "odds")
	now := func() bool { return random.IntN(odds) == 0 }
	r := modelReading{run: m.ring.Run()}
	m.ring.Stage(func(b *Batch) {
		for range count {
			if r.Layout == nil || now() {
				r.Layout = sizedLayout(random.IntN(80), sizes[random.IntN(len(sizes))])
			}
			if now() {
				r.Time.Unix += []uint32{1, 6, 7, 1<<32 - 1, -r.Time.Unix, random.Uint32()}[random.IntN(6)]
			}
			if now() {
				r.Time.Clock = []reading.Clock{{}, {Boot: 1, Epoch: -5}, {Boot: 1<<32 - 1, Epoch: 1 << 40}}[random.IntN(3)]
			}
			if now() {
				r.route = Route{Skip: Audience(random.Uint64() & random.Uint64() & (1<<63 | 0xf)), Housekeeping: random.IntN(4) == 0}
			}
			r.Meter, r.Value = reading.MeterID(random.Uint32()), make([]byte, r.Layout.Size())
			for i := range min(len(r.Value), 16) {
				r.Value[len(r.Value)-1-i] = byte(random.Uint32())
			}
			switch err := b.Append(r.Reading, r.route); {
			case err == nil:
				m.log = append(m.log, r)
			case errors.Is(err, ErrBusy) && b.Room() <= 0:
				return
			case !errors.Is(err, ErrLayouts):
				t.Fatalf("%v", err)
			}
		}
	})
}

func (m *machine) changeState(t *rapid.T) {
	m.ring.Stage(func(b *Batch) {
		for range rapid.IntRange(1, 6).Draw(t, "changes") {
			k := modelKey{rapid.SampledFrom([]Table{'a', 'z'}).Draw(t, "table"), fmt.Sprint(rapid.IntRange(0, 5).Draw(t, "key"))}
			if rapid.Bool().Draw(t, "put") {
				value := bytes.Repeat([]byte{rapid.Byte().Draw(t, "byte")}, rapid.IntRange(0, 1020).Draw(t, "size"))
				b.Put(k.table, []byte(k.key), value)
				m.state[k] = string(value)
			} else {
				b.Delete(k.table, []byte(k.key))
				delete(m.state, k)
			}
			want, wantOK := m.state[k]
			if got, ok := b.Get(k.table, []byte(k.key)); ok != wantOK || string(got) != want {
				t.Fatalf("Get(%v) = %x, %t; want %x, %t", k, got, ok, want, wantOK)
			}
		}
	})
}

func (m *machine) commit(t *rapid.T) {
	if m.steady {
		m.catchUp(t, m.consumers[steadyName])
	}
	lost := m.ring.Stats().Overwritten
	check(t, m.ring.Commit(nil))
	lost = m.ring.Stats().Overwritten - lost
	m.durableCursors, m.durableState = map[string]modelCursor{}, maps.Clone(m.state)
	for name, c := range m.consumers {
		for _, r := range m.log[m.committed:] {
			if r.route.Skip&c.audience == 0 && !r.route.Housekeeping {
				c.owed++
			}
		}
		s := c.Stats()
		if lost += s.Evicted; s.Evicted > 0 || c.ring.holes(c.Cursor) > 0 {
			c.lossy = true
		}
		if s.Confirmed != c.confirmed && name == steadyName || s.Confirmed < c.confirmed || s.Durable != s.Confirmed {
			t.Fatalf("%s was at %d, and after a commit has %+v", name, c.confirmed, s)
		}
		c.lossy = c.lossy || s.Confirmed != c.confirmed
		c.confirmed, c.backlog = s.Confirmed, s.Backlog
		m.durableCursors[name] = c.modelCursor
	}
	if lost > 0 {
		m.evictions++
	}
	m.committed = len(m.log)
}

// holes also sees the eviction of housekeeping, which CursorStats leaves out.
func (r *Ring) holes(c *Cursor) uint64 {
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	return c.state.holes
}

// take reads up to limit entries, compares them with the log, and returns how
// many of those before the given offset count.
func (m *machine) take(t *rapid.T, c *consumer, reader *Reader, limit int, before Offset) (counted uint64) {
	meant := m.meantFor(c.audience)
	for range limit {
		from := reader.Offset()
		e, ok := reader.Next()
		check(t, reader.Err())
		if !ok {
			e.Offset = reader.Offset()
		}
		// A reader that is behind its cursor may find delivered readings gone.
		if e.Offset < from || e.Offset > max(from, c.confirmed) && !c.lossy {
			t.Fatalf("%s went from offset %d to %d", c.name, from, e.Offset)
		}
		if !ok {
			if int(e.Offset) != len(meant) {
				t.Fatalf("%s ends at %d of %d", c.name, e.Offset, len(meant))
			}
			break
		}
		if int(e.Offset) >= len(meant) {
			t.Fatalf("%s read offset %d, but %d are committed", c.name, e.Offset, len(meant))
		}
		want := m.log[meant[e.Offset]]
		if e.Meter != want.Meter || e.Time != want.Time || e.Layout.Encoding() != want.Layout.Encoding() ||
			!bytes.Equal(e.Value, want.Value) || e.Housekeeping != want.route.Housekeeping || e.Run != want.run {
			t.Fatalf("%s read %+v, want %+v", c.name, e, want)
		}
		if e.Offset < before && !e.Housekeeping {
			counted++
		}
	}
	return counted
}

func (m *machine) read(t *rapid.T) {
	c := m.pick(t)
	if rapid.IntRange(0, 3).Draw(t, "rewind") == 3 {
		c.reader = c.NewReader()
	}
	m.take(t, c, c.reader, rapid.IntRange(1, 500).Draw(t, "count"), 0)
}

func (m *machine) confirm(t *rapid.T) {
	c := m.pick(t)
	var note []byte
	if rapid.Bool().Draw(t, "with note") {
		note = bytes.Repeat([]byte{rapid.Byte().Draw(t, "byte")}, rapid.IntRange(0, 4096).Draw(t, "size"))
		c.note = string(note)
	}
	m.confirmTo(t, c, c.reader.Offset()-min(c.reader.Offset(), Offset(rapid.IntRange(0, 20).Draw(t, "behind"))), note)
}

func (m *machine) confirmTo(t *rapid.T, c *consumer, before Offset, note []byte) {
	c.delivered += m.take(t, c, c.NewReader(), int(before-min(before, c.confirmed)), before)
	check(t, c.Confirm(before, note))
	got, want := c.Stats().Confirmed, max(before, c.confirmed)
	if got < want || got > want && !c.lossy {
		t.Fatalf("%s is at %d, want %d", c.name, got, want)
	}
	c.confirmed = got
}

func (m *machine) catchUp(t *rapid.T, c *consumer) {
	m.confirmTo(t, c, Offset(len(m.meantFor(c.audience))), nil)
}

func (m *machine) reopen(t *rapid.T) {
	if rapid.Bool().Draw(t, "commit first") {
		m.commit(t)
	}
	identity := m.ring.Identity()
	check(t, m.ring.Close())
	ring, err := Open(m.path, m.options)
	check(t, err)
	m.ring, m.log, m.state, m.consumers = ring, m.log[:m.committed], maps.Clone(m.durableState), map[string]*consumer{}
	if ring.Identity() != identity || len(ring.Cursors()) != len(m.durableCursors) {
		t.Fatalf("identity %x with %d cursors, want %x with %d", ring.Identity(), len(ring.Cursors()), identity, len(m.durableCursors))
	}
	for _, cursor := range ring.Cursors() {
		s := cursor.Stats()
		got := modelCursor{cursor.Audience(), cursor.Stream(), s.Confirmed, s.Backlog, string(cursor.Note())}
		if want := m.durableCursors[cursor.Name()]; got != want {
			t.Fatalf("%s came back as %+v, want %+v", cursor.Name(), got, want)
		}
		m.consumers[cursor.Name()] = &consumer{Cursor: cursor, modelCursor: got, reader: cursor.NewReader(), owed: s.Backlog, lossy: ring.holes(cursor) > 0}
	}
}

func (m *machine) check(t *rapid.T) {
	if s := m.ring.Stats(); s.FileSize > m.options.MaxSize {
		t.Fatalf("the file has %d bytes", s.FileSize)
	}
	for name, c := range m.consumers {
		s := c.Stats()
		if s.Delivered != c.delivered || s.Delivered+s.Evicted+s.Backlog != c.owed || s.Damaged != 0 || name == steadyName && c.lossy {
			t.Fatalf("%s has %+v; %d were committed and %d delivered", name, s, c.owed, c.delivered)
		}
	}
	state := map[modelKey]string{}
	m.ring.Stage(func(b *Batch) {
		for _, table := range []Table{'a', 'z'} {
			check(t, b.Each(table, func(key, value []byte) { state[modelKey{table, string(key)}] += string(value) }))
		}
	})
	if !maps.Equal(state, m.state) {
		t.Fatalf("the tables hold %x, want %x", state, m.state)
	}
}

// finish shows that every backlog can really be read.
func (m *machine) finish(t *rapid.T) {
	m.commit(t)
	for name, c := range m.consumers {
		if m.catchUp(t, c); c.Stats().Backlog != 0 {
			t.Fatalf("%s ends with %+v", name, c.Stats())
		}
	}
	m.check(t)
}
