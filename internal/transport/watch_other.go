//go:build !linux

package transport

import (
	"errors"
	"os"
)

func openInterfaceEvents() (*os.File, error) { return nil, errors.ErrUnsupported }

func discardEvents(*os.File) {}
