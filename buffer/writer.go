package buffer

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"

	bolt "go.etcd.io/bbolt"
)

// keySum holds the sum of the other tables' digests, in the meta table.
var keySum = []byte("sum")

// writer changes tables in a transaction.
//
// A wrong page number can lead to a sound page, such as an old copy of the right
// one, so each bucket's sequence number is a digest of what it should hold: the
// size of its records and the sum of their checksums. That of the blocks, which
// are too many to read at the start, covers only the first and last key.
type writer struct {
	tx *bolt.Tx
	// before is the file as the transaction found it, or nil for a new one.
	before *tree
	// change is what the transaction adds to keySum.
	change        uint64
	blocksChanged bool
}

func recordSize(key, value []byte) Size { return Size(elementSize + len(key) + len(value)) }

func recordDigest(key, value []byte) uint64 {
	if value == nil {
		return 0
	}
	return uint64(binary.BigEndian.Uint32(value))<<32 + uint64(recordSize(key, value))
}

// digestedSize returns the size of the records in a table other than the blocks.
func digestedSize(digest uint64) Size { return Size(uint32(digest)) }

func endsDigest(first, last []byte) uint64 {
	return uint64(crc32.Checksum(first, castagnoli))<<32 | uint64(crc32.Checksum(last, castagnoli))
}

// weigh returns a digest's share of keySum.
func weigh(table Table, digest uint64) uint64 {
	if table == tableMeta {
		return 0
	}
	return digest * (2*uint64(table) + 1)
}

// digester works out a table's digest from its records in order.
type digester struct {
	first []byte
	sum   uint64
}

func (d *digester) add(table Table, key, value []byte) {
	switch table {
	case tableRoot:
	case tableBlocks:
		if d.first == nil {
			d.first = key
		}
		d.sum = endsDigest(d.first, key)
	default:
		d.sum += recordDigest(key, value)
	}
}

// transact runs f in a transaction and commits it.
func transact(db *bolt.DB, before *tree, f func(*writer) error) error {
	return guard(func() error {
		return db.Update(func(tx *bolt.Tx) error {
			w := &writer{tx: tx, before: before}
			if err := f(w); err != nil {
				return err
			}
			return w.finish()
		})
	})
}

func (w *writer) finish() error {
	if w.blocksChanged {
		b := w.tx.Bucket([]byte{byte(tableBlocks)})
		first, _ := b.Cursor().First()
		last := first
		if first != nil { // bbolt's Last does not end if every leaf is empty.
			last, _ = b.Cursor().Last()
		}
		if err := w.setDigest(tableBlocks, b, endsDigest(first, last)); err != nil {
			return err
		}
	}
	sum := w.change
	if old, _ := w.get(tableMeta, keySum); len(old) == 8 {
		sum += binary.BigEndian.Uint64(old)
	}
	return w.put(tableMeta, keySum, binary.BigEndian.AppendUint64(nil, sum))
}

func (w *writer) setDigest(table Table, b *bolt.Bucket, digest uint64) error {
	w.change += weigh(table, digest) - weigh(table, b.Sequence())
	return b.SetSequence(digest)
}

// find returns a table's bucket and a stored value, either of which may be nil.
func (w *writer) find(table Table, key []byte) (*bolt.Bucket, []byte) {
	if w.before != nil {
		w.before.cursor(table).Floor(key)
	}
	b := w.tx.Bucket([]byte{byte(table)})
	if b == nil {
		return nil, nil
	}
	// Unlike Cursor.Seek, Get stays in the leaf.
	return b, b.Get(key)
}

func (w *writer) get(table Table, key []byte) ([]byte, bool) {
	_, stored := w.find(table, key)
	return openRecord(table, key, stored)
}

// put stores a payload, or deletes the key if the payload is nil.
func (w *writer) put(table Table, key, payload []byte) (err error) {
	b, old := w.find(table, key)
	switch {
	case payload == nil && old == nil:
		return nil
	case b == nil:
		if b, err = w.tx.CreateBucket([]byte{byte(table)}); err != nil {
			return err
		}
	case (table == tableLayouts || table == tableLayoutsCopy) && old != nil && bytes.Equal(old[recordHeaderSize:], payload):
		return nil // Salvage counts on a layout being no newer than its blocks.
	}
	var value []byte
	if payload == nil {
		if w.before != nil {
			w.before.checkAround(table, key)
		}
		err = b.Delete(key)
	} else {
		if table == tableBlocks || table == tableNotes || w.before == nil {
			b.FillPercent = 1
		}
		value = sealRecord(table, key, payload, uint32(w.tx.ID()))
		err = b.Put(key, value)
	}
	if w.blocksChanged = w.blocksChanged || table == tableBlocks; err != nil || table == tableBlocks {
		return err
	}
	return w.setDigest(table, b, b.Sequence()+recordDigest(key, value)-recordDigest(key, old))
}

// repack copies a table that is still unchanged into full pages. Changing every
// page of a table where it lies needs up to twice as much room, because pages may
// be half empty.
func (w *writer) repack(table Table) error {
	var records [][2][]byte
	if err := w.before.walk(table, func(n *node, i int) { records = append(records, [2][]byte{n.key(i), n.value(i)}) }); err != nil || records == nil {
		return err
	}
	if err := w.tx.DeleteBucket([]byte{byte(table)}); err != nil {
		return err
	}
	b, err := w.tx.CreateBucket([]byte{byte(table)})
	if err != nil {
		return err
	}
	b.FillPercent = 1
	for _, r := range records {
		if err := b.Put(r[0], r[1]); err != nil {
			return err
		}
	}
	return b.SetSequence(w.before.buckets[table].digest)
}
