//go:build !linux

package buffer

import (
	"errors"
	"os"
)

func allocate(*os.File, Size, Size) error { return errors.ErrUnsupported }

func deallocate(*os.File, Size, Size) error { return errors.ErrUnsupported }

func dropPageCache(*os.File) {}
