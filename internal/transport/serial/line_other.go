//go:build !linux

package serial

import (
	"errors"
	"os"
)

var errNoSerial = errors.New("serial listeners are supported on Linux only")

func openDevice(string, int) (*os.File, error) { return nil, errNoSerial }
