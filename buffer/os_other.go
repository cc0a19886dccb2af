//go:build !linux && !darwin && !freebsd

package buffer

import (
	"io/fs"
	"os"
)

// On these systems the file is locked only by bbolt, and only while bbolt has it open.

func lock(*os.File, bool) error { return nil }

func unlock(*os.File) {}

func duplicate(file *os.File) (*os.File, error) { return os.OpenFile(file.Name(), os.O_RDWR, 0) }

func diskFree(string) (Size, bool) { return 0, false }

func copyOwner(*os.File, fs.FileInfo) {}

func deviceOf(fs.FileInfo) deviceID { return 0 }
