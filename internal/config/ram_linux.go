package config

import (
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/tinyipfix/concentrator/buffer"
)

// MaxSizeInRAM reports whether the path is on a filesystem in RAM, and how large a file there
// can safely be: half of the memory, and at most the size of the filesystem.
func MaxSizeInRAM(path string) (room buffer.Size, inRAM bool) {
	memory, filesystem, inRAM := ramSizes(path)
	return min(memory/2, filesystem), inRAM
}

// defaultSizeInRAM returns the default size of a buffer in RAM: an eighth of the memory, and at
// most half of the filesystem.
func defaultSizeInRAM(path string) (share buffer.Size, inRAM bool) {
	memory, filesystem, inRAM := ramSizes(path)
	return max(min(memory/8, filesystem/2)/buffer.MinSize, 1) * buffer.MinSize, inRAM
}

func ramSizes(path string) (memory, filesystem buffer.Size, inRAM bool) {
	path = nearestExisting(path)
	var fs unix.Statfs_t
	err := unix.Statfs(path, &fs)
	if err == nil && uint32(fs.Type) == unix.OVERLAYFS_SUPER_MAGIC {
		// A Raspberry Pi with a read-only root has such an overlay.
		mounts, _ := os.ReadFile("/proc/self/mounts") // On error, Statfs fails below.
		err = unix.Statfs(upperFolder(string(mounts), path), &fs)
	}
	if kind := uint32(fs.Type); err != nil || kind != unix.TMPFS_MAGIC && kind != unix.RAMFS_MAGIC {
		return 0, 0, false
	}
	var info unix.Sysinfo_t
	if err := unix.Sysinfo(&info); err != nil {
		return 0, 0, false
	}
	memory = buffer.Size(info.Totalram) * buffer.Size(info.Unit)
	if fs.Blocks == 0 {
		return memory, memory, true
	}
	return memory, buffer.Size(fs.Blocks) * buffer.Size(fs.Bsize), true
}

// nearestExisting returns the path if it exists, or else its closest existing parent. It
// follows dangling symlinks, because the target of a link into RAM is gone after a reboot.
func nearestExisting(path string) string {
	const maxSteps = 256 // Links can form a loop.
	path, _ = filepath.Abs(path)
	for range maxSteps {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			return resolved
		}
		target, err := os.Readlink(path)
		path = filepath.Dir(path)
		if err == nil && filepath.IsAbs(target) {
			path = filepath.Clean(target)
		} else if err == nil {
			path, _ = filepath.EvalSymlinks(path) // This folder holds the link, so it exists.
			path = filepath.Join(path, target)
		}
	}
	return path
}

// upperFolder returns the upperdir, which receives all writes, of the overlay mount that
// holds the path.
func upperFolder(mounts, path string) (upper string) {
	longest := 0
	unescape := strings.NewReplacer(`\040`, " ").Replace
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
