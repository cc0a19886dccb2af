package ingest

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
)

// sampleState has one meter on probation, whose template 128 is one 4-byte field.
func sampleState() SavedState {
	return SavedState{Identity: 7, meters: [][2][]byte{{[]byte("127.0.0.1:5000"), {1, 1, 0, 0, 0, 0, 0, 128, 0, 5, 0, 0, 1, 0, 4}}}}
}

func TestStateFileRefusesEveryFlippedBitAndEveryCut(t *testing.T) {
	data := sampleState().encode()
	if got, ok := parseState(data); !ok || !reflect.DeepEqual(got, sampleState()) {
		t.Fatalf("got %+v, %v", got, ok)
	}
	for i := range 8 * len(data) {
		flipped := bytes.Clone(data)
		flipped[i/8] ^= 1 << (i % 8)
		for _, damaged := range [][]byte{flipped, data[:i/8]} {
			if got, ok := parseState(damaged); ok || got.Identity != 0 || got.meters != nil {
				t.Fatalf("%x gives %+v", damaged, got)
			}
		}
	}
}

func TestStateFileKeepsEstablishedMetersWhenNotAllFit(t *testing.T) {
	var s SavedState
	for i := range 3000 {
		record := make([]byte, 200)
		record[0] = byte(1 + i/2999)
		s.meters = append(s.meters, [2][]byte{fmt.Appendf(nil, "127.0.0.1:%d", 1000+i), record})
	}
	s.sort()
	data := s.encode()
	if got, ok := parseState(data); !ok || len(data) > maxStateSize || string(got.meters[0][0]) != "127.0.0.1:3999" {
		t.Errorf("%d bytes give %d meters, %v", len(data), len(got.meters), ok)
	}
}

func TestStateFileWritesAreRateLimited(t *testing.T) {
	for urgent, most := range map[bool]int{false: 36, true: 65} {
		var r writeLimiter
		now, writes := time.Now(), 0
		for range 24 * 3600 {
			now = now.Add(time.Second)
			if r.allow(now, urgent) {
				writes++
			}
		}
		if writes < 24 || writes > most {
			t.Errorf("a day of changes, urgent %v, makes %d writes", urgent, writes)
		}
		now = now.Add(3 * time.Hour)
		if !r.allow(now, false) || !r.allow(now.Add(time.Second), false) {
			t.Error("a quiet spell does not end the long pauses")
		}
	}
}

func FuzzStateFile(f *testing.F) {
	sample := sampleState().encode()
	f.Add(sample[len(stateMagic) : len(sample)-crc32.Size])
	f.Add([]byte("identity\x00\x00\x00\x0b\x00\x00127.0.0.1:1\xff\xff\xff"))
	ring, err := buffer.Open(filepath.Join(f.TempDir(), "buffer.db"), buffer.Options{MaxSize: buffer.MiB})
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { _ = ring.Close() })
	f.Fuzz(func(t *testing.T, body []byte) {
		// The checksum is made right, or nothing would get past it.
		data := append([]byte(stateMagic), body[:min(len(body), maxStateSize/2)]...)
		s, ok := parseState(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)))
		if ok != (len(body) >= 8) {
			t.Fatalf("accepted: %v", ok)
		}
		if again, ok := parseState(s.encode()); !ok || !reflect.DeepEqual(again, s) {
			t.Fatalf("%+v comes back as %+v", s, again)
		}
		ring.Stage(func(b *buffer.Batch) {
			s.restore(b)
			c, err := collect.New(b, collect.Config{Limits: collect.Limits{Meters: 100, MetersPerAddress: 100, MeterBytes: buffer.MiB}})
			if err != nil {
				t.Fatal(err)
			}
			current := currentState(ring, b)
			current.sort()
			current.contradicts(s)
			for _, m := range s.meters {
				if sender, ok := collect.ParseSender(string(m[0])); ok {
					c.Forget(b, sender)
				}
			}
		})
	})
}
