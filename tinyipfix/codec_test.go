package tinyipfix_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

const (
	exampleTemplate = "04 17 00  02 14  80 03  0195 0004  0142 0004  8064 0002 00007ed9"
	exampleData     = "08 19 00  80 16  00000007 6553f100 0866  00000008 6553f100 fdf3"
)

// The seed is fixed so that a run can be repeated; -rapid.seed overrides it.
func init() {
	if err := flag.Set("rapid.seed", "8272"); err != nil {
		panic(err)
	}
}

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func field(enterprise reading.Enterprise, id reading.ElementID, length uint16) reading.Field {
	return reading.Field{Key: reading.Key{Enterprise: enterprise, ID: id}, Length: length}
}

// contents is all that a message holds.
type contents struct {
	header    tinyipfix.Header
	detected  tinyipfix.Dialect
	templates []tinyipfix.Template
	data      []tinyipfix.Set
}

// decode reads a message as dialect d, or as the one detected if d is Unknown.
func decode(b []byte, d tinyipfix.Dialect) (contents, error) {
	detected, err := tinyipfix.Detect(b, d)
	if d == tinyipfix.Unknown {
		d = detected
		if err != nil {
			return contents{}, err
		}
	}
	m, err := d.Parse(b)
	if err != nil {
		return contents{}, err
	}
	c := contents{header: m.Header, detected: detected}
	if !m.Fits(d) {
		return c, errWrongDialect
	}
	sets, err := m.Sets(d)
	if err != nil {
		return c, err
	}
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		if !bytes.HasPrefix(b[set.Offset:], set.Body) {
			panic("a set's Offset is not where its Body is")
		}
		if set.ID != tinyipfix.TemplateSetID {
			c.data = append(c.data, tinyipfix.Set{ID: set.ID, Body: set.Body})
			continue
		}
		templates, err := set.Templates(d)
		if err != nil {
			return c, err
		}
		c.templates = append(c.templates, templates...)
	}
	return c, nil
}

var errWrongDialect = errors.New("the dialect does not use this Lookup")

// failer is what testing.T and rapid.T have in common.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// checkRoundTrip checks that want is encoded as wire, unless that is nil, and is decoded
// from it again.
func checkRoundTrip(t failer, d tinyipfix.Dialect, h tinyipfix.Header, want contents, wire []byte) {
	t.Helper()
	prefix := []byte("kept")
	var got []byte
	var err error
	if want.templates != nil {
		want.header, want.detected = d.HeaderFor(h, tinyipfix.TemplateSetID), d
		got, err = tinyipfix.AppendTemplates(prefix, d, h, want.templates...)
	} else {
		want.header = d.HeaderFor(h, want.data[0].ID)
		got, err = tinyipfix.AppendData(prefix, d, h, want.data...)
	}
	got, kept := bytes.CutPrefix(got, prefix)
	if err != nil || !kept || wire != nil && !bytes.Equal(got, wire) {
		t.Fatalf("encoded % x, %v; want % x", got, err, wire)
	}
	back, err := decode(got, d)
	if err != nil || !reflect.DeepEqual(back, want) || back.header.Sequence != h.Sequence {
		t.Fatalf("% x decoded as %+v, %v; want %+v", got, back, err, want)
	}
}

func TestDocumentedMessages(t *testing.T) {
	layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{field(32473, 100, 2)})
	if err != nil {
		t.Fatal(err)
	}
	at := reading.Time{Unix: 1700000000}
	records := reading.Reading{Meter: 7, Time: at, Layout: layout, Value: unhex("0866")}.AppendRecord(nil)
	records = reading.Reading{Meter: 8, Time: at, Layout: layout, Value: unhex("fdf3")}.AppendRecord(records)
	checkRoundTrip(t, tinyipfix.Standard, tinyipfix.Header{},
		contents{templates: []tinyipfix.Template{{ID: 128, Fields: layout.Template()}}}, unhex(exampleTemplate))
	checkRoundTrip(t, tinyipfix.Standard, tinyipfix.Header{},
		contents{data: []tinyipfix.Set{{ID: 128, Body: records}}}, unhex(exampleData))
}

