//go:build !linux

package config

import "github.com/tinyipfix/concentrator/buffer"

func ramShare(string) (share buffer.Size, inRAM bool) { return 0, false }
