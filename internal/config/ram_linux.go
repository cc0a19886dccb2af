package config

import (
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/tinyipfix/concentrator/buffer"
)

// ramShare returns how much a file at the path may take if that is in RAM: an
// eighth of the memory, and at most half of the filesystem.
func ramShare(path string) (share buffer.Size, inRAM bool) {
	var fs unix.Statfs_t
	for unix.Statfs(path, &fs) != nil {
		if parent := filepath.Dir(path); parent != path {
			path = parent
		} else {
			return 0, false
		}
	}
	var info unix.Sysinfo_t
	if kind := uint32(fs.Type); kind != unix.TMPFS_MAGIC && kind != unix.RAMFS_MAGIC || unix.Sysinfo(&info) != nil {
		return 0, false
	}
	share = buffer.Size(info.Totalram) * buffer.Size(info.Unit) / 8
	if fs.Blocks > 0 {
		share = min(share, buffer.Size(fs.Blocks)*buffer.Size(fs.Bsize)/2)
	}
	return max(share/buffer.MinSize, 1) * buffer.MinSize, true
}