// headerForms has the headers with neither bit, E1, E2 and both, in that order.
var headerForms = []struct {
	dialect                tinyipfix.Dialect
	id                     tinyipfix.SetID
	template, data         string
	templateHead, dataHead [4]string
}{
	{
		tinyipfix.Standard, 128, "020c 8001 8064 0002 00007ed9", "8004 0866",
		[4]string{"040f05", "bc100502", "44100105", "fc11010502"}, [4]string{"080705", "bc080580", "48080105", "fc09010580"},
	},
	{
		tinyipfix.Standard, 200, "020c c801 8064 0002 00007ed9", "c804 0866",
		[4]string{"040f05", "bc100502", "44100105", "fc11010502"}, [4]string{"bc0805c8", "bc0805c8", "fc090105c8", "fc090105c8"},
	},
	{
		tinyipfix.Bare, 256, "0100 0001 8064 0002 00007ed9", "0866",
		[4]string{"040f05", "84100501", "44100105", "c411010501"}, [4]string{"080505", "88060502", "48060105", "c807010502"},
	},
	{
		tinyipfix.ESP32, 129, "020b 8101 8064 02 00007ed9", "8104 0866",
		[4]string{"000e05", "800f0500", "400f0105", "c010010500"}, [4]string{"000705", "80080500", "40080105", "c009010500"},
	},
	{
		tinyipfix.Arduino, 130, "8201 8064 0002 00007ed9", "8204 0866",
		[4]string{"040d05", "840e0501", "440e0105", "c40f010501"}, [4]string{"0c0705", "8c080503", "4c080105", "cc09010503"},
	},
}

func TestHeaderForms(t *testing.T) {
	for _, c := range headerForms {
		for i, h := range []tinyipfix.Header{
			{Sequence: 5}, {Sequence: 5, HasSetID: true},
			{Sequence: 0x105, WideSequence: true}, {Sequence: 0x105, WideSequence: true, HasSetID: true},
		} {
			t.Run(fmt.Sprintf("%s/%d/E1=%t,E2=%t", c.dialect, c.id, h.HasSetID, h.WideSequence), func(t *testing.T) {
				template := tinyipfix.Template{ID: c.id, Fields: []reading.Field{field(32473, 100, 2)}}
				checkRoundTrip(t, c.dialect, h, contents{templates: []tinyipfix.Template{template}}, unhex(c.templateHead[i]+c.template))
				checkRoundTrip(t, c.dialect, h, contents{data: []tinyipfix.Set{{ID: c.id, Body: unhex("0866")}}}, unhex(c.dataHead[i]+c.data))
			})
		}
	}
}

func TestRoundTrip(t *testing.T) {
	anyField := rapid.Custom(func(t *rapid.T) reading.Field {
		return field(
			reading.Enterprise(rapid.OneOf(rapid.Just[uint32](0), rapid.Uint32()).Draw(t, "enterprise")),
			reading.ElementID(rapid.Uint16Max(0x7fff).Draw(t, "element")), rapid.Uint16Range(1, 8).Draw(t, "length"))
	})
	for _, d := range slices.DeleteFunc(tinyipfix.Dialects(), tinyipfix.Dialect.IsCompressed) {
		t.Run(d.String(), rapid.MakeCheck(func(t *rapid.T) {
			h := tinyipfix.Header{HasSetID: rapid.Bool().Draw(t, "E1"), WideSequence: rapid.Bool().Draw(t, "E2")}
			h.Sequence = rapid.Uint16().Draw(t, "sequence")
			if !h.WideSequence {
				h.Sequence &= 0xff
			}
			ids := []tinyipfix.SetID{tinyipfix.BareTemplateID}
			if d != tinyipfix.Bare {
				ids = rapid.SliceOfN(rapid.Map(rapid.IntRange(128, 255), func(n int) tinyipfix.SetID { return tinyipfix.SetID(n) }), 1, 3).Draw(t, "IDs")
			}
			var templates, data contents
			for _, id := range ids {
				template := tinyipfix.Template{ID: id, Fields: rapid.SliceOfN(anyField, 1, 31).Draw(t, "fields")}
				size := recordSize(template)
				n := rapid.IntRange(1, 253/size).Draw(t, "records")
				set := tinyipfix.Set{ID: id, Body: rapid.SliceOfN(rapid.Byte(), n*size, n*size).Draw(t, "values")}
				if got, err := set.Count(size); got != n || err != nil {
					t.Fatalf("counted %d records, %v; want %d", got, err, n)
				}
				templates.templates, data.data = append(templates.templates, template), append(data.data, set)
			}
			checkRoundTrip(t, d, h, templates, nil)
			checkRoundTrip(t, d, h, data, nil)
		}))
	}
}

