// Package inspect implements the commands that work on a buffer file while no node has it
// open.
package inspect

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/local/clock"
)

// File is a buffer that has been checked from end to end.
type File struct {
	path     string
	ring     *buffer.Ring
	findings buffer.Findings
	now      clock.Snapshot
	progress *progress
}

// Open reads and checks the whole file. It writes progress to stderr if that takes long.
func Open(path string, stderr io.Writer) (*File, error) {
	f := &File{path: path, now: clock.New(clock.Auto, clock.ThisMachine()).Read(), progress: newProgress(stderr, "checking")}
	var err error
	f.ring, f.findings, err = buffer.Examine(path, f.progress.bytes)
	switch {
	case errors.Is(err, buffer.ErrLocked):
		return nil, fmt.Errorf("%s is in use, most likely by a running node; stop that first, or ask it with 'concentrator status'", path)
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("there is no buffer at %s; a node makes it when it first runs", path)
	case err != nil:
		return nil, err
	}
	return f, nil
}

// Close releases the file, so that a node can open it.
func (f *File) Close() error { return f.ring.Close() }

// Verdict returns an error if the file is damaged.
func (f *File) Verdict() error {
	if f.findings.Damage == nil {
		return nil
	}
	return fmt.Errorf("%s is damaged; a node repairs it when it runs, "+
		"and 'concentrator buffer salvage' saves what is readable into a new file", f.path)
}

// tally counts readings, and the times that they span.
type tally struct {
	count          uint64
	oldest, newest uint32
}

func (t *tally) add(unix uint32) {
	t.count++
	if unix != 0 && (t.oldest == 0 || unix < t.oldest) {
		t.oldest = unix
	}
	t.newest = max(t.newest, unix)
}

func (t tally) String() string {
	if t.oldest == 0 {
		return strconv.FormatUint(t.count, 10)
	}
	return fmt.Sprintf("%d, from %s to %s", t.count, formatTime(t.oldest), formatTime(t.newest))
}

func formatTime(unix uint32) string {
	if unix == 0 {
		return "an unknown time"
	}
	return time.Unix(int64(unix), 0).UTC().Format(time.RFC3339)
}

// Info writes what the file holds.
func (f *File) Info(out io.Writer) error {
	var waiting, delivered tally
	f.progress.doing = "counting"
	err := f.ring.Readings(func(e buffer.Entry, waits bool) bool {
		switch {
		case e.Housekeeping:
		case waits:
			waiting.add(f.now.Correct(e.Time))
		default:
			delivered.add(f.now.Correct(e.Time))
		}
		f.progress.readings(waiting.count + delivered.count)
		return true
	})
	if err != nil {
		return err
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "file\t%s\nsize\t%s\nformat\t%d\n", f.path, f.ring.Stats().FileSize, f.findings.Format)
	if f.findings.Identity != 0 {
		fmt.Fprintf(w, "identity\t%016x\n", f.findings.Identity)
	}
	fmt.Fprintf(w, "waiting\t%s\ndelivered\t%s\n", waiting, delivered)
	for _, c := range f.ring.Cursors() {
		s := c.Stats()
		fmt.Fprintf(w, "cursor\t%q at offset %d: %d waiting", c.Name(), s.Confirmed, s.Backlog)
		if oldest, ok := c.Oldest(); ok {
			fmt.Fprintf(w, " since %s", formatTime(f.now.Correct(oldest)))
		}
		if s.Damaged > 0 {
			fmt.Fprintf(w, ", %d lost", s.Damaged)
		}
		fmt.Fprintln(w)
	}
	state := "sound"
	if f.findings.Damage != nil {
		state = f.findings.Damage.Message
	}
	fmt.Fprintf(w, "state\t%s\n", state)
	return w.Flush()
}

// Salvage writes what is readable to a new file.
func (f *File) Salvage(out io.Writer, to string) error {
	if _, err := os.Lstat(to); err == nil {
		return fmt.Errorf("%s exists already; name a new file with --output", to)
	}
	if err := f.Info(out); err != nil {
		return err
	}
	if err := f.saveAs(to); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "\nWhat is readable and not delivered is saved in %s. To use it, move it to %s.\n", to, f.path)
	return err
}

// Compact replaces the file with one that has no free pages or delivered readings.
func (f *File) Compact(out io.Writer) error {
	if err := f.Verdict(); err != nil {
		return err
	}
	before := f.ring.Stats().FileSize
	if err := f.saveAs(f.path); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "%s had %s and now has %s\n", f.path, before, f.ring.Stats().FileSize)
	return err
}

func (f *File) saveAs(path string) error {
	f.progress.doing = "copying"
	if err := f.ring.SaveAs(path); err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	return nil
}
