package ingest

import (
	"bytes"

	"github.com/tinyipfix/concentrator/buffer"
)

// CloseWindows stages the summary of every open window, due or not.
func (in *Intake) CloseWindows(b *buffer.Batch) { in.windows.CloseAll(in.emitter(b)) }

// MoveState copies the counters' last values from a buffer that is given up to the
// one that takes its place. They replace older ones there, from which the same
// increase would be counted again. Call it before Configure.
func MoveState(from, to *buffer.Batch) error {
	return from.Each(windowTable, func(key, value []byte) { to.Put(windowTable, key, bytes.Clone(value)) })
}
