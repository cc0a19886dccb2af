package aggregate_test

import (
	"bytes"
	"errors"
	"flag"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

func init() {
	// A default: the command line is parsed later.
	must(flag.Set("rapid.seed", "1"))
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

var fullStamp = reading.Stamp{MeterLength: 4, Time: true}

// nthLayout returns a layout that differs for each n, with fields of equal length.
func nthLayout(n int, stamp reading.Stamp, fields, length int) *reading.Layout {
	field := reading.Field{Key: reading.Key{ID: reading.ElementID(1000 + n)}, Length: uint16(length)}
	l, err := reading.NewLayout(stamp, slices.Repeat([]reading.Field{field}, fields))
	must(err)
	return l
}

func blank(l *reading.Layout) reading.Reading {
	return reading.Reading{Layout: l, Value: make([]byte, l.Size())}
}

// collector decodes packets as a receiver would, and compares them with what
// was added.
type collector struct {
	t        *rapid.T
	options  aggregate.PackerOptions
	waiting  []reading.Reading
	sessions [aggregate.MaxSessions]collectorSession
}

type collectorSession struct {
	templates map[tinyipfix.SetID][]reading.Field
	records   uint16
}

func (c *collector) receive(p aggregate.Packet) {
	s := &c.sessions[p.Session]
	m := c.message(p, s.records)
	sets, err := m.Sets(tinyipfix.Standard)
	must(err)
	records, templates := 0, 0
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		if set.ID == tinyipfix.TemplateSetID {
			templates += c.define(s, set)
		} else {
			records += c.match(s.templates[set.ID], set.Body)
		}
	}
	s.records += uint16(records)
	if records != p.Records || (records == 0) == (templates == 0) || len(p.Bytes) > c.options.Size && records+templates > 1 {
		c.t.Fatalf("%d records and %d templates in %+v", records, templates, p)
	}
	if records > 0 && len(c.waiting) > 0 {
		c.t.Fatalf("a data packet left %d earlier readings behind", len(c.waiting))
	}
}

func (c *collector) message(p aggregate.Packet, sequence uint16) tinyipfix.Message {
	if n := c.options.Reserve; n > 0 {
		return tinyipfix.Message{Body: p.Bytes[n:]}
	}
	m, err := tinyipfix.Parse(p.Bytes)
	must(err)
	want := tinyipfix.Header{Sequence: sequence & 0xff}
	if c.options.Size > 127 {
		want = tinyipfix.Header{Sequence: sequence, WideSequence: true}
	}
	switch m.Body[0] {
	case 2:
		want.Lookup = 1
	case 128:
		want.Lookup = 2
	default:
		want.Lookup, want.HasSetID, want.SetID = 15, true, m.Body[0]
	}
	if m.Header != want {
		c.t.Fatalf("header %+v, want %+v", m.Header, want)
	}
	return m
}

func (c *collector) define(s *collectorSession, set tinyipfix.Set) int {
	templates, err := set.Templates(tinyipfix.Standard)
	must(err)
	if s.templates == nil {
		s.templates = map[tinyipfix.SetID][]reading.Field{}
	}
	for _, t := range templates {
		if old := s.templates[t.ID]; old != nil && !slices.Equal(old, t.Fields) {
			c.t.Fatalf("template %d was %v and is now %v", t.ID, old, t.Fields)
		}
		s.templates[t.ID] = t.Fields
	}
	return len(templates)
}

// match takes a set's records from those that wait, and returns their number.
func (c *collector) match(fields []reading.Field, body []byte) (n int) {
	for ; len(body) > 0; n++ {
		i := slices.IndexFunc(c.waiting, func(r reading.Reading) bool {
			return slices.Equal(r.Layout.Template(), fields) && bytes.HasPrefix(body, r.AppendRecord(nil))
		})
		if i < 0 {
			c.t.Fatalf("nothing like %x of template %v was added", body, fields)
		}
		r := c.waiting[i]
		if slices.ContainsFunc(c.waiting[:i], func(earlier reading.Reading) bool { return c.options.Ordered || earlier.Meter == r.Meter }) {
			c.t.Fatalf("%+v overtook an earlier reading", r)
		}
		body, c.waiting = body[r.Layout.RecordSize():], slices.Delete(c.waiting, i, i+1)
	}
	return n
}

func TestPackerKeepsEveryReading(t *testing.T) {
	t.Parallel()
	exhausted := 0
	rapid.Check(t, func(t *rapid.T) {
		c := &collector{t: t, options: aggregate.PackerOptions{
			Size:          rapid.OneOf(rapid.IntRange(16, 130), rapid.IntRange(250, tinyipfix.MaxMessageSize)).Draw(t, "size"),
			TemplateEvery: rapid.IntRange(0, 5).Draw(t, "every"),
			Reserve:       rapid.SampledFrom([]int{0, 0, 6}).Draw(t, "reserve"),
			Ordered:       rapid.Bool().Draw(t, "ordered"),
		}}
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		layouts := make([]*reading.Layout, rapid.SampledFrom([]int{1, 3, 20, 129, 1500}).Draw(t, "layouts"))
		for i := range layouts {
			stamp := reading.Stamp{MeterLength: uint8(random.IntN(5)), Time: random.IntN(2) == 0}
			layouts[i] = nthLayout(i, stamp, 1+random.IntN(1+random.IntN(2)*random.IntN(30)), 1+random.IntN(8))
		}
		p := aggregate.NewPacker(c.options, c.receive)
		reconnect := func(start func()) {
			p.Flush()
			start()
			clear(c.sessions[:])
		}
		for range 300 + 2*len(layouts) {
			r := blank(layouts[random.IntN(len(layouts))])
			r.Meter, r.Time.Unix = reading.MeterID(random.IntN(4)), random.Uint32()
			for i := range r.Value {
				r.Value[i] = byte(random.Uint32())
			}
			err := p.Add(r)
			if errors.Is(err, aggregate.ErrTemplateIDs) {
				exhausted++
				reconnect(p.Forget)
				err = p.Add(r)
			}
			c.waiting = append(c.waiting, r)
			if err != nil || p.Len() != len(c.waiting) {
				t.Fatalf("%v, with %d of %d readings open", err, p.Len(), len(c.waiting))
			}
			switch random.IntN(200) {
			case 0:
				p.Flush()
			case 1:
				p.ExpireTemplates()
			case 2:
				p.Probe()
			case 3:
				reconnect(p.Restart)
			case 4, 5, 6, 7, 8, 9:
				full := p.Full()
				must(p.Add(r))
				c.waiting = append(c.waiting, r)
				if full != (p.Len() == 1) {
					t.Fatalf("Full was %t, and one more like the last leaves %d open", full, p.Len())
				}
			}
		}
		p.Flush()
		if len(c.waiting) > 0 {
			t.Fatalf("%d readings never left", len(c.waiting))
		}
	})
	if exhausted == 0 {
		t.Error("no run used up the template IDs")
	}
}

// recorder records the ID of the first set of each packet.
type recorder struct {
	*aggregate.Packer
	firstSets []byte
}

func newRecorder(options aggregate.PackerOptions) *recorder {
	t := new(recorder)
	t.Packer = aggregate.NewPacker(options, func(p aggregate.Packet) {
		m, err := tinyipfix.Parse(p.Bytes)
		must(err)
		t.firstSets = append(t.firstSets, m.Body[0])
	})
	return t
}

// send sends a packet for each of the numbered layouts.
func (t *recorder) send(layouts ...int) {
	for _, n := range layouts {
		must(t.Add(blank(nthLayout(n, fullStamp, 1, 2))))
		t.Flush()
	}
}

func (t *recorder) expect(tb testing.TB, want ...byte) {
	tb.Helper()
	if !bytes.Equal(t.firstSets, want) {
		tb.Errorf("the packets begin with sets %v, want %v", t.firstSets, want)
	}
	t.firstSets = nil
}

func TestTemplatesAreRepeated(t *testing.T) {
	p := newRecorder(aggregate.PackerOptions{Size: 102, TemplateEvery: 3})
	if p.Probe() {
		t.Error("a probe without a layout")
	}
	p.send(0, 0, 1, 0, 0, 1)
	p.expect(t, 2, 128, 128, 2, 129, 128, 2, 128, 129)
	p.ExpireTemplates()
	p.send(1, 1)
	p.Probe()
	p.expect(t, 2, 129, 129, 2)
	must(p.Add(blank(nthLayout(0, fullStamp, 1, 2))))
	p.Restart()
	p.send(1)
	p.expect(t, 2, 129)
}

func TestTemplateIDsOutlastARestart(t *testing.T) {
	before, after := newRecorder(aggregate.PackerOptions{Size: 102}), newRecorder(aggregate.PackerOptions{Size: 102})
	before.send(0, 1, 2)
	after.RestoreTemplateIDs(before.AppendTemplateIDs(nil))
	after.send(9, 2, 0)
	after.expect(t, 2, 131, 2, 130, 2, 128)

	// An ID stays reserved through a run that does not use it.
	after.RestoreTemplateIDs(after.AppendTemplateIDs(nil))
	after.send(1, 9)
	after.expect(t, 2, 129, 2, 131)

	for n := range 129 {
		before.send(n)
	}
	saved := before.AppendTemplateIDs(nil)
	after.RestoreTemplateIDs(saved[:128*4])
	after.send(127)
	after.expect(t, 2, 255)
	for _, unusable := range [][]byte{saved, saved[:13]} {
		after.RestoreTemplateIDs(unusable)
		after.send(2)
		after.expect(t, 2, 128)
	}
}

func TestTooLargeForASet(t *testing.T) {
	for name, c := range map[string]struct {
		fits, over *reading.Layout
	}{
		"record":           {nthLayout(0, reading.Stamp{}, 1, 253), nthLayout(0, reading.Stamp{}, 1, 254)},
		"stamped record":   {nthLayout(0, fullStamp, 1, 245), nthLayout(0, fullStamp, 1, 246)},
		"template":         {nthLayout(0, reading.Stamp{}, 62, 1), nthLayout(0, reading.Stamp{}, 63, 1)},
		"stamped template": {nthLayout(0, fullStamp, 60, 1), nthLayout(0, fullStamp, 61, 1)},
	} {
		t.Run(name, func(t *testing.T) {
			p := newRecorder(aggregate.PackerOptions{Size: 102})
			if err := p.Add(blank(c.over)); !errors.Is(err, aggregate.ErrTooLarge) {
				t.Errorf("one over the limit gave %v", err)
			}
			must(p.Add(blank(c.fits)))
			p.Flush()
			p.expect(t, 2, 128)
		})
	}
}

func TestNoAllocationFromBlockToPacket(t *testing.T) {
	const readings = 5000
	ring, err := buffer.Open(filepath.Join(t.TempDir(), "buffer.db"), buffer.Options{MaxSize: 2 * buffer.MiB})
	must(err)
	defer func() { must(ring.Close()) }()
	cursor, err := ring.Cursor("parent")
	must(err)
	must(ring.Commit(func(b *buffer.Batch) {
		for i := range readings {
			must(b.Append(blank(nthLayout(i%3, fullStamp, 2, 2)), buffer.Route{}))
		}
	}))
	packed := 0
	p := aggregate.NewPacker(aggregate.PackerOptions{Size: 102, TemplateEvery: 2}, func(p aggregate.Packet) { packed += p.Records })
	reader := cursor.NewReader()
	// Loading a block allocates a little, which rounds down to nothing.
	allocs := testing.AllocsPerRun(readings-1, func() {
		e, _ := reader.Next()
		must(p.Add(e.Reading))
	})
	p.Flush()
	if allocs != 0 || packed != readings {
		t.Errorf("%v allocations a reading, and %d readings packed", allocs, packed)
	}
	one := blank(nthLayout(0, fullStamp, 2, 2))
	if allocs := testing.AllocsPerRun(100, func() { must(p.Add(one)); p.ExpireTemplates(); p.Flush() }); allocs != 0 {
		t.Errorf("%v allocations a packet", allocs)
	}
}
