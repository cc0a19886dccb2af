//go:build !linux

package config

import "github.com/tinyipfix/concentrator/buffer"

// MaxSizeInRAM always reports false, because only on Linux are filesystems in RAM detected.
func MaxSizeInRAM(string) (room buffer.Size, inRAM bool) { return 0, false }

func defaultSizeInRAM(string) (share buffer.Size, inRAM bool) { return 0, false }
