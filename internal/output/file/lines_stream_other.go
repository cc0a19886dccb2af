//go:build !linux

package file

import (
	"context"
	"io/fs"
	"os"
)

// openStreamFile waits until a pipe has a reader.
func openStreamFile(path string, _ fs.FileMode) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY, 0)
}

// newStreamWriter takes a line to have arrived once it is written.
func newStreamWriter(_ context.Context, file *os.File, _ fs.FileMode) writeLines { return file.Write }
