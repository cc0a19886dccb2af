package serial

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
)

const (
	// lineSilence is a gap that no message spans. A radio modem pauses within one
	// for its retries, and a USB adapter for some milliseconds.
	lineSilence = 500 * time.Millisecond
	// secondLook tells a silent line from a process that was not running.
	secondLook = 20 * time.Millisecond
)

// BaudRates returns the speeds that a serial line can have.
func BaudRates() []int {
	return []int{300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600}
}

// Handler takes what a serial line brings. Bytes are valid during a call only.
type Handler interface {
	// Judge is asked about whole messages, some of which are noise.
	Judge(message []byte) Likeness
	Message(message []byte)
	// Noise is called when a run of skipped bytes begins.
	Noise()
	// XBeeFrame is called when the skipped bytes held a frame of an XBee in API mode.
	XBeeFrame()
}

// Line reads one device, which may come and go. Open it before each Serve
// that follows a Close.
type Line struct {
	path    string
	baud    int
	device  *os.File
	skipped atomic.Uint64
}

var errNoDevice = errors.New("the device is missing; plug the device in, or look in /dev/serial/by-id for its name")

// NewLine does not open the device.
func NewLine(u transport.URL, baud int) (*Line, error) {
	if errNoSerial != nil {
		return nil, errNoSerial
	}
	return &Line{path: u.Path, baud: baud}, nil
}

// Open opens the device.
func (l *Line) Open() (err error) {
	l.device, err = openSerial(l.path, l.baud)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return errNoDevice
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; add the concentrator's user to the device's group, usually dialout", err)
	}
	return err
}

// Addr returns the zero address.
func (*Line) Addr() netip.AddrPort { return netip.AddrPort{} }

// Close closes the device. Serve must have returned.
func (l *Line) Close() error {
	_ = l.device.Close() // Nothing was written.
	return nil
}

// Skipped returns how many bytes belonged to no message that could be believed.
func (l *Line) Skipped() uint64 { return l.skipped.Load() }

// Serve reads the device until it fails or the context ends.
func (l *Line) Serve(ctx context.Context, h Handler) error {
	var xbee xbeeDetector
	s := &scanner{judge: h.Judge, deliver: h.Message, skip: func(b byte, first bool) {
		l.skipped.Add(1)
		if first {
			h.Noise()
		}
		if xbee.take(b) {
			h.XBeeFrame()
		}
	}}
	defer s.pause()
	device := l.device
	defer context.AfterFunc(ctx, func() { _ = device.SetReadDeadline(time.Unix(1, 0)) })()
	buf := make([]byte, 1024)
	for wait := time.Duration(0); ; {
		var deadline time.Time
		if wait > 0 {
			deadline = time.Now().Add(wait)
		}
		_ = device.SetReadDeadline(deadline) // If it is closed, the read says so.
		// This comes second, as the line above may have undone the context's deadline.
		if ctx.Err() != nil {
			return nil
		}
		switch n, err := device.Read(buf); {
		case err == nil:
			s.feed(buf[:n])
			wait = lineSilence
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return errNoDevice
		case wait == lineSilence:
			wait = secondLook
		default:
			s.pause()
			wait = 0
		}
	}
}
