//go:build !linux

package config

import "github.com/tinyipfix/concentrator/buffer"

// RAMRoom always reports false, because only on Linux are filesystems in RAM detected.
func RAMRoom(string) (room buffer.Size, inRAM bool) { return 0, false }

func ramShare(string) (share buffer.Size, inRAM bool) { return 0, false }
