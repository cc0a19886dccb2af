package meters

import (
	"bytes"

	"github.com/tinyipfix/concentrator/buffer"
)

// MoveState copies the announced meters from a buffer to the one that replaces it. Call it
// before OpenDirectory.
func MoveState(from, to *buffer.Batch) error {
	return from.Each(directoryTable, func(key, value []byte) { to.Put(directoryTable, key, bytes.Clone(value)) })
}
