package file

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tinyipfix/concentrator/internal/output/sink"
)

const (
	// streamChunk is PIPE_BUF, the most that a pipe takes in one piece even when it
	// has other writers.
	streamChunk = 4096
	// The kernel does not signal that a pipe is empty, so a writer checks at
	// intervals that grow from the first of these to the last.
	firstStreamPause = 50 * time.Microsecond
	lastStreamPause  = 250 * time.Millisecond
)

func noReaderError(name string) error {
	return fmt.Errorf("the pipe %s has no reader; start the program that reads it", name)
}

// openStreamFile opens for writing only, or the node would be the pipe's reader.
func openStreamFile(path string, mode fs.FileMode) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
	if errors.Is(err, unix.ENXIO) && mode&fs.ModeNamedPipe != 0 {
		return nil, noReaderError(path)
	}
	return file, err
}

// streamWriter writes a few whole lines at a time, and only when there is room. So
// it waits between lines, where it can stop, and not in a write. It leaves the
// file's blocking mode alone, as other programs may share that.
//
// A line in a pipe has arrived only when it has been read: the kernel discards
// what is left when the reader goes.
type streamWriter struct {
	ctx    context.Context
	file   *os.File
	isPipe bool
	// stopAt is set once the context has ended.
	stopAt time.Time
}

func newStreamWriter(ctx context.Context, file *os.File, mode fs.FileMode) writeLines {
	w := &streamWriter{ctx: ctx, file: file, isPipe: mode&fs.ModeNamedPipe != 0}
	return w.write
}

func (w *streamWriter) write(text []byte) (written int, err error) {
	// Lines of an earlier session may still be in the pipe.
	_, err = w.awaitReader()
	for err == nil && written < len(text) {
		var n, unread int
		n, err = w.file.Write(firstChunk(text[written:]))
		switch {
		case err == nil:
			unread, err = w.awaitReader()
		case w.isPipe:
			unread = n
		}
		written += n - min(unread, n)
	}
	if w.isPipe && errors.Is(err, unix.EPIPE) {
		err = noReaderError(w.file.Name())
	}
	return written, err
}

// firstChunk returns the lines that fit in streamChunk, and at least one.
func firstChunk(text []byte) []byte {
	size := wholeLines(text[:min(len(text), streamChunk)])
	if size == 0 {
		size = bytes.IndexByte(text, '\n') + 1
	}
	return text[:size]
}

// awaitReader waits until a pipe is empty, or another output has room. If it
// fails, it returns how many bytes a pipe may still hold.
func (w *streamWriter) awaitReader() (unread int, err error) {
	unread = math.MaxInt
	raw, err := w.file.SyscallConn()
	if err != nil {
		return unread, err
	}
	controlErr := raw.Control(func(fd uintptr) { unread, err = w.poll(int32(fd)) })
	return unread, errors.Join(controlErr, err)
}

func (w *streamWriter) poll(fd int32) (unread int, err error) {
	// A pipe without a reader reports POLLERR, which need not be asked for.
	request := []unix.PollFd{{Fd: fd}}
	if !w.isPipe {
		request[0].Events = unix.POLLOUT
	}
	for pause := firstStreamPause; ; pause = min(2*pause, lastStreamPause) {
		timeout := unix.NsecToTimespec(pause.Nanoseconds())
		events, _ := unix.Ppoll(request, &timeout, nil) // A signal only cuts the pause short.
		ready := events > 0
		if w.isPipe {
			size, err := unix.IoctlGetUint32(int(fd), unix.TIOCINQ)
			if err != nil {
				return math.MaxInt, err
			}
			unread, ready = int(size), size == 0
		}
		switch {
		case w.stopped():
			return unread, fmt.Errorf("the program that reads %s does not keep up; check that it runs: %w", w.file.Name(), w.ctx.Err())
		case ready:
			return 0, nil
		case events > 0:
			return unread, unix.EPIPE
		}
	}
}

// stopped reports whether the context ended more than sink.DrainTime ago.
func (w *streamWriter) stopped() bool {
	if w.ctx.Err() == nil {
		return false
	}
	if w.stopAt.IsZero() {
		w.stopAt = time.Now().Add(sink.DrainTime)
	}
	return time.Now().After(w.stopAt)
}
