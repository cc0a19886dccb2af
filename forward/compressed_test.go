package forward

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// tickingClock moves on by a second each time it is read.
type tickingClock struct {
	storedTimes
	unix int64
}

func (c *tickingClock) Now() (time.Time, bool) {
	c.unix++
	return time.Unix(c.unix, 0), true
}

func stampedReading(t *testing.T, fields ...reading.Field) reading.Reading {
	t.Helper()
	layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, fields)
	if err != nil {
		t.Fatal(err)
	}
	return reading.Reading{Meter: 7, Time: reading.Time{Unix: 1800000000}, Layout: layout, Value: make([]byte, layout.Size())}
}

func TestCompressedOutputIsNeverAmbiguous(t *testing.T) {
	t.Parallel()
	sizes := []uint8{0, 1, 2, 4}
	for form := range 16 {
		o := CompressedOptions{ExportTimeSize: sizes[form>>2], SequenceSize: sizes[form&3]}
		random, clock := rand.New(rand.NewPCG(8272, uint64(form))), &tickingClock{unix: 1800000000}
		var sent, got []byte
		var messages, records uint32
		known := tinyipfix.Unknown
		e := newCompressedEncoder(o, aggregate.PackerOptions{Size: 1000, TemplateEvery: 1, Ordered: true}, clock, func(p aggregate.Packet) {
			messages, records = messages+1, records+uint32(p.Records)
			d, err := tinyipfix.Detect(p.Bytes, known)
			if err != nil || (d == tinyipfix.Compressed) != (p.Records == 0) {
				t.Fatalf("%x is taken for %s, %v", p.Bytes, d, err)
			}
			known = tinyipfix.Compressed
			m, _ := known.Parse(p.Bytes)
			h, want := m.Header.Compressed, map[uint8]uint32{1: messages & 0xff, 2: messages, 4: records}[o.SequenceSize]
			if p.Bytes[0] != byte(0x80+form) || h.Sequence != want || o.ExportTimeSize == 4 && int64(h.ExportTime) != clock.unix {
				t.Fatalf("message %d, at record %d, has the header %+v", messages, records, h)
			}
			sets, _ := m.Sets(known)
			for set, ok := sets.Next(); ok && p.Records > 0; set, ok = sets.Next() {
				got = append(got, set.Body...)
			}
		})
		readings := make([]reading.Reading, 100)
		for i := range readings {
			fields := make([]reading.Field, 1+random.IntN(6))
			for j := range fields {
				key := reading.Key{Enterprise: reading.Enterprise(random.Uint32() * random.Uint32N(2)), ID: reading.ElementID(1 + random.IntN(300))}
				fields[j] = reading.Field{Key: key, Length: uint16(1 + random.IntN(8))}
			}
			readings[i] = stampedReading(t, fields...)
		}
		for i := range 5000 {
			r := readings[random.IntN(len(readings))]
			for j := range r.Value {
				r.Value[j] = byte(random.Uint32())
			}
			if err := e.Add(r); err != nil {
				t.Fatal(err)
			}
			sent = r.AppendRecord(sent)
			if i == 4000 {
				e.Flush()
				e.Restart()
				messages, records, known = 0, 0, tinyipfix.Unknown
			}
		}
		e.Flush()
		if !bytes.Equal(got, sent) {
			t.Errorf("%+v: the records differ", o)
		}
	}
}

func TestCompressedLimit(t *testing.T) {
	t.Parallel()
	longest := 0
	e := newCompressedEncoder(CompressedOptions{SequenceSize: 1}, aggregate.PackerOptions{Size: 102}, storedTimes{},
		func(p aggregate.Packet) { longest = max(longest, len(p.Bytes)) })
	small := reading.Field{Key: reading.Key{Enterprise: reading.DefaultEnterprise, ID: 100}, Length: 1}
	for _, c := range []struct {
		fields  []reading.Field
		longest int
		err     error
	}{
		{[]reading.Field{{Key: small.Key, Length: 242}}, 255, nil},
		{[]reading.Field{{Key: small.Key, Length: 243}}, 0, aggregate.ErrTooLarge},
		{slices.Repeat([]reading.Field{small}, 30), 255, nil},
		{append(slices.Repeat([]reading.Field{small}, 30), reading.Field{Key: reading.Key{ID: 4}, Length: 1}), 0, aggregate.ErrTooLarge},
	} {
		longest = 0
		err := e.Add(stampedReading(t, c.fields...))
		e.Flush()
		if longest != c.longest || !errors.Is(err, c.err) {
			t.Errorf("%d fields: %d bytes, %v", len(c.fields), longest, err)
		}
	}
}

func TestCompressedEncoderDoesNotAllocate(t *testing.T) {
	records := 0
	e := newCompressedEncoder(CompressedOptions{ExportTimeSize: 4, SequenceSize: 4}, aggregate.PackerOptions{Size: 102}, storedTimes{},
		func(p aggregate.Packet) { records += p.Records })
	r := stampedReading(t, reading.Field{Key: reading.Key{ID: 2}, Length: 2})
	allocs := testing.AllocsPerRun(9, func() {
		for range 100 {
			_ = e.Add(r) // The count of records would show an error.
		}
		e.Flush()
	})
	if allocs != 0 || records != 1000 {
		t.Errorf("%v allocations for a tenth of %d records", allocs, records)
	}
}
