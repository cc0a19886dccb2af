// Package durable syncs directories, so that new and renamed files survive a power cut.
package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// SyncParentDir syncs the directory that holds path. Call it after the file was created,
// renamed or removed.
func SyncParentDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// MakeParentDirs creates and syncs the missing directories above path. A synced file is
// still lost in a power cut if a new directory above it was not synced.
func MakeParentDirs(path string) error {
	dir := filepath.Dir(path)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || dir == path {
		return err
	}
	if err := MakeParentDirs(dir); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o750); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncParentDir(dir)
}
