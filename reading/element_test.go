package reading_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/reading"
)

func TestValuesOfEveryType(t *testing.T) {
	tested := map[reading.Type]bool{}
	for _, c := range []struct {
		typ         reading.Type
		field, want string
	}{
		{reading.OctetArray, "00ff", `"00ff"`},
		{reading.Unsigned8, "ff", "255"},
		{reading.Unsigned16, "fffe", "65534"},
		{reading.Unsigned32, "ffffffff", "4294967295"},
		{reading.Unsigned64, "ffffffffffffffff", "18446744073709551615"},
		{reading.Unsigned256, "01" + strings.Repeat("00", 16), "340282366920938463463374607431768211456"},
		{reading.Signed8, "80", "-128"},
		{reading.Signed16, "fdf3", "-525"},
		{reading.Signed32, "7fffffff", "2147483647"},
		{reading.Signed64, "8000000000000000", "-9223372036854775808"},
		{reading.Float32, "41ac0000", "21.5"},
		{reading.Float32, "3dcccccd", "0.1"},
		{reading.Float32, "7fc00000", "null"},
		{reading.Float64, "3fb999999999999a", "0.1"},
		{reading.Float64, "7fefffffffffffff", "1.7976931348623157e+308"},
		{reading.Float64, "fff0000000000000", "null"},
		{reading.Boolean, "01", "true"},
		{reading.Boolean, "02", "false"},
		{reading.Boolean, "00", "null"},
		{reading.MACAddress, "02005e1000ff", `"02:00:5e:10:00:ff"`},
		{reading.String, "636166c3a9 0000", `"café"`},
		{reading.String, "22 5c 1b 0a e280ae f3a08081", `"\"\\\u001b\u000a\u202e\udb40\udc01"`},
		{reading.String, "61ff", "\"a\ufffd\""},
		{reading.DateTimeSeconds, "ffffffff", `"2106-02-07T06:28:15Z"`},
		{reading.DateTimeMilliseconds, "0000018bcfe5687b", `"2023-11-14T22:13:20.123Z"`},
		{reading.DateTimeMicroseconds, "e8fe6f80 00001000", `"2023-11-14T22:13:20.000001Z"`},
		{reading.DateTimeNanoseconds, "e8fe6f80 80000004", `"2023-11-14T22:13:20.500000001Z"`},
		{reading.DateTimeNanoseconds, "00000001 00000000", `"2036-02-07T06:28:17Z"`},
		{reading.IPv4Address, "c0000201", `"192.0.2.1"`},
		{reading.IPv6Address, "20010db8000000000000000000000001", `"2001:db8::1"`},

		// Reduced size.
		{reading.Unsigned64, "ffffff", "16777215"},
		{reading.Signed64, "fffdf3", "-525"},
		{reading.Signed32, "7f", "127"},
		{reading.Float64, "3dcccccd", "0.1"},

		// Lengths that do not fit.
		{reading.Unsigned8, "0102", `"0102"`},
		{reading.Float32, "0102", `"0102"`},
		{reading.Float64, "010203040506", `"010203040506"`},
		{reading.DateTimeSeconds, "0102", `"0102"`},
		{reading.Boolean, "", `""`},
	} {
		tested[c.typ] = true
		e := reading.Element{Type: c.typ}
		got := e.AppendJSON([]byte(" "), unhex(c.field))
		if string(got) != " "+c.want || !json.Valid(got) {
			t.Errorf("%s %s: got %s, want %s", c.typ, c.field, got, c.want)
		}
		bits := 64
		if !c.typ.Integer() && len(unhex(c.field)) == 4 {
			bits = 32
		}
		want, err := strconv.ParseFloat(c.want, bits)
		if x, ok := e.Number(unhex(c.field)); ok != (err == nil && c.typ != reading.Unsigned256) || ok && x != want {
			t.Errorf("%s %s: Number is %v, %t; want %s", c.typ, c.field, x, ok, c.want)
		}
	}
	names := map[string]bool{"": true}
	for _, typ := range reading.Types() {
		if !tested[typ] || names[typ.String()] {
			t.Errorf("type %d (%s) has no case, or no name of its own", typ, typ)
		}
		names[typ.String()] = true
	}
}