func recordSize(t tinyipfix.Template) int {
	size := 0
	for _, f := range t.Fields {
		size += int(f.Length)
	}
	return size
}

func TestLongestMessage(t *testing.T) {
	body := bytes.Repeat([]byte{7}, 1020)
	checkRoundTrip(t, tinyipfix.Bare, tinyipfix.Header{}, contents{data: []tinyipfix.Set{{ID: 256, Body: body}}}, append(unhex("0bff00"), body...))
}

func TestDetect(t *testing.T) {
	for _, c := range []struct {
		name, wire string
		want       tinyipfix.Dialect
	}{
		{"Lookup 0 with two-byte lengths", "000b00 0208 8001 0002 0004", tinyipfix.Standard},
		{"Lookup 0 with Ext. SetID", "800c0002 0208 8001 0002 0004", tinyipfix.Standard},
		{"ESP32 that starts like IPFIX", "000a00 0207 8101 0002 04", tinyipfix.ESP32},
		{"padded template set", "040d00 020a 8001 0002 0004 0000", tinyipfix.Standard},
		{"template after a reserved set", "040e00 0303ff 0208 8001 0002 0004", tinyipfix.Standard},
		{"Bare data that looks like a template set", "080b00 0208 8001 0002 0004", tinyipfix.Unknown},
		{"no body", "040300", tinyipfix.Unknown},
		{"reserved Lookup", "100b00 0208 8001 0002 0004", tinyipfix.Unknown},
	} {
		m, err := tinyipfix.Parse(unhex(c.wire))
		if err != nil {
			t.Fatalf("%s: %v", c.name, err)
		}
		if got, err := m.Detect(); got != c.want || err != nil {
			t.Errorf("%s: got %s, %v; want %s", c.name, got, err, c.want)
		}
	}
}

func TestReservedLookups(t *testing.T) {
	for lookup := range tinyipfix.Lookup(16) {
		used := false
		for _, d := range tinyipfix.Dialects() {
			used = used || tinyipfix.Message{Header: tinyipfix.Header{Lookup: lookup}}.Fits(d)
		}
		if want := lookup >= 4 && lookup <= 14; lookup.Reserved() != want || used == want {
			t.Errorf("Lookup %d: reserved %t, used by a dialect %t", lookup, lookup.Reserved(), used)
		}
	}
}

func TestParsingDataDoesNotAllocate(t *testing.T) {
	for _, c := range headerForms {
		wire, records := unhex(c.dataHead[3]+c.data), 0
		allocations := testing.AllocsPerRun(10, func() {
			m, _ := tinyipfix.Parse(wire)
			_, _ = tinyipfix.Detect(wire, c.dialect)
			sets, _ := m.Sets(c.dialect)
			set, _ := sets.Next()
			records, _ = set.Count(2)
		})
		if allocations != 0 || records != 1 {
			t.Errorf("%s: %v allocations for %d records", c.dialect, allocations, records)
		}
	}
}
