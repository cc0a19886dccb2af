package buffer

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/reading"
)

var (
	sampleOptions = Options{MaxSize: 8 * MiB}
	sampleLayouts = []*reading.Layout{sizedLayout(0, 4), sizedLayout(1, 4), sizedLayout(2, 8)}
	sampleNote    = bytes.Repeat([]byte("note"), 300)
)

// sampleReading returns the nth reading of a sample. Every tenth is not for
// cursor "b".
func sampleReading(n int) reading.Reading {
	layout := sampleLayouts[n/50%len(sampleLayouts)]
	value := binary.BigEndian.AppendUint64(nil, uint64(n)*0x9e3779b97f4a7c15)
	return reading.Reading{Meter: reading.MeterID(n), Time: reading.Time{Unix: uint32(1_700_000_000 + n/8)}, Layout: layout, Value: value[:layout.Size()]}
}

// sample is a closed file with two backlogs, and state that has come and gone.
type sample struct {
	file     []byte
	readings int
	identity Identity
	state    map[changeKey]string
	tree     *boltfile.Tree
}

// sampleConfirmed is the first reading that the cursors wait for.
const sampleConfirmed = 10

func newSample(t testing.TB, readings int) *sample {
	r := newTestRing(t, sampleOptions)
	s := &sample{readings: readings + sampleConfirmed, identity: r.Identity(), state: map[changeKey]string{}}
	a, b := r.cursor("a"), r.cursor("b")
	const commits = 40
	for round := range commits {
		r.Stage(func(batch *Batch) {
			for n := round * s.readings / commits; n < (round+1)*s.readings/commits; n++ {
				var route Route
				if n%10 == 9 {
					route.Skip = b.Audience()
				}
				check(t, batch.Append(sampleReading(n), route))
			}
			// One table is inline in the root, one a single leaf, and one a tree.
			for i, size := range []int{10, 300, 2000} {
				table := Table('h' + i)
				for _, key := range []string{fmt.Sprint("key ", round), "changing"} {
					k := changeKey{boltfile.Table(table), key}
					s.state[k] = fmt.Sprintf("%*d", size/4, round)
					batch.Put(table, []byte(k.key), []byte(s.state[k]))
				}
				gone := changeKey{boltfile.Table(table), fmt.Sprint("key ", round-12)}
				batch.Delete(table, []byte(gone.key))
				delete(s.state, gone)
			}
		})
		check(t, r.Commit(nil))
		if round == 1 {
			check(t, a.Confirm(sampleConfirmed, sampleNote))
			check(t, b.Confirm(sampleConfirmed-1, nil))
		}
	}
	m := r.current().(*boltfile.Tree).Meta
	check(t, r.Close())
	var err error
	s.file, err = os.ReadFile(r.path)
	check(t, err)
	s.tree = &boltfile.Tree{File: bytes.NewReader(s.file), Meta: m}
	check(t, s.tree.Check())
	return s
}

// nodes returns a table's branches and leaves, each before its children.
func (s *sample) nodes(t testing.TB, table boltfile.Table) (nodes []*boltfile.Node) {
	var descend func(boltfile.Step, error)
	descend = func(at boltfile.Step, err error) {
		check(t, err)
		nodes = append(nodes, at.Node)
		for i := 0; !at.Leaf && i < at.Count; i++ {
			descend(s.tree.Child(at, i))
		}
	}
	descend(s.tree.Top(table))
	return nodes
}

func (s *sample) allNodes(t testing.TB) []*boltfile.Node {
	nodes := s.nodes(t, boltfile.TableRoot)
	for table := range s.tree.Buckets {
		nodes = append(nodes, s.nodes(t, table)...)
	}
	slices.SortFunc(nodes, func(a, b *boltfile.Node) int { return int(a.At - b.At) })
	return nodes
}

// outcome is what was lost from a damaged sample.
type outcome struct {
	// lost and counted are the readings that cursor "a" did not get, and knows of.
	lost, counted int
	entriesLost   int
	events        []Event
	// whole says that the identity and the cursors' positions are as they were.
	whole bool
}

func writeSample(t testing.TB, dir string, file []byte) string {
	path := filepath.Join(dir, "buffer.db")
	for _, suffix := range []string{"", damagedSuffixes[0], damagedSuffixes[1]} {
		_ = os.Remove(path + suffix)
	}
	check(t, os.WriteFile(path, file, 0o600))
	return path
}

// try opens a damaged copy of the sample and uses it.
func (s *sample) try(t testing.TB, dir, what string, file []byte) (o outcome) {
	options := sampleOptions
	options.Report = func(e Event) { o.events = append(o.events, e) }
	r, err := Open(writeSample(t, dir, file), options)
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
	s.use(t, what, r, &o)
	return o
}

// use commits to the ring, drains it and closes it. Nothing that comes out may be
// wrong, and the file must be undamaged afterwards.
func (s *sample) use(t testing.TB, what string, r *Ring, o *outcome) {
	ok := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("%s: %v; events: %+v", what, err, o.events)
		}
	}
	o.whole = r.Identity() == s.identity && len(r.Cursors()) == 2
	a, err := r.Cursor("a")
	ok(err)
	// Commits come first, as they are what would build on a wrong page.
	extra := sampleReading(s.readings)
	r.Stage(func(b *Batch) { ok(b.Append(extra, Route{})) })
	for i := range 2 {
		r.Stage(func(b *Batch) { b.Put('z', []byte("new"), make([]byte, 3000*i)) })
		ok(r.Commit(nil))
	}
	if note := a.Note(); note != nil && !bytes.Equal(note, sampleNote) {
		t.Fatalf("%s: the note is %q", what, note)
	}
	for _, c := range r.Cursors() {
		reader, last, got := c.NewReader(), -1, 0
		for e, more := reader.Next(); more; e, more = reader.Next() {
			n := int(e.Meter)
			want, offset := sampleReading(n), n
			if c.Name() == "b" {
				offset -= n / 10
			}
			if n <= last || e.Time != want.Time || e.Layout.Encoding() != want.Layout.Encoding() || !bytes.Equal(e.Value, want.Value) ||
				n < s.readings && (int(e.Offset) != offset || c.Name() == "b" && n%10 == 9) {
				t.Fatalf("%s: after reading %d, cursor %s got %+v", what, last, c.Name(), e)
			}
			if last = n; n >= sampleConfirmed {
				got++
			} else {
				o.whole = false
			}
		}
		ok(reader.Err())
		if last != s.readings {
			t.Fatalf("%s: the new reading did not come out", what)
		}
		ok(c.Confirm(reader.Offset(), nil))
		if c == a {
			o.lost, o.counted = s.readings+1-sampleConfirmed-got, int(c.Stats().Damaged)
		}
	}
	ok(r.Commit(nil))
	o.entriesLost = len(s.state)
	r.Stage(func(b *Batch) {
		for table := Table('a'); table < 'z'; table++ {
			ok(b.Each(table, func(key, value []byte) {
				if o.entriesLost--; s.state[changeKey{boltfile.Table(table), string(key)}] != string(value) {
					t.Errorf("%s: table %c has an old %q", what, table, key)
				}
			}))
		}
	})
	ok(r.Close())
	after, findings, err := Examine(r.path, nil)
	ok(err)
	if ok(after.Close()); findings.Damage != nil {
		t.Fatalf("%s: afterwards %s", what, findings.Damage.Message)
	}
}
