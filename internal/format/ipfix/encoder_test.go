package ipfix

import (
	"bytes"
	"flag"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/reading"
)

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

var stamp = reading.Stamp{MeterLength: 4, Time: true}

func field(enterprise reading.Enterprise, id reading.ElementID, length uint16) reading.Field {
	return reading.Field{Key: reading.Key{Enterprise: enterprise, ID: id}, Length: length}
}

func zeroReading(t failer, meter reading.MeterID, fields ...reading.Field) reading.Reading {
	t.Helper()
	l, err := reading.NewLayout(stamp, fields)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return reading.Reading{Meter: meter, Time: reading.Time{Unix: 1}, Layout: l, Value: make([]byte, l.Size())}
}

func TestEveryReadingLeavesOnceInSoundMessages(t *testing.T) {
	t.Parallel()
	// The first enterprise has keys with two meanings.
	fields := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) reading.Field {
		return field(rapid.SampledFrom([]reading.Enterprise{0xf0aa00aa, 9, 0, reverseEnterprise}).Draw(t, "enterprise"),
			reading.ElementID(rapid.IntRange(160, 165).Draw(t, "id")), rapid.SampledFrom([]uint16{1, 2, 2, 4, 4, 25}).Draw(t, "length"))
	}), 1, 40)
	rapid.Check(t, func(t *rapid.T) {
		o := Options{
			Size: rapid.IntRange(256, 1500).Draw(t, "size"), Batch: rapid.IntRange(0, 5000).Draw(t, "batch"),
			SingleDomain: rapid.Bool().Draw(t, "single"), TypeRecords: rapid.Bool().Draw(t, "types"), TemplateEvery: rapid.IntRange(0, 3).Draw(t, "every"),
		}
		c, layouts := newCollector(t, o), rapid.SliceOfN(fields, 1, 5).Draw(t, "layouts")
		want, got, added := map[uint64][]string{}, map[uint64][]string{}, 0
		for _, step := range rapid.SliceOfN(rapid.IntRange(0, 99), 50, 200).Draw(t, "steps") {
			switch step {
			case 95:
				c.Flush()
			case 96:
				c.ExpireTemplates()
			case 97:
				c.Probe()
			case 98:
				c.losses.NotSent++
			case 99:
				c.now--
			default:
				r := zeroReading(t, reading.MeterID(step%4), layouts[step%len(layouts)]...)
				r.Time.Unix, r.Value[0] = uint32(added), byte(added)
				c.add(r)
				want[uint64(r.Meter)], added = append(want[uint64(r.Meter)], fmt.Sprintf("%v %x", r.Layout.Template()[1:], r.AppendRecord(nil)[4:])), added+1
			}
			if c.completed+c.Len() != added || len(c.readings()) != c.completed {
				t.Fatalf("of %d readings, %d are held, %d sent and %d said to be", added, c.Len(), len(c.readings()), c.completed)
			}
		}
		c.Flush()
		for _, r := range c.readings() {
			meter := uint64(r.domain)
			r.fields = c.declared(r)
			if r.domain == 0 {
				meter, r.fields, r.values = reading.Uint(r.get(meterField.Key)), r.fields[1:], r.values[1:]
			} else if o.SingleDomain {
				t.Fatalf("domain %d", r.domain)
			}
			got[meter] = append(got[meter], fmt.Sprintf("%v %x", r.fields, slices.Concat(r.values...)))
		}
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("got %v, want %v", got, want)
		}
		for _, m := range c.messages {
			if parts := m.templates + m.records; parts == 0 || m.size > o.Size && parts > 1 {
				t.Fatalf("message %+v", m)
			}
		}
	})
}

