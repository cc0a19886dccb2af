package collect

import (
	"bytes"
	"errors"

	"github.com/tinyipfix/concentrator/buffer"
)

// MoveState copies the meters and the held data from a buffer to the one that replaces it. The
// copied templates overwrite a meter's older ones there. Call it before New.
func MoveState(from, to *buffer.Batch) error {
	metersErr := from.Each(meterTable, func(key, record []byte) {
		if len(record) > meterHeaderSize {
			to.Put(meterTable, key, bytes.Clone(record))
		}
	})
	present := heldStore{bySender: map[Sender][]*heldMessage{}}
	presentErr := present.load(to)
	heldErr := from.Each(heldTable, func(key, value []byte) {
		if m, ok := decodeHeld(key, value); ok {
			m.number += present.last
			m.firstNumber += present.last
			to.Put(heldTable, m.key(), m.encode())
		}
	})
	return errors.Join(metersErr, presentErr, heldErr)
}
