package buffer

import (
	"os"
	"path/filepath"
	"slices"
)

// Location says whether a ring's path still leads to its file. Mounting, unmounting,
// renaming and deleting can all change that while the ring is open. It is daemon plumbing,
// for storage that is mounted late or removed.
type Location uint8

const (
	// AtPath means that the path leads to the ring's file.
	AtPath Location = iota
	// Missing means that the path leads to no file. Recreate puts one there.
	Missing
	// Replaced means that the path leads to another file. Open that one, and call
	// MoveBacklog.
	Replaced
	// Unmounted means that the file's filesystem is no longer mounted at the path. The
	// ring keeps working for as long as the device does.
	Unmounted
)

// deviceID names a mounted filesystem.
type deviceID uint64

// folder is where the ring's file was when it was opened.
type folder struct {
	// handle still reaches the folder after a mount has hidden it. It may be nil.
	handle *os.Root
	// devices is what devicesOf returned when the file was opened.
	devices []deviceID
}

func openFolder(path string) folder {
	handle, _ := os.OpenRoot(filepath.Dir(path)) // Without it, a hidden file stays.
	return folder{handle, devicesOf(path)}
}

func (f folder) close() {
	if f.handle != nil {
		_ = f.handle.Close() // Nothing was written through it.
	}
}

// devicesOf returns the filesystem that holds the path, or would hold a new file there,
// followed by those that it is mounted on, up to the root.
func devicesOf(path string) []deviceID {
	dir := filepath.Dir(path)
	info, err := os.Stat(dir)
	for err != nil && dir != filepath.Dir(dir) {
		dir = filepath.Dir(dir)
		info, err = os.Stat(dir)
	}
	var devices []deviceID
	for child := os.FileInfo(nil); err == nil && !os.SameFile(child, info); {
		devices = append(devices, deviceOf(info))
		child = info
		dir += "/.." // Join would not follow links.
		info, err = os.Stat(dir)
	}
	return slices.Compact(devices)
}

// mountedOn reports whether the first filesystem of one list is mounted on the
// first of another.
func mountedOn(top, base []deviceID) bool {
	return len(top) > 0 && len(base) > 0 && top[0] != base[0] && slices.Contains(top, base[0])
}

// rememberFolder records where the file is. It is called whenever the file is opened or
// replaced.
func (s *store) rememberFolder() {
	s.folder.close()
	s.folder = openFolder(s.path)
}

// removeHidden deletes a file that the ring no longer needs, if a mount has hidden it.
// Otherwise its readings would be sent again after a start without that mount. A file that
// someone has moved away is left alone.
func (s *store) removeHidden(file *os.File) {
	if file == nil || s.folder.handle == nil || !mountedOn(devicesOf(s.path), s.folder.devices) {
		return
	}
	name := filepath.Base(s.path)
	there, err1 := s.folder.handle.Stat(name)
	own, err2 := file.Stat()
	if err1 == nil && err2 == nil && os.SameFile(there, own) {
		_ = s.folder.handle.Remove(name) // If it stays, readings are repeated but not lost.
	}
}

// Location checks what the ring's path leads to. It waits for a commit that is under way.
// It is daemon plumbing.
func (r *Ring) Location() Location {
	r.commitMu.Lock()
	defer r.commitMu.Unlock()
	if isAt(r.file, r.path) {
		return AtPath
	}
	if r.file != nil && mountedOn(r.folder.devices, devicesOf(r.path)) {
		return Unmounted
	}
	if _, err := os.Stat(r.path); err != nil {
		return Missing
	}
	return Replaced
}

// Recreate copies a ring whose file is Missing back to its path, with its identity, tables
// and backlog, and continues with the copy. It is daemon plumbing.
func (r *Ring) Recreate() error {
	r.commitMu.Lock()
	defer r.commitMu.Unlock()
	if !r.writable() {
		return errNotWritable
	}
	if _, salvaged := r.current().(*salvageIndex); salvaged {
		return r.repair()
	}
	return r.compact()
}
