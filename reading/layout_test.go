package reading_test

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/reading"
)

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

func newLayout(t *testing.T, stamp reading.Stamp, fields ...reading.Field) *reading.Layout {
	t.Helper()
	l, err := reading.NewLayout(stamp, fields)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestStamps(t *testing.T) {
	own := []reading.Field{field(0xf0aa00aa, 160, 2), field(0, 2, 1)}
	for _, c := range []struct {
		stamp            reading.Stamp
		added            []reading.Field
		record, encoding string
	}{
		{reading.Stamp{}, nil, "", "00"},
		{reading.Stamp{Time: true}, []reading.Field{field(0, 322, 4)}, "f553f100", "08"},
		{reading.Stamp{MeterLength: 2}, []reading.Field{field(0, 405, 2)}, "0304", "02"},
		{reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{field(0, 405, 4), field(0, 322, 4)}, "81020304 f553f100", "0c"},
	} {
		l := newLayout(t, c.stamp, own...)
		if l.Stamp() != c.stamp || !slices.Equal(l.Fields(), own) || !slices.Equal(l.Template(), slices.Concat(c.added, own)) {
			t.Errorf("%+v: fields %v, template %v", c.stamp, l.Fields(), l.Template())
		}
		r := reading.Reading{Meter: 0x81020304, Time: reading.Time{Unix: 0xf553f100}, Layout: l, Value: unhex("aabbcc")}
		if got := r.AppendRecord([]byte{1}); !bytes.Equal(got, unhex("01"+c.record+"aabbcc")) || l.RecordSize() != len(got)-1 || l.Size() != 3 {
			t.Errorf("%+v: record %x, sizes %d and %d", c.stamp, got, l.RecordSize(), l.Size())
		}
		// The encoding is stored on disk, so it must never change.
		encoding := unhex(c.encoding + "80a0 0002 f0aa00aa 0002 0001")
		if back, err := reading.ParseLayout(encoding); l.Encoding() != string(encoding) || err != nil || !reflect.DeepEqual(back, l) {
			t.Errorf("%+v: encoding %x, parsed as %+v, %v", c.stamp, l.Encoding(), back, err)
		}
	}
}

func TestLayoutCopiesItsFields(t *testing.T) {
	fields := []reading.Field{field(0, 1, 4)}
	l := newLayout(t, reading.Stamp{}, fields...)
	fields[0].Length = 8
	if l.Fields()[0].Length != 4 {
		t.Error("the layout changed with the caller's slice")
	}
}

func TestLayoutLimits(t *testing.T) {
	newLayout(t, reading.Stamp{Time: true})
	newLayout(t, reading.Stamp{}, field(0, reading.MaxElementID, reading.MaxValueSize))
	if _, err := reading.NewLayout(reading.Stamp{}, []reading.Field{field(0, reading.MaxElementID+1, 1)}); err == nil {
		t.Error("accepted an element ID with the enterprise bit")
	}
	for encoding, want := range map[string]string{
		"":                       "cut short",
		"00 0001 00":             "cut short",
		"00 8001 0001 000000":    "cut short",
		"00":                     "at least one field",
		"05 0001 0001":           "at most 4 bytes",
		"00 0001 0000":           "length 0",
		"00 0001 03fc 0002 0001": "more than 1020 bytes",
	} {
		if _, err := reading.ParseLayout(unhex(encoding)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", encoding, err, want)
		}
	}
}

func TestFind(t *testing.T) {
	l := newLayout(t, reading.Stamp{Time: true}, field(0, 1, 4), field(9, 1, 2), field(9, 1, 1))
	for key, want := range map[reading.Key][2]int{{ID: 1}: {0, 4}, {Enterprise: 9, ID: 1}: {4, 2}, {ID: 322}: {0, 0}} {
		if offset, length := l.Find(key); [2]int{offset, length} != want {
			t.Errorf("%s: got %d and %d, want %v", key, offset, length, want)
		}
	}
}

func TestColumns(t *testing.T) {
	catalogue := reading.NewCatalogue(
		reading.Element{Key: reading.Key{Enterprise: 9, ID: 1}, Name: "heat", Type: reading.Signed16},
		reading.Element{Key: reading.Key{Enterprise: 9, ID: 2}, Name: "heat_2", Type: reading.Unsigned8},
		reading.Element{Key: reading.Key{ID: 2}, Name: "pulses", Type: reading.Unsigned16})
	l := newLayout(t, reading.Stamp{Time: true},
		field(9, 1, 2), field(9, 2, 1), field(9, 1, 1), field(9, 1, 3), field(0xf0aa00aa, 7, 9), field(0xf0aa00aa, 7, 1), field(0, 2, 1), field(0, 8, 4))
	value := unhex("fffe 02 ff ffffff 010203040506070809 05 06 c0000201")
	var got []string
	for _, c := range catalogue.Columns(l) {
		got = append(got, c.Name+"="+string(c.Element.AppendJSON(nil, c.In(value))))
	}
	want := []string{
		"heat=-2", "heat_2=2", "heat_3=-1", "9/1=16777215", `4037673130/7="010203040506070809"`, "4037673130/7_2=5",
		"pulses=6", `sourceIPv4Address="192.0.2.1"`,
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if e, ok := catalogue.Named("pulses"); !ok || e.Key != (reading.Key{ID: 2}) {
		t.Errorf("pulses is %+v, %t", e, ok)
	}
	if e, ok := catalogue.Named("Heat"); ok {
		t.Errorf("Heat is %+v", e)
	}
}
