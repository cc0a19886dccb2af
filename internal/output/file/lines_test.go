package file

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/output/sink"
	"github.com/tinyipfix/concentrator/reading"
)

// fileFixture drives a file sink by hand, so that it can stop at any point.
type fileFixture struct {
	env  sink.Env
	t    *testing.T
	path string
	sink sink.Sink
}

func newFileFixture(t *testing.T, content string) *fileFixture {
	dir := t.TempDir()
	r := &fileFixture{t: t, path: filepath.Join(dir, "out.jsonl")}
	ring, err := buffer.Open(filepath.Join(dir, "buffer.db"), buffer.Options{MaxSize: buffer.MiB})
	r.check(err)
	t.Cleanup(func() { r.check(ring.Close()) })
	cursor, err := ring.Cursor("file")
	r.check(err)
	r.env = sink.Env{Cursor: cursor, Confirm: cursor.Confirm}
	r.env.JSON = jsonl.Options{Catalogue: reading.NewCatalogue(), Enterprise: reading.DefaultEnterprise}
	r.check(os.WriteFile(r.path, []byte(content), 0o600))
	r.reopen()
	return r
}

func (r *fileFixture) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *fileFixture) reopen() {
	var err error
	r.sink, err = openLines(r.t.Context(), r.path, r.env)
	r.check(err)
	r.t.Cleanup(r.sink.Close)
}

// write flushes a reading of each meter, and returns the note without storing it.
func (r *fileFixture) write(meters ...int) []byte {
	layout, err := reading.NewLayout(reading.Stamp{Time: true}, nil)
	r.check(err)
	for _, m := range meters {
		_, err := r.sink.Put(buffer.Entry{Reading: reading.Reading{Meter: reading.MeterID(m), Layout: layout}})
		r.check(err)
	}
	note, err := r.sink.Flush()
	r.check(err)
	return note
}

func (r *fileFixture) deliver(meters ...int) { r.check(r.env.Confirm(0, r.write(meters...))) }

func (r *fileFixture) want(suffix, want string) {
	r.t.Helper()
	got, err := os.ReadFile(r.path + suffix)
	r.check(err)
	if string(got) != want {
		r.t.Fatalf("got\n%s\nwant\n%s", got, want)
	}
}

func linesOf(meters ...int) string {
	var text strings.Builder
	for _, m := range meters {
		fmt.Fprintf(&text, `{"time":null,"meter":%d,"values":{}}`+"\n", m)
	}
	return text.String()
}

func TestFileResumesAfterACrash(t *testing.T) {
	t.Parallel()
	line := len(linesOf(1))
	for _, kept := range []int{0, 1, line - 1, line, line + 9, 2 * line} {
		r := newFileFixture(t, linesOf(1))
		r.write(2, 3)
		r.check(os.Truncate(r.path, int64(line+kept)))
		r.reopen()
		r.deliver(2)
		r.deliver(3, 4)
		r.reopen()
		r.deliver(1, 4) // New readings may look like old ones.
		r.want("", linesOf(1, 2, 3, 4, 1, 4))
	}
}

func TestFileWithForeignText(t *testing.T) {
	t.Parallel()
	r := newFileFixture(t, "no newline")
	r.deliver(1)
	r.want("", "no newline\n"+linesOf(1))
}

func TestFileRotation(t *testing.T) {
	t.Parallel()
	for name, rotate := range map[string]func(string) error{
		"rename":   func(path string) error { return os.Rename(path, path+".1") },
		"truncate": func(path string) error { return os.Truncate(path, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newFileFixture(t, "")
			r.deliver(1)
			r.check(rotate(r.path))
			r.write(2, 3)
			r.want("", linesOf(2, 3))
			r.reopen() // A crash, with the new file already longer than the old.
			r.deliver(2, 3, 4)
			r.want("", linesOf(2, 3, 4))
			if name == "rename" {
				r.want(".1", linesOf(1))
			}
		})
	}
}
