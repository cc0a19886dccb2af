package admin

import (
	"context"
	"errors"
	"net"
	"syscall"
)

// listenPrivate sets the mode before the socket has a name, so that it is never
// open to others.
func listenPrivate(path string) (*net.UnixListener, error) {
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		var modeErr error
		err := c.Control(func(fd uintptr) { modeErr = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(err, modeErr)
	}}
	l, err := config.Listen(context.Background(), "unix", path)
	unix, _ := l.(*net.UnixListener)
	return unix, err
}
