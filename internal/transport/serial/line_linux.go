package serial

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

var errNoSerial error

// baudCodes matches BaudRates.
var baudCodes = []uint32{
	unix.B300, unix.B600, unix.B1200, unix.B2400, unix.B4800, unix.B9600, unix.B19200, unix.B38400,
	unix.B57600, unix.B115200, unix.B230400, unix.B460800, unix.B921600,
}

func openDevice(path string, baud int) (*os.File, error) {
	speed := slices.Index(BaudRates(), baud)
	if speed < 0 {
		return nil, fmt.Errorf("%d is not a baud rate", baud)
	}
	device, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOCTTY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	var setErr error
	raw, err := device.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { setErr = makeRaw(int(fd), baudCodes[speed]) })
	}
	err = errors.Join(err, setErr)
	if err != nil {
		_ = device.Close() // The first error is the one that matters.
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return device, nil
}

// makeRaw sets 8N1 without flow control, echo or translation, and discards what
// came in under other settings.
func makeRaw(fd int, baudCode uint32) error {
	t, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return fmt.Errorf("%w; name a serial device, such as /dev/ttyUSB0", err)
	}
	// Two readers would each get some of the bytes.
	if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return errors.New("another program or listener reads this device; stop it")
	}
	// A byte with a framing error is left out, because a missing byte can be
	// noticed and a wrong one cannot.
	t.Iflag, t.Oflag, t.Lflag = unix.IGNBRK|unix.INPCK|unix.IGNPAR, 0, 0
	t.Cflag = unix.CS8 | unix.CREAD | unix.CLOCAL | baudCode
	t.Cc[unix.VMIN], t.Cc[unix.VTIME] = 1, 0
	return unix.IoctlSetTermios(fd, unix.TCSETSF, t)
}
