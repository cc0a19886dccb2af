//go:build !linux

package config

import "github.com/tinyipfix/concentrator/buffer"

// RAMRoom finds nothing on this system.
func RAMRoom(string) (room buffer.Size, inRAM bool) { return 0, false }

func ramShare(string) (share buffer.Size, inRAM bool) { return 0, false }
