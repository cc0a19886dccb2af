// Package durable makes names in a filesystem outlast a power cut.
package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// SyncName makes it durable that a file was created, renamed or removed.
func SyncName(path string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// MakeFolderFor creates the folders that a file needs. Syncing the file does not
// keep it if a new folder above it is lost.
func MakeFolderFor(path string) error {
	dir := filepath.Dir(path)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || dir == path {
		return err
	}
	if err := MakeFolderFor(dir); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o750); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncName(dir)
}