func TestConversionsAreTheDecimalsThatPeopleType(t *testing.T) {
	for _, c := range []struct {
		scale, offset float64
		// The value is (x*times + plus) / 10^digits.
		times, plus, digits int
	}{
		{0.01, 0, 1, 0, 2}, {0.01, -39.7, 1, -3970, 2}, {0.0625, 0, 625, 0, 4}, {-0.1, 0, -1, 0, 1},
		{0, -273.15, 100, -27315, 2}, {0.0367, -2.0468, 367, -20468, 4}, {1000, 0, 1000, 0, 0},
	} {
		e := reading.Element{Type: reading.Signed16, Scale: c.scale, Offset: c.offset}
		for x := -5000; x <= 5000; x++ {
			field := []byte{byte(x >> 8), byte(x)}
			want, _ := strconv.ParseFloat(fmt.Sprintf("%de-%d", x*c.times+c.plus, c.digits), 64)
			got, _ := e.Number(field)
			if text := string(e.AppendJSON(nil, field)); got != want || text != strconv.FormatFloat(want, 'f', -1, 64) {
				t.Fatalf("%d*%v%+v: got %v, printed as %s; want %v", x, c.scale, c.offset, got, text, want)
			}
			if back, err := e.AppendNumber(nil, want, 2); err != nil || !bytes.Equal(back, field) {
				t.Fatalf("%v is written as %x, %v; want %x", want, back, err, field)
			}
		}
	}
}

func TestScaleThatIsNoDecimal(t *testing.T) {
	if got, _ := (reading.Element{Type: reading.Unsigned8, Scale: 1.0 / 3}).Number([]byte{1}); got != 1.0/3 {
		t.Errorf("got %v, want a third", got)
	}
}

func TestAppendNumberLimits(t *testing.T) {
	const refused = ""
	for _, c := range []struct {
		typ    reading.Type
		length int
		value  float64
		want   string
	}{
		{reading.Unsigned8, 1, 255.4, "ff"},
		{reading.Unsigned8, 1, 255.5, refused},
		{reading.Unsigned8, 1, -0.4, "00"},
		{reading.Unsigned8, 1, -1, refused},
		{reading.Signed16, 2, -32768, "8000"},
		{reading.Signed16, 2, -32769, refused},
		{reading.Signed16, 2, 32767, "7fff"},
		{reading.Signed16, 2, 32768, refused},
		{reading.Signed32, 3, -2, "fffffe"},
		{reading.Signed32, 1, 128, refused},
		{reading.Unsigned32, 4, 1<<32 - 1, "ffffffff"},
		{reading.Unsigned64, 8, 1<<64 - 2048, "fffffffffffff800"},
		{reading.Unsigned64, 8, 1 << 64, refused},
		{reading.Signed64, 8, -(1 << 63), "8000000000000000"},
		{reading.Signed64, 8, 1 << 63, refused},
		{reading.Signed64, 8, math.NaN(), refused},
		{reading.Float32, 4, math.MaxFloat32, "7f7fffff"},
		{reading.Float32, 4, 1e39, refused},
		{reading.Float64, 4, 21.5, "41ac0000"},
		{reading.Float64, 8, 0.1, "3fb999999999999a"},
		{reading.Float64, 8, math.Inf(1), refused},
		{reading.Float64, 8, math.NaN(), refused},
		{reading.Unsigned16, 3, 1, refused},
		{reading.Unsigned16, 0, 0, refused},
		{reading.String, 4, 1, refused},
	} {
		got, err := reading.Element{Name: "level", Type: c.typ}.AppendNumber([]byte{1}, c.value, c.length)
		if !bytes.Equal(got, unhex("01"+c.want)) || (err != nil) != (c.want == refused) || err != nil && !strings.Contains(err.Error(), "level") {
			t.Errorf("%v as %s in %d bytes: got %x, %v; want %q", c.value, c.typ, c.length, got[1:], err, c.want)
		}
	}
}
