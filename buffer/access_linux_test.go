package buffer

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

func TestUnreadableFileIsLeftAlone(t *testing.T) {
	r := newTestRing(t, Options{MaxSize: MinSize})
	r.store(100)
	check(t, errors.Join(r.Close(), os.Chmod(r.path, 0), os.Chmod(filepath.Dir(r.path), 0o777)))
	failure := make(chan error)
	go func() {
		runtime.LockOSThread()   // The thread ends with the goroutine.
		_ = unix.Setfsuid(65534) // Only root can, and only root needs to.
		_, err := Open(r.path, r.options)
		failure <- err
	}()
	if err := <-failure; !errors.Is(err, fs.ErrPermission) {
		t.Errorf("got %v", err)
	}
	check(t, os.Chmod(r.path, 0o600))
	if r.open(r.options); drain(t, r.cursor("a")) != 100 {
		t.Error("the readings are gone")
	}
}
