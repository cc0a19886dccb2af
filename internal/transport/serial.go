package transport

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tinyipfix/concentrator/internal/idle"
)

const (
	// lineSilence is a gap that no message spans. A radio modem pauses within one
	// for its retries, and a USB adapter for some milliseconds.
	lineSilence = 500 * time.Millisecond
	// secondLook tells a silent line from a process that was not running.
	secondLook = 20 * time.Millisecond

	firstReopen = 100 * time.Millisecond
	lastReopen  = 5 * time.Second
)

// BaudRates returns the speeds that a serial line can have.
func BaudRates() []int {
	return []int{300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600}
}

// LineHandler takes what a serial line brings. Bytes are valid during a call only.
type LineHandler interface {
	// Judge is asked about whole messages, some of which are noise.
	Judge(message []byte) Likeness
	Message(message []byte)
	// Noise is called when a run of skipped bytes begins.
	Noise()
	// Changed is called when the device opens, with nil, and when it fails in a
	// new way.
	Changed(err error)
}

// SerialLine reads one device, which may come and go.
type SerialLine struct {
	path    string
	baud    int
	skipped atomic.Uint64

	mu  sync.Mutex
	err error
}

var errNotOpened = errors.New("the device is not open yet")

// ListenSerial does not open the device; Serve does.
func ListenSerial(u URL, baud int) (*SerialLine, error) {
	if errNoSerial != nil {
		return nil, explainListen(u, errNoSerial)
	}
	return &SerialLine{path: u.Path, baud: baud, err: errNotOpened}, nil
}

// Addr returns the zero address.
func (*SerialLine) Addr() netip.AddrPort { return netip.AddrPort{} }

// Drops returns 0: bytes that the kernel loses show as noise.
func (*SerialLine) Drops() uint32 { return 0 }

// Close does nothing, as Serve closes the device.
func (*SerialLine) Close() error { return nil }

// Skipped returns how many bytes belonged to no message that could be believed.
func (l *SerialLine) Skipped() uint64 { return l.skipped.Load() }

// Err says why the device is not open, if it is not.
func (l *SerialLine) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.err
}

// Serve reads the device, and opens it again whenever it fails, until the context
// ends.
func (l *SerialLine) Serve(ctx context.Context, h LineHandler) error {
	s := &scanner{judge: h.Judge, deliver: h.Message, skip: func(first bool) {
		if l.skipped.Add(1); first {
			h.Noise()
		}
	}}
	for pause := firstReopen; ; pause = min(2*pause, lastReopen) {
		device, err := openSerial(l.path, l.baud)
		if err == nil {
			opened := time.Now()
			l.note(nil, h)
			err = readLine(ctx, device, s)
			if time.Since(opened) > lastReopen {
				pause = firstReopen
			}
		}
		if ctx.Err() == nil {
			l.note(explainSerial(err), h)
		}
		if !idle.Sleep(ctx, pause) {
			return nil
		}
	}
}

func (l *SerialLine) note(err error, h LineHandler) {
	l.mu.Lock()
	before := l.err
	l.err = err
	l.mu.Unlock()
	// A device that has failed and is then missing was unplugged once.
	gone := errors.Is(before, errUnplugged) && errors.Is(err, fs.ErrNotExist)
	if fmt.Sprint(before) != fmt.Sprint(err) && !gone {
		h.Changed(err)
	}
}

var errUnplugged = errors.New("the device is gone; it is opened again when it is plugged in")

func explainSerial(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; plug the device in, or look in /dev/serial/by-id for its name", err)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; add the concentrator's user to the device's group, usually dialout", err)
	}
	return err
}

// readLine closes the device when it fails or the context ends.
func readLine(ctx context.Context, device *os.File, s *scanner) error {
	defer context.AfterFunc(ctx, func() { _ = device.Close() })()
	defer func() { _ = device.Close() }() // Nothing was written.
	defer s.pause()
	buf := make([]byte, 1024)
	for wait := time.Duration(0); ; {
		var deadline time.Time
		if wait > 0 {
			deadline = time.Now().Add(wait)
		}
		_ = device.SetReadDeadline(deadline) // If it is closed, the read says so.
		switch n, err := device.Read(buf); {
		case err == nil:
			s.feed(buf[:n])
			wait = lineSilence
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return errUnplugged
		case wait == lineSilence:
			wait = secondLook
		default:
			s.pause()
			wait = 0
		}
	}
}
