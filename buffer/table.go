package buffer

import (
	"bytes"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
)

// Table names a keyed store that is committed together with the readings. A
// caller's tables are the lower-case ASCII letters.
type Table byte

type changeKey struct {
	table boltfile.Table
	key   string
}

type change struct {
	payload    []byte // Nil deletes.
	generation uint64
	// snapshotted says that a commit has taken a change to this key, and may still write
	// it.
	snapshotted bool
}

// Put stores a value under a key. It keeps the value's slice, which the caller must not
// change afterwards.
//
// The caller must limit the size of its tables. Keys, values and 32 bytes for each entry
// should together stay within a quarter of Options.MaxSize, or a sixth if that is under 1
// MiB and the values are large. Beyond a third, a commit deletes its largest entries
// instead of storing them, and reports an Event.
//
// Put panics if the table is not a lower-case letter, the key is empty or over 255 bytes,
// or the value is over 65,535 bytes.
func (b *Batch) Put(table Table, key, value []byte) {
	if len(value) > boltfile.MaxPayloadSize {
		panic("buffer: value too large")
	}
	if value == nil {
		value = []byte{}
	}
	b.put(callerTable(table, key), key, value)
}

// Delete removes a key.
func (b *Batch) Delete(table Table, key []byte) {
	k := changeKey{callerTable(table, key), string(key)}
	if c, ok := b.changes[k]; ok && !c.snapshotted {
		// An entry that is put and deleted between two commits needs no deletion in the
		// file. Forgetting it keeps such deletions from piling up.
		if _, stored := b.ring.stored(k.table, key); !stored {
			delete(b.changes, k)
			return
		}
	}
	b.put(k.table, key, nil)
}

func callerTable(table Table, key []byte) boltfile.Table {
	if !boltfile.Table(table).IsCallers() || len(key) == 0 || len(key) > boltfile.MaxKeySize {
		panic("buffer: invalid table or key")
	}
	return boltfile.Table(table)
}

func (b *Batch) put(table boltfile.Table, key, payload []byte) {
	k := changeKey{table, string(key)}
	b.changes[k] = change{payload: payload, generation: b.generation, snapshotted: b.changes[k].snapshotted}
	b.touch()
}

// Get returns the value under a key, committed or not, which the caller must
// not change. A damaged value is absent.
func (b *Batch) Get(table Table, key []byte) ([]byte, bool) {
	if c, ok := b.changes[changeKey{boltfile.Table(table), string(key)}]; ok {
		return c.payload, c.payload != nil
	}
	return b.ring.stored(boltfile.Table(table), key)
}

func (r *Ring) stored(table boltfile.Table, key []byte) (value []byte, ok bool) {
	err := r.view(func(contents boltfile.Contents) {
		value, ok = table.Get(contents, key)
		value = bytes.Clone(value)
	})
	return value, ok && err == nil
}

// Each visits every undamaged entry of a table, committed or not, in no particular order.
// The slices are valid only during the call, and visit must not use the batch, the ring or
// its cursors.
func (b *Batch) Each(table Table, visit func(key, value []byte)) error {
	t := boltfile.Table(table)
	var last []byte // This avoids repeats if damage makes the view start again.
	err := b.ring.view(func(contents boltfile.Contents) {
		t.Each(contents, func(key, payload []byte) {
			if _, changed := b.changes[changeKey{t, string(key)}]; !changed && bytes.Compare(key, last) > 0 {
				last = key
				visit(key, payload)
			}
		})
	})
	for k, c := range b.changes {
		if k.table == t && c.payload != nil {
			visit([]byte(k.key), c.payload)
		}
	}
	return err
}