func TestSequenceNumbersWrap(t *testing.T) {
	t.Parallel()
	for _, start := range []uint32{0, math.MaxUint32 - 3} {
		c := newCollector(t, Options{Size: 512})
		c.domain(7).sequence, c.sequence[7] = start, start
		for i, count := range []int{3, 2, 1} {
			for range count {
				c.add(zeroReading(t, 7, field(9, 1, 2)))
			}
			c.Flush()
			if i == 0 {
				c.ExpireTemplates()
			}
		}
		var got []uint32
		for _, m := range c.messages {
			got = append(got, m.sequence)
		}
		if want := []uint32{start, start, start + 3, start + 3, start + 5}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestInterleavedMetersFillTheirMessages(t *testing.T) {
	t.Parallel()
	for _, single := range []bool{false, true} {
		c := newCollector(t, Options{Size: 1232, Batch: 256 << 10, SingleDomain: single, TemplateEvery: 1})
		for i := range 15000 {
			c.add(zeroReading(t, reading.MeterID(1+i%20), field(9, 1, 12)))
		}
		c.Flush()
		bytes, messages := 0, 0
		for _, m := range c.messages {
			if m.records > 0 {
				bytes, messages = bytes+m.size, messages+1
				if m.templates != 1 {
					t.Fatalf("a message has %d templates", m.templates)
				}
			}
		}
		if bytes/messages < 1100 {
			t.Errorf("single domain %t: messages have %d bytes on average", single, bytes/messages)
		}
	}
}

func TestBoundsEndTheSessionAndLeaveNoGap(t *testing.T) {
	t.Parallel()
	for name, next := range map[string]func(i int) reading.Reading{
		"domains": func(i int) reading.Reading { return zeroReading(t, reading.MeterID(i+1), field(9, 1, 1)) },
		"templates": func(i int) reading.Reading {
			return zeroReading(t, reading.MeterID(i+1), field(9, reading.ElementID(i), 1))
		},
	} {
		c, added := newCollector(t, Options{Size: 512, Batch: 4096}), 0
		for added <= maxDomains && !c.add(next(added)) {
			added++
		}
		want := map[string]int{"domains": maxDomains, "templates": maxTemplates}[name]
		c.Flush()
		if added != want || len(c.readings()) != want+1 || len(c.session.domains) != 1 {
			t.Errorf("%s: a new session after %d readings, %d sent", name, added, len(c.readings()))
		}
	}
}

func TestTemplateIDsOutlastARestart(t *testing.T) {
	t.Parallel()
	before, after := newCollector(t, Options{Size: 512}), newCollector(t, Options{Size: 512})
	before.add(zeroReading(t, 1, field(9, 1, 1)))
	before.add(zeroReading(t, 1, field(9, 2, 1)))
	after.RestoreTemplateIDs(before.AppendTemplateIDs(nil))
	for _, id := range []reading.ElementID{3, 2, 1} {
		after.add(zeroReading(t, 1, field(9, id, 1)))
	}
	after.Flush()
	if r := after.readings(); r[0].id != 258 || r[1].id != 257 || r[2].id != 256 {
		t.Errorf("got %v", r)
	}
}

func TestASecondMeaningCostsOneSession(t *testing.T) {
	t.Parallel()
	c, sessions := newCollector(t, Options{Size: 512, TypeRecords: true}), 1
	for range 5 {
		for _, more := range [][]reading.Field{nil, {iana(145, 2)}} {
			if c.add(zeroReading(t, 1, append([]reading.Field{field(0xabcdabcd, 2, 4)}, more...)...)) {
				sessions++
			}
		}
	}
	c.Flush()
	var names []string
	for _, r := range c.records {
		if name := r.get(reading.Key{ID: idName}); name != nil {
			names = append(names, string(name))
		}
	}
	if want := "[temperature humidity_or_temperature humidity temperature]"; sessions != 2 || fmt.Sprint(names) != want {
		t.Errorf("%d sessions with %v, want 2 with %s", sessions, names, want)
	}
}

func parts(meter reading.MeterID, time uint32, p location.Place) (readings []reading.Reading) {
	for _, r := range p.Records(reading.DefaultEnterprise, 5) {
		readings = append(readings, reading.Reading{Meter: meter, Time: reading.Time{Unix: time}, Layout: r.Layout, Value: r.Value})
	}
	return readings
}

func civic(values ...string) (p location.Place) {
	for _, v := range values {
		p.Civic = append(p.Civic, location.Civic{Type: 28, Value: v})
	}
	return p
}

func TestPartsOfLocationsAreJoinedOrSentAsTheyAre(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("-", 150)
	labelled := map[string]reading.Reading{}
	for _, r := range slices.Concat(parts(1, 100, civic("A", "B", "C")), parts(1, 200, civic("D", "E", "F")), parts(2, 100, civic("G", "H")),
		parts(1, 0, civic("I", "J")), parts(1, 300, civic("K"+long, "L"+long))) {
		labelled[string(r.Value[6])] = r
	}
	// In a script, | is a flush and ! a restart.
	for script, want := range map[string]string{
		"ABC": "ABC", "AGBHC": "ABC GH", "AB|C": "A B ABC", "AB|!C": "A B C", "AB!ABC": "ABC", "A|B!BC": "A B C",
		"AEF": "A E F", "ABDEF": "A B DEF", "ACB": "A C B", "IJ": "IJ", "I|J": "I J", "KL": "K L",
	} {
		c, added := newCollector(t, Options{Size: 300, Batch: 4096}), 0
		for _, step := range script + "|" {
			switch step {
			case '|':
				c.Flush()
			case '!':
				added -= c.Len()
				c.Restart()
				c.reconnect()
			default:
				c.add(labelled[string(step)])
				added++
			}
		}
		var got []string
		for _, r := range c.readings() {
			text := append(r.get(reading.Key{ID: idSubTemplateList}), r.get(civicValueField.Key)...)
			got = append(got, string(slices.DeleteFunc(bytes.Clone(text), func(b byte) bool { return b < 'A' || b > 'Z' })))
		}
		if strings.Join(got, " ") != want || c.completed != added {
			t.Errorf("%s: got %v and %d of %d parts done, want %s", script, got, c.completed, added, want)
		}
	}
}

func TestOpenLocationsAreBounded(t *testing.T) {
	t.Parallel()
	const meters = 10000
	c := newCollector(t, Options{Size: 1232, SingleDomain: true})
	first := parts(0, 100, civic("A", "B"))[0]
	for first.Meter = 1; first.Meter <= meters; first.Meter++ {
		c.add(first)
	}
	held := len(c.session.locations)
	c.Flush()
	if held > maxHeldBytes/partOverhead || len(c.readings()) != meters {
		t.Errorf("%d locations are open, and %d parts were sent", held, len(c.readings()))
	}
}
