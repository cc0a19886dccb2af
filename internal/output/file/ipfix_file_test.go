package file

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/ipfix"
)

// checkpointedBatches returns batches of the given sizes, and where each ends.
func checkpointedBatches(sizes ...int) (file []byte, ends []int64) {
	for i, size := range sizes {
		batch := bytes.Repeat([]byte{byte(i + 1)}, size+ipfix.CheckpointSize)
		c := checkpoint{stream: 1, run: 2, offset: buffer.Offset(i), start: int64(len(file)), end: int64(len(file) + len(batch))}
		c.put(batch, 0)
		file, ends = append(file, batch...), append(ends, c.end)
	}
	return file, ends
}

func TestACutFileFallsBackToItsLastWholeBatch(t *testing.T) {
	t.Parallel()
	// The last batch is longer than what is searched at a time.
	file, ends := checkpointedBatches(30, 100, 33000)
	for size := range int64(len(file)) + 1 {
		if size > 300 && size < 32900 {
			continue
		}
		var want int64
		for _, end := range ends {
			if end <= size {
				want = end
			}
		}
		if c, err := lastCheckpoint(bytes.NewReader(file), size); err != nil || c.end != want {
			t.Fatalf("cut at %d: got %+v, %v; want the end at %d", size, c, err, want)
		}
	}
}

func TestRecoveryOfUnfinishedFiles(t *testing.T) {
	t.Parallel()
	_, ends := checkpointedBatches(100, 100, 100)
	for name, c := range map[string]struct {
		damage func(file []byte) []byte
		size   int64
	}{
		"whole":                       {func(f []byte) []byte { return f }, ends[2]},
		"zeros at the end":            {func(f []byte) []byte { return append(f, make([]byte, 4096)...) }, ends[2]},
		"a hole in the last batch":    {func(f []byte) []byte { clear(f[ends[1]:][:10]); return f }, ends[1]},
		"damage to an earlier batch":  {func(f []byte) []byte { f[5]++; return f }, ends[2]},
		"nothing was ever made whole": {func(f []byte) []byte { return f[:50] }, 0},
	} {
		s := newSeries(filepath.Join(t.TempDir(), "r.ipfix"), 0)
		file, _ := checkpointedBatches(100, 100, 100)
		if err := os.WriteFile(s.path(9)+unfinished, c.damage(file), 0o600); err != nil {
			t.Fatal(err)
		}
		number, last, err := s.recover()
		kept, _ := os.ReadFile(s.path(9)) // An empty one is removed.
		left, _ := s.numbers(unfinished)
		if err != nil || last.end != c.size || int64(len(kept)) != c.size || len(left) > 0 || (number == 9) != (c.size > 0) {
			t.Errorf("%s: file %d has %d bytes and %+v, want %d; %v are unfinished: %v", name, number, len(kept), last, c.size, left, err)
		}
	}
}
