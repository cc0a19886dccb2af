package serial

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/tinyipfix/concentrator/tinyipfix"
)

// lineMessage has the form of an ESP32's, with one record of lineRecord bytes.
func lineMessage(number byte) []byte {
	return append([]byte{0, 5 + lineRecord, number, 129, 2 + lineRecord, 0, 1}, fmt.Sprintf("2020-07-22-08-%03d", number)...)
}

const lineRecord = 19

func classifyLine(message []byte) Confidence {
	switch m, err := tinyipfix.Parse(message); {
	case err != nil:
	case m.Header.Lookup == tinyipfix.LookupData:
		return Plausible
	case len(m.Body) == 2+lineRecord && m.Body[0] == 129:
		return Valid
	}
	return Invalid
}

// scanAll feeds bursts, in pieces of some size, with silence after each burst.
func scanAll(t *testing.T, piece int, bursts ...[]byte) (messages [][]byte) {
	t.Helper()
	skipped := 0
	s := &scanner{
		classify: classifyLine,
		skip:     func(byte, bool) { skipped++ },
		deliver:  func(m []byte) { messages = append(messages, bytes.Clone(m)) },
	}
	for _, burst := range bursts {
		for part := range slices.Chunk(burst, piece) {
			s.feed(part)
			if len(s.pending) > (lookAhead+2)*tinyipfix.MaxMessageSize+len(prefix{})+tinyipfix.MinHeaderSize {
				t.Fatalf("%d bytes are pending", len(s.pending))
			}
		}
		s.flush()
	}
	if fed := len(slices.Concat(bursts...)); skipped+len(slices.Concat(messages...)) != fed {
		t.Fatalf("of %d bytes, %d are skipped and %x delivered", fed, skipped, messages)
	}
	return messages
}

func TestScannerAcceptsNoMessageThatLostOrGainedBytes(t *testing.T) {
	good, hit := [][]byte{lineMessage(1), lineMessage(2), lineMessage(4), lineMessage(5)}, lineMessage(3)
	before, after := slices.Concat(good[:2]...), slices.Concat(good[2:]...)
	check := func(bursts ...[]byte) {
		t.Helper()
		got := scanAll(t, 1, bursts...)
		// The message before the fault may go with it.
		if !slices.EqualFunc(got, good, bytes.Equal) && !slices.EqualFunc(got, slices.Delete(slices.Clone(good), 1, 2), bytes.Equal) {
			t.Fatalf("%x became %x", bursts, got)
		}
	}
	for from := range len(hit) {
		for to := from + 1; to <= len(hit); to++ {
			if from == 0 && to == len(hit) {
				continue
			}
			check(slices.Concat(before, hit[:from], hit[to:], after))
			check(slices.Concat(before, hit[:from], hit[to:]), after)
			if from > 0 {
				check(slices.Concat(before, hit[:from], bytes.Repeat([]byte{0xff}, to-from), hit[from:], after))
			}
		}
	}
}

func TestScannerNeedsSilenceOrAKnownStartForDataWithoutSets(t *testing.T) {
	a, b, long := []byte{8, 7, 1, 1, 1, 1, 1}, []byte{8, 7, 2, 1, 1, 1, 1}, []byte{8, 11, 3, 1, 1, 1, 1, 1, 1, 1, 1}
	noise := []byte{0xff, 0}
	got := scanAll(t, 3, slices.Concat(noise, a), slices.Concat(a, long, b), slices.Concat(noise, b))
	if want := [][]byte{a, long, b, b}; !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestScannerSeesAMessageThatFillsTheGapInAnother(t *testing.T) {
	short := []byte{8, 7, 1, 1, 1, 1, 1}
	got := scanAll(t, 1, short, slices.Concat(lineMessage(1)[:5+lineRecord-len(short)], short))
	if want := [][]byte{short, short}; !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func FuzzSerialFraming(f *testing.F) {
	f.Add(slices.Concat(lineMessage(1), lineMessage(2)[:9], lineMessage(3)), uint16(30))
	f.Add([]byte{0x04, 0x0b, 0, 2, 8, 128, 1, 0, 1, 0, 4, 0x08, 0x09, 0, 128, 6, 1, 2, 3, 4}, uint16(0))
	f.Fuzz(func(t *testing.T, line []byte, silence uint16) {
		at := min(int(silence), len(line))
		// Whatever came before, a message between two silences is read.
		bursts := [][]byte{line[:at], line[at:], lineMessage(9)}
		joined, single := scanAll(t, len(line)+1, bursts...), scanAll(t, 1, bursts...)
		if !slices.EqualFunc(joined, single, bytes.Equal) {
			t.Fatalf("joined: %x; byte by byte: %x", joined, single)
		}
		if len(joined) == 0 || !bytes.Equal(joined[len(joined)-1], lineMessage(9)) {
			t.Fatalf("the last message is missing from %x", joined)
		}
		for _, message := range joined {
			if classifyLine(message) == Invalid ||
				!slices.ContainsFunc(bursts, func(b []byte) bool { return bytes.Contains(b, message) }) {
				t.Fatalf("it made up %x", message)
			}
		}
	})
}

func TestXBeeDetectorNeedsAWholeFrameWithItsChecksum(t *testing.T) {
	frames := func(line []byte) (count int) {
		var d xbeeDetector
		for _, b := range line {
			if d.feed(b) {
				count++
			}
		}
		return count
	}
	// This is a packet from address 0x5001, with one byte of data.
	frame := []byte{0x7e, 0x00, 0x06, 0x81, 0x50, 0x01, 0x28, 0x00, 0x01, 0x04}
	if got := frames(slices.Concat([]byte{0x7e}, frame, frame)); got != 2 {
		t.Errorf("found %d frames, want 2", got)
	}
	for i := range frame {
		changed := slices.Clone(frame)
		changed[i] ^= 1
		if frames(changed) != 0 {
			t.Errorf("%x is taken for a frame", changed)
		}
	}
}
