package tinyipfix_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

var fieldSizes = []uint8{0, 1, 2, 4}

func TestCompressedHeaderForms(t *testing.T) {
	times := []string{"", "04", "0304", "01020304"}
	littleEndianTimes := []string{"", "04", "0403", "04030201"}
	sequences := []string{"", "0d", "0c0d", "0a0b0c0d"}
	templates := contents{templates: []tinyipfix.Template{{ID: 130, Fields: []reading.Field{field(0, 7, 2)}}}}
	data := contents{data: []tinyipfix.Set{{ID: 130, Body: unhex("1283")}}}
	for etc, timeSize := range fieldSizes {
		for snc, sequenceSize := range fieldSizes {
			h := tinyipfix.Header{Compressed: tinyipfix.CompressedHeader{
				ExportTimeSize: timeSize, ExportTime: uint32(reading.Uint(unhex(times[etc]))),
				SequenceSize: sequenceSize, Sequence: uint32(reading.Uint(unhex(sequences[snc]))),
			}}
			wire := func(rest string) []byte {
				return unhex(fmt.Sprintf("8%x %02x %s", etc<<2|snc, 2+len(unhex(rest)), rest))
			}
			draft, vermont := times[etc]+sequences[snc], sequences[snc]+littleEndianTimes[etc]
			checkRoundTrip(t, tinyipfix.Compressed, h, templates, wire(draft+"0208 8201 0007 0002"))
			checkRoundTrip(t, tinyipfix.Compressed, h, data, wire(draft+"8204 1283"))
			checkRoundTrip(t, tinyipfix.Vermont, h, templates, wire(vermont+"020c 8201 00000000 0007 0002"))
			checkRoundTrip(t, tinyipfix.Vermont, h, data, wire(vermont+"8204 1283"))
		}
	}
}

func TestCompressedRoundTrip(t *testing.T) {
	anyField := rapid.Custom(func(t *rapid.T) reading.Field {
		return field(
			reading.Enterprise(rapid.OneOf(rapid.Just[uint32](0), rapid.Uint32()).Draw(t, "enterprise")),
			reading.ElementID(rapid.Uint16Range(1, 0x7fff).Draw(t, "element")), rapid.Uint16Range(1, 8).Draw(t, "length"))
	})
	for _, d := range []tinyipfix.Dialect{tinyipfix.Compressed, tinyipfix.Vermont} {
		for form := range 16 {
			t.Run(fmt.Sprintf("%s/8%x", d, form), rapid.MakeCheck(func(t *rapid.T) {
				c := tinyipfix.CompressedHeader{ExportTimeSize: fieldSizes[form>>2], SequenceSize: fieldSizes[form&3]}
				c.ExportTime = rapid.Uint32Max(1<<(8*c.ExportTimeSize)-1).Draw(t, "time")
				c.Sequence = rapid.Uint32Max(1<<(8*c.SequenceSize)-1).Draw(t, "sequence")
				h := tinyipfix.Header{Compressed: c}
				var templates, data contents
				for _, id := range rapid.SliceOfN(rapid.IntRange(128, 255), 1, 3).Draw(t, "IDs") {
					template := tinyipfix.Template{ID: tinyipfix.SetID(id), Fields: rapid.SliceOfN(anyField, 1, 9).Draw(t, "fields")}
					size := recordSize(template) * rapid.IntRange(1, 79/recordSize(template)).Draw(t, "records")
					templates.templates = append(templates.templates, template)
					data.data = append(data.data, tinyipfix.Set{ID: template.ID, Body: rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "values")})
				}
				checkRoundTrip(t, d, h, data, nil)
				wire, err := tinyipfix.AppendTemplates(nil, d, h, templates.templates...)
				if err != nil {
					t.Fatal(err)
				}
				// Detection may give up, but it may not be wrong.
				if _, err := tinyipfix.Detect(wire, d); !errors.Is(err, tinyipfix.ErrAmbiguous) {
					checkRoundTrip(t, d, h, templates, wire)
				} else if back, err := decode(wire, d); err != nil || !slices.Equal(encode(d, back), wire) {
					t.Fatalf("% x decoded as %+v, %v", wire, back, err)
				}
			}))
		}
	}
}

