package config

import (
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/tinyipfix/concentrator/buffer"
)

// RAMRoom returns the most that a file at the path can safely take if that is in
// RAM: half of the memory, and at most the filesystem.
func RAMRoom(path string) (room buffer.Size, inRAM bool) {
	memory, filesystem, inRAM := ramSizes(path)
	return min(memory/2, filesystem), inRAM
}

// ramShare returns how much it takes by default: an eighth of the memory, and at
// most half of the filesystem.
func ramShare(path string) (share buffer.Size, inRAM bool) {
	memory, filesystem, inRAM := ramSizes(path)
	return max(min(memory/8, filesystem/2)/buffer.MinSize, 1) * buffer.MinSize, inRAM
}

func ramSizes(path string) (memory, filesystem buffer.Size, inRAM bool) {
	path = nearestExisting(path)
	var fs unix.Statfs_t
	err := unix.Statfs(path, &fs)
	if err == nil && uint32(fs.Type) == unix.OVERLAYFS_SUPER_MAGIC {
		// A Raspberry Pi with a read-only root has such an overlay.
		mounts, _ := os.ReadFile("/proc/self/mounts") // Without it, nothing is found.
		err = unix.Statfs(upperFolder(string(mounts), path), &fs)
	}
	var info unix.Sysinfo_t
	if kind := uint32(fs.Type); err != nil || kind != unix.TMPFS_MAGIC && kind != unix.RAMFS_MAGIC || unix.Sysinfo(&info) != nil {
		return 0, 0, false
	}
	memory = buffer.Size(info.Totalram) * buffer.Size(info.Unit)
	if fs.Blocks == 0 {
		return memory, memory, true
	}
	return memory, buffer.Size(fs.Blocks) * buffer.Size(fs.Bsize), true
}

// nearestExisting returns the file, or else the folder in which it will be made.
// After a reboot, a link into RAM leads to nothing yet.
func nearestExisting(path string) string {
	const maxSteps = 256 // Links can form a loop.
	path, _ = filepath.Abs(path)
	for range maxSteps {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			return resolved
		}
		target, err := os.Readlink(path)
		if path = filepath.Dir(path); err == nil && filepath.IsAbs(target) {
			path = filepath.Clean(target)
		} else if err == nil {
			path, _ = filepath.EvalSymlinks(path) // It holds the link, so it exists.
			path = filepath.Join(path, target)
		}
	}
	return path
}

// upperFolder returns where the overlay that holds the path keeps what is written.
func upperFolder(mounts, path string) (upper string) {
	longest, unescape := 0, strings.NewReplacer(`\040`, " ").Replace
	for line := range strings.Lines(mounts) {
		fields := strings.Fields(line)
		if len(fields) < 4 || fields[2] != "overlay" {
			continue
		}
		if at := strings.TrimSuffix(unescape(fields[1]), "/") + "/"; len(at) >= longest && strings.HasPrefix(path+"/", at) {
			_, rest, _ := strings.Cut(fields[3], "upperdir=")
			upper, _, _ = strings.Cut(unescape(rest), ",")
			longest = len(at)
		}
	}
	return upper
}
