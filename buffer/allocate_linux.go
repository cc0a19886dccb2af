package buffer

import (
	"os"

	"golang.org/x/sys/unix"
)

// allocate claims disk space for part of a file, without writing or growing it.
func allocate(file *os.File, from, to Size) error {
	return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, int64(from), int64(to-from))
}

// deallocate gives back the disk space of part of a file.
func deallocate(file *os.File, from, to Size) error {
	return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE, int64(from), int64(to-from))
}

// forgetCache makes the kernel look at the disk again. After a failed write, ext4
// keeps a new page as if it were written: writing it again succeeds, and yet it
// reads as zeros once the cache is gone.
func forgetCache(file *os.File) { _ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) } // It is only advice.
