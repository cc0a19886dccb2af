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
	// lineSilence is a gap that no message spans. Shorter ones occur within a message, while
	// a radio modem retries or a USB adapter buffers.
	lineSilence = 500 * time.Millisecond
	// recheckWait is one more short read after lineSilence. If it returns bytes, the line
	// was not silent: this process had not been scheduled.
	recheckWait = 20 * time.Millisecond
)

// BaudRates returns the speeds that a serial line can have.
func BaudRates() []int {
	return []int{300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600}
}

// Handler is given what a serial line receives. Bytes are valid during a call only.
type Handler interface {
	// Classify rates a candidate message, which may be noise.
	Classify(message []byte) Confidence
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

// NewLine returns a Line for the device at the URL's path, without opening it.
func NewLine(u transport.URL, baud int) (*Line, error) {
	if errNoSerial != nil {
		return nil, errNoSerial
	}
	return &Line{path: u.Path, baud: baud}, nil
}

// Open opens the device.
func (l *Line) Open() (err error) {
	l.device, err = openDevice(l.path, l.baud)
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

// Skipped returns how many bytes were not part of any accepted message.
func (l *Line) Skipped() uint64 { return l.skipped.Load() }

// Serve reads the device until it fails or the context ends.
func (l *Line) Serve(ctx context.Context, h Handler) error {
	var xbee xbeeDetector
	s := &scanner{classify: h.Classify, deliver: h.Message, skip: func(b byte, first bool) {
		l.skipped.Add(1)
		if first {
			h.Noise()
		}
		if xbee.feed(b) {
			h.XBeeFrame()
		}
	}}
	defer s.flush()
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
		n, err := device.Read(buf)
		switch {
		case err == nil:
			s.feed(buf[:n])
			wait = lineSilence
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return errNoDevice
		case wait == lineSilence:
			wait = recheckWait
		default:
			s.flush()
			wait = 0
		}
	}
}
