package buffer

import (
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"testing"
)

// The files are what a node of each format left behind; docs/internals/buffer.md says how to
// make the next. A big-endian machine converts them.
func TestEveryFormatOpensWhole(t *testing.T) {
	for version := 1; version <= formatVersion; version++ {
		packed, err := os.Open(fmt.Sprintf("testdata/format-%d.db.gz", version))
		check(t, err)
		unpacked, err := gzip.NewReader(packed)
		check(t, err)
		file, err := io.ReadAll(unpacked)
		check(t, err)
		check(t, packed.Close())
		r, err := Open(writeSample(t, t.TempDir(), file), sampleOptions)
		check(t, err)
		if len(r.Cursors()) != 2 || r.Stats().Repairs != 0 {
			t.Fatalf("format %d has %d cursors and %+v", version, len(r.Cursors()), r.Stats())
		}
		for _, c := range r.Cursors() {
			if drain(t, c); c.Stats().Delivered != 1010 || c.Stats().Damaged != 0 {
				t.Errorf("format %d: cursor %s has %+v", version, c.Name(), c.Stats())
			}
		}
		for table, holds := range map[Table]string{'c': "children", 'd': "names", 'h': "held data", 'm': "templates", 'w': "windows"} {
			entries := 0
			r.Stage(func(b *Batch) { check(t, b.Each(table, func(_, _ []byte) { entries++ })) })
			if entries == 0 {
				t.Errorf("format %d has no %s", version, holds)
			}
		}
		check(t, r.Commit(nil))
		check(t, r.Close())
	}
}