func TestCompressedLimits(t *testing.T) {
	set := func(size int) tinyipfix.Set { return tinyipfix.Set{ID: 128, Body: make([]byte, size)} }
	checkRoundTrip(t, tinyipfix.Compressed, tinyipfix.Header{}, contents{data: []tinyipfix.Set{set(251)}}, append(unhex("80ff 80fd"), set(251).Body...))
	if wire, err := tinyipfix.AppendData(nil, tinyipfix.Compressed, tinyipfix.Header{}, set(252)); err == nil {
		t.Errorf("wrote %d bytes", len(wire))
	}
	odd := tinyipfix.Header{Compressed: tinyipfix.CompressedHeader{SequenceSize: 3}}
	if wire, err := tinyipfix.AppendData(nil, tinyipfix.Compressed, odd, set(1)); err == nil {
		t.Errorf("wrote % x", wire)
	}
}

var collisions = []struct {
	name, wire  string
	known, want tinyipfix.Dialect
	err         error
}{
	{name: "padding is not junk", wire: "800e 020c 8001 00080004 00000000", want: tinyipfix.Compressed},
	{name: "junk like an IANA field", wire: "800e 020c 8001 00070002 00080004", want: tinyipfix.Vermont},
	{name: "junk like a field too long to send", wire: "800e 020c 8001 deadbeef 00080004", want: tinyipfix.Vermont},
	{name: "junk like an enterprise field", wire: "800e 020c 8001 80010002 00080004", err: tinyipfix.ErrAmbiguous},
	{name: "the same from a known sender", wire: "800e 020c 8001 80010002 00080004", known: tinyipfix.Vermont, err: tinyipfix.ErrAmbiguous},
	{name: "a small enterprise number", wire: "800e 020c 8001 80010002 00000009", want: tinyipfix.Compressed},
	{name: "an unusable field", wire: "800e 020c 8001 8001ffff 00000009", want: tinyipfix.Compressed},
	{name: "a cut template", wire: "810b 01 0208 8002 00080004", err: tinyipfix.ErrTemplate},
	{name: "RFC 8272 with E1 and sequence number 2", wire: "800c 0202 0208 8001 00080004", want: tinyipfix.Standard},
	{name: "templates both ways", wire: "801a 0218 8004 00080004 80070002 020c8002 00070002 00080004", err: tinyipfix.ErrAmbiguous},
	{name: "Bare data or a template", wire: "880c 0502 0208 8001 00080004", err: tinyipfix.ErrAmbiguous},
	{name: "the same from a Bare sender", wire: "880c 0502 0208 8001 00080004", known: tinyipfix.Bare},
	{name: "the same with another time", wire: "880c 0503 0208 8001 00080004", want: tinyipfix.Compressed},
	{name: "Bare data like a broken template", wire: "880c 0502 0208 0001 00080004"},
	{name: "data or an ESP32 template", wire: "800b 8009 0207 8001 000804", err: tinyipfix.ErrAmbiguous},
	{name: "the same from a known sender of data", wire: "800b 8009 0207 8001 000804", known: tinyipfix.Compressed},
	{name: "data that is broken as TinyIPFIX", wire: "8409 01 8006 00000007"},
	{name: "data with a sequence number", wire: "8109 01 8006 00000007"},
	{name: "cut data", wire: "8109 01 8006 000000", known: tinyipfix.Compressed, err: tinyipfix.ErrLength},
}

func TestDetectAmongCollisions(t *testing.T) {
	for _, c := range collisions {
		if got, err := tinyipfix.Detect(unhex(c.wire), c.known); got != c.want || !errors.Is(err, c.err) {
			t.Errorf("%s: got %s, %v; want %s, %v", c.name, got, err, c.want, c.err)
		}
	}
}
