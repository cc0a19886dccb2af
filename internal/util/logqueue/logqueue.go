// Package logqueue writes log lines asynchronously, so that a blocked log destination
// cannot block the program.
package logqueue

import (
	"io"
	"sync"
	"time"
)

const (
	// maxQueued is how many bytes wait for the destination before lines are dropped.
	maxQueued = 128 * 1024
	// closeTimeout is how long Close waits for the destination.
	closeTimeout = time.Second
)

// Writer passes lines to a destination from a goroutine of its own. Its Write never
// waits for the destination. It is safe for concurrent use.
type Writer struct {
	out  io.Writer
	wake chan struct{}
	done chan struct{}

	mu      sync.Mutex
	lines   [][]byte
	queued  int // This counts bytes, including those being written.
	closed  bool
	dropped Dropped
}

// Dropped counts the lines that found the queue full or could not be written.
type Dropped struct {
	Lines uint64
	Last  time.Time
}

// New returns a Writer, which the caller must close.
func New(out io.Writer) *Writer {
	w := &Writer{out: out, wake: make(chan struct{}, 1), done: make(chan struct{})}
	go w.run()
	return w
}

// Write queues one line, or drops and counts it. It never fails.
func (w *Writer) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed || w.queued+len(line) > maxQueued {
		w.countDropLocked()
		return len(line), nil
	}
	w.lines = append(w.lines, append([]byte(nil), line...))
	w.queued += len(line)
	select {
	case w.wake <- struct{}{}:
	default:
	}
	return len(line), nil
}

func (w *Writer) countDropLocked() { w.dropped = Dropped{w.dropped.Lines + 1, time.Now()} }

// Dropped returns the count so far.
func (w *Writer) Dropped() Dropped {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.dropped
}

func (w *Writer) run() {
	defer close(w.done)
	for range w.wake {
		w.mu.Lock()
		lines := w.lines
		w.lines = nil
		w.mu.Unlock()
		for _, line := range lines {
			w.writeLine(line)
		}
	}
}

func (w *Writer) writeLine(line []byte) {
	_, err := w.out.Write(line)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.queued -= len(line)
	if err != nil {
		w.countDropLocked()
	}
}

// Close writes what is queued, and gives up after a second. The goroutine is then
// stuck in a write, which only the end of the process interrupts.
func (w *Writer) Close() {
	w.mu.Lock()
	w.closed = true
	close(w.wake)
	w.mu.Unlock()
	select {
	case <-w.done:
	case <-time.After(closeTimeout):
	}
}
