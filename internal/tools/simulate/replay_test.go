package simulate

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

func TestReplaySendsEachFileAsItIs(t *testing.T) {
	t.Parallel()
	template, data := NewMeter(1, tinyipfix.Bare, 1).Next(3)
	want := [][][]byte{{data, template, data[:7], data}, {template}}
	var paths []string
	for _, messages := range want {
		text := ""
		for _, m := range messages {
			text += fmt.Sprintf("%x\n", m)
		}
		paths = append(paths, writeFile(t, text))
	}
	s, err := Replay(paths, 0)
	if err != nil {
		t.Fatal(err)
	}
	if got, counts := receive(t, s); fmt.Sprint(got) != fmt.Sprint(want) || counts.Readings != 6 {
		t.Errorf("%v: %x", counts, got)
	}
	if _, err := Replay(paths, 2); err == nil {
		t.Error("a speed was accepted for files without times")
	}
}

func TestReplayKeepsTheSendersAndTimesOfAPcap(t *testing.T) {
	t.Parallel()
	template, data := NewMeter(1, tinyipfix.Standard, 1).Next(1)
	const rawIP = 101
	file, _ := binary.Append(nil, binary.BigEndian, []uint32{0xa1b2c3d4, 2<<16 | 4, 0, 0, 65535, rawIP})
	for i, payload := range [][]byte{template, template, data, data} {
		size := uint32(28 + len(payload))
		file, _ = binary.Append(file, binary.BigEndian, []uint32{
			uint32(1700000000 + 10*i), 0, size, size,
			0x4500<<16 | size, 0, 0x4011 << 16, 0x7f000001, 0x7f000001,
			uint32(5000+i%2)<<16 | 4739, (size - 20) << 16,
		})
		file = append(file, payload...)
	}
	path := writeFile(t, string(file))
	s, err := Replay([]string{path}, 0)
	if err != nil {
		t.Fatal(err)
	}
	if got, _ := receive(t, s); fmt.Sprint(got) != fmt.Sprint([][][]byte{{template, data}, {template, data}}) {
		t.Errorf("%x", got)
	}
	s, err = Replay([]string{path}, 10)
	if err != nil {
		t.Fatal(err)
	}
	if got := dataTimes(s); !slices.Equal(got, []time.Duration{2 * time.Second, 3 * time.Second}) {
		t.Error(got)
	}
}

func TestReplayCountsTheReadingsOfFirmwareCaptures(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"contiki-sky", "esp32-concentrator", "esp-arduino", "uclouvain-aggr"} {
		s, err := Replay([]string{testenv.Shared(t, "captures", name, "messages.hex")}, 0)
		if err != nil {
			t.Fatal(err)
		}
		expected, err := os.ReadFile(testenv.Shared(t, "captures", name, "expected.jsonl"))
		if err != nil {
			t.Fatal(err)
		}
		if _, counts := receive(t, s); counts.Readings != int64(bytes.Count(expected, []byte("\n"))) {
			t.Errorf("%s: %v", name, counts)
		}
	}
}
