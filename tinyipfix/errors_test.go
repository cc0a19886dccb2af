package tinyipfix_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

func wantError(t *testing.T, err, sentinel error, offset int) {
	t.Helper()
	located, ok := errors.AsType[*tinyipfix.Error](err)
	if !ok || !errors.Is(err, sentinel) || located.Offset != offset || !strings.Contains(err.Error(), fmt.Sprint("at byte ", offset)) {
		t.Errorf("got %v, want %q at byte %d", err, sentinel, offset)
	}
}

var malformed = []struct {
	name, wire string
	dialect    tinyipfix.Dialect
	err        error
	offset     int
}{
	{"empty", "", tinyipfix.Unknown, tinyipfix.ErrLength, 0},
	{"two bytes", "0802", tinyipfix.Unknown, tinyipfix.ErrLength, 2},
	{"cut short", "080500 01", tinyipfix.Unknown, tinyipfix.ErrLength, 1},
	{"trailing byte", "080400 0102", tinyipfix.Unknown, tinyipfix.ErrLength, 1},
	{"high bits of Length", "090400 01", tinyipfix.Unknown, tinyipfix.ErrLength, 1},
	{"no room for E1 and E2", "c8040001", tinyipfix.Unknown, tinyipfix.ErrLength, 4},
	{"IPFIX", "000a0010 6553f100 00000000 00000001", tinyipfix.Unknown, tinyipfix.ErrIPFIX, 0},
	{"set length 0", "080500 8000", tinyipfix.Standard, tinyipfix.ErrSet, 4},
	{"set length 1", "080500 8001", tinyipfix.Standard, tinyipfix.ErrSet, 4},
	{"second set too long", "000900 8003aa 8004bb", tinyipfix.ESP32, tinyipfix.ErrSet, 7},
	{"byte after the sets", "0c0700 8003aa 00", tinyipfix.Arduino, tinyipfix.ErrSet, 6},
	{"empty template set", "040500 0202", tinyipfix.Unknown, tinyipfix.ErrTemplate, 5},
	{"template ID 127", "040b00 0208 7f01 0002 0004", tinyipfix.Unknown, tinyipfix.ErrTemplate, 5},
	{"Bare template ID 257", "040b00 0101 0001 0002 0004", tinyipfix.Unknown, tinyipfix.ErrTemplate, 3},
	{"missing field", "040900 8002 0002 0004", tinyipfix.Unknown, tinyipfix.ErrTemplate, 9},
	{"missing enterprise", "040b00 0208 8001 8002 0004", tinyipfix.Unknown, tinyipfix.ErrTemplate, 7},
	{"padding that is not zero", "040c00 0209 8001 0002 0004 01", tinyipfix.Unknown, tinyipfix.ErrTemplate, 11},
	{"padding in Bare", "040c00 0100 0001 0002 0004 00", tinyipfix.Unknown, tinyipfix.ErrTemplate, 11},
}

func TestMalformedMessages(t *testing.T) {
	for _, c := range malformed {
		t.Run(c.name, func(t *testing.T) {
			_, err := decode(unhex(c.wire), c.dialect)
			wantError(t, err, c.err, c.offset)
		})
	}
}

func TestCount(t *testing.T) {
	for _, c := range []struct {
		name                 string
		id                   tinyipfix.SetID
		body                 string
		size, want, brokenAt int
	}{
		{"no records", 128, "", 3, 0, 0},
		{"padding", 128, "010203 000000 0000", 3, 2, 0},
		{"spare bytes", 128, "010203 0001", 3, 0, 8},
		{"only padding", 128, "0000", 3, 0, 5},
		{"Bare has no padding", 256, "010203 00", 3, 0, 8},
		{"empty record", 128, "01", 0, 0, 5},
	} {
		t.Run(c.name, func(t *testing.T) {
			got, err := tinyipfix.Set{ID: c.id, Body: unhex(c.body), Offset: 5}.Count(c.size)
			if c.brokenAt != 0 {
				wantError(t, err, tinyipfix.ErrRecord, c.brokenAt)
			} else if got != c.want || err != nil {
				t.Errorf("got %d, %v; want %d", got, err, c.want)
			}
		})
	}
}

func TestUnusableTemplates(t *testing.T) {
	for want, fields := range map[string][]reading.Field{
		"no fields":       nil,
		"variable length": {field(0, 1, 0xffff)},
		"length 0":        {field(0, 1, 4), field(0, 2, 0)},
		"fits no message": {field(0, 1, 1020), field(0, 2, 1)},
		"above 32767":     {field(0, 0x8000, 1)},
	} {
		err := tinyipfix.Template{ID: 128, Fields: fields}.Check()
		if !errors.Is(err, tinyipfix.ErrTemplate) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want ErrTemplate with %q", err, want)
		}
	}
}

func TestEncodersRefuseWhatCannotBeSaid(t *testing.T) {
	refused := func(want string) func([]byte, error) {
		return func(got []byte, err error) {
			t.Helper()
			if string(got) != "kept" || err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %q, %v; want the buffer unchanged and %q", got, err, want)
			}
		}
	}
	template := func(d tinyipfix.Dialect, id tinyipfix.SetID, fields int, length uint16) ([]byte, error) {
		return tinyipfix.AppendTemplates([]byte("kept"), d, tinyipfix.Header{},
			tinyipfix.Template{ID: id, Fields: slices.Repeat([]reading.Field{field(0, 1, length)}, fields)})
	}
	data := func(d tinyipfix.Dialect, id tinyipfix.SetID, sets, size int) ([]byte, error) {
		return tinyipfix.AppendData([]byte("kept"), d, tinyipfix.Header{},
			slices.Repeat([]tinyipfix.Set{{ID: id, Body: make([]byte, size)}}, sets)...)
	}
	refused("no fields")(template(tinyipfix.Standard, 128, 0, 1))
	refused("no template with ID 256")(template(tinyipfix.Standard, 256, 1, 1))
	refused("no template with ID 128")(template(tinyipfix.Bare, 128, 1, 1))
	refused("256 fields")(template(tinyipfix.Arduino, 128, 256, 1))
	refused("no field of 256 bytes")(template(tinyipfix.ESP32, 128, 1, 256))
	refused("a set holds at most 253")(template(tinyipfix.Standard, 128, 63, 1))
	refused("at least one set")(data(tinyipfix.Standard, 128, 0, 1))
	refused("no data set with ID 2")(data(tinyipfix.Standard, 2, 1, 1))
	refused("a set holds at most 253")(data(tinyipfix.Standard, 128, 1, 254))
	refused("at most 1023 bytes, not 1024")(data(tinyipfix.Standard, 129, 4, 253))
}
