package simulate

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/tinyipfix"
)

func TestSyntheticMetersFollowTheirFirmware(t *testing.T) {
	t.Parallel()
	mixed, _ := ParseDialects("mixed")
	for _, records := range []int{1, 7, MaxRecords} {
		count := 300*records - records/2 // Wraps 8 bits, and ends on a short message.
		meters, counts := receive(t, synthetic(t, SyntheticOptions{Meters: 4, Count: count, Records: records, Dialects: mixed}))
		if len(meters) != 4 || counts.Readings != int64(4*count) {
			t.Fatal(counts)
		}
		for i, datagrams := range meters {
			dialect, messages := decode(t, datagrams, RecordSize)
			if dialect != mixed[i] {
				t.Fatalf("meter %d speaks %s", i+1, dialect)
			}
			data, readings, last := 0, 0, 0.0
			for n, m := range messages {
				want := map[tinyipfix.Dialect]int{
					tinyipfix.Standard: readings, tinyipfix.Bare: data + 1, tinyipfix.ESP32: n, tinyipfix.Arduino: data,
				}[dialect]
				if m.records != nil {
					data++
				} else if dialect == tinyipfix.Bare {
					want = 0xff
				}
				if !m.header.WideSequence {
					want %= 256
				}
				if int(m.header.Sequence) != want {
					t.Fatalf("%s message %d has sequence number %d, want %d", dialect, n, m.header.Sequence, want)
				}
				for _, record := range m.records {
					readings++
					celsius, _ := Elements()[0].Number(record[:2])
					meter, number := binary.BigEndian.Uint32(record[4:]), binary.BigEndian.Uint32(record[8:])
					if int(meter) != i+1 || int(number) != readings || celsius < 10 || celsius > 30 || readings > 1 && math.Abs(celsius-last) > 0.1 {
						t.Fatalf("%s reading %d is %x", dialect, readings, record)
					}
					last = celsius
				}
			}
			if readings != count || len(messages)-data != 15 {
				t.Errorf("%s sent %d readings and %d templates", dialect, readings, len(messages)-data)
			}
		}
	}
}

func TestCompressedMeters(t *testing.T) {
	t.Parallel()
	for _, d := range []tinyipfix.Dialect{tinyipfix.Compressed, tinyipfix.Vermont} {
		o := SyntheticOptions{Meters: 1, Count: 300 * maxCompressedRecords, Records: maxCompressedRecords, Dialects: Dialects{d}}
		var counter recordCounter
		messages, readings := 0, 0
		for datagram := range synthetic(t, o).Datagrams {
			messages, readings = messages+1, readings+counter.count(datagram.Data)
			m, err := d.Parse(datagram.Data)
			want := tinyipfix.CompressedHeader{}
			if d == tinyipfix.Compressed {
				want = tinyipfix.CompressedHeader{SequenceSize: 1, Sequence: uint32(messages % 256)}
			}
			if err != nil || m.Header.Compressed != want || counter.dialect != d {
				t.Fatalf("%s message %d is %x: %v", d, messages, datagram.Data, err)
			}
		}
		o.Records++
		if _, err := Synthetic(o); err == nil || readings != o.Count {
			t.Errorf("%s: %d readings; %v for a message that is too long", d, readings, err)
		}
	}
}

func TestSeedDecidesTheValues(t *testing.T) {
	t.Parallel()
	first := func(seed uint64) []byte {
		_, data := NewMeter(1, tinyipfix.Standard, seed).Next(5)
		return data
	}
	if a := first(1); !bytes.Equal(a, first(1)) || bytes.Equal(a, first(2)) {
		t.Error("the values do not follow the seed")
	}
}

func dataTimes(s Script) (times []time.Duration) {
	for d := range s.Datagrams {
		if d.Readings > 0 {
			times = append(times, d.At)
		}
	}
	return times
}

func TestMetersAreSpreadOverTheInterval(t *testing.T) {
	t.Parallel()
	got := dataTimes(synthetic(t, SyntheticOptions{Meters: 2, Count: 2, Interval: 2 * time.Second}))
	if !slices.Equal(got, []time.Duration{0, time.Second, 2 * time.Second, 3 * time.Second}) {
		t.Error(got)
	}
}
