package buffer

import (
	"os"

	"golang.org/x/sys/unix"
)

// allocate reserves disk space for part of a file, without writing it or changing its
// size.
func allocate(file *os.File, from, to Size) error {
	return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, int64(from), int64(to-from))
}

// deallocate gives back the disk space of part of a file.
func deallocate(file *os.File, from, to Size) error {
	return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE, int64(from), int64(to-from))
}

// dropPageCache makes the kernel read the file from the disk again. After a failed write,
// ext4 caches a new page as if it had been written: writing it again succeeds, and yet it
// reads as zeros once it has left the cache.
func dropPageCache(file *os.File) { _ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) } // It is only advice.
