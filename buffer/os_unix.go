//go:build linux || darwin || freebsd

package buffer

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// lock takes the same flock that bbolt takes, without waiting.
func lock(file *os.File, shared bool) error {
	how := unix.LOCK_EX
	if shared {
		how = unix.LOCK_SH
	}
	err := unix.Flock(int(file.Fd()), how|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return errLocked
	}
	return err
}

func unlock(file *os.File) { _ = unix.Flock(int(file.Fd()), unix.LOCK_UN) } // Closing does it too.

// duplicate returns a handle that shares the file's lock.
func duplicate(file *os.File) (*os.File, error) {
	fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), file.Name()), nil
}

// diskFree returns how much more can be written to a folder's filesystem.
func diskFree(dir string) (Size, bool) {
	var s unix.Statfs_t
	if unix.Statfs(dir, &s) != nil || s.Blocks == 0 {
		return 0, false
	}
	if os.Geteuid() == 0 {
		return Size(s.Bfree) * Size(s.Bsize), true
	}
	return Size(s.Bavail) * Size(s.Bsize), true
}

// copyOwner gives a new file the owner of the old one, so that the daemon's user can still
// open a buffer that root has repaired.
func copyOwner(to *os.File, from fs.FileInfo) {
	if s, ok := from.Sys().(*syscall.Stat_t); ok {
		_ = to.Chown(int(s.Uid), int(s.Gid)) // Only root can, and only root needs to.
	}
}

func deviceOf(info fs.FileInfo) deviceID {
	if s, ok := info.Sys().(*syscall.Stat_t); ok {
		return deviceID(s.Dev)
	}
	return 0
}
