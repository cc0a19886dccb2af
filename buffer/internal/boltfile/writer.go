package boltfile

import (
	"bytes"
	"encoding/binary"

	bolt "go.etcd.io/bbolt"
)

// Writer changes tables in one bbolt transaction. Before bbolt touches a key, the Writer
// checks the pages on the way to it.
//
// A wrong page number can lead to a valid page, such as an old copy of the right one. To
// detect that, each bucket's sequence number is a digest of what it should hold: the size
// of its records and the sum of their checksums. The blocks are too many to read at
// start-up, so their digest covers only the first and last key.
type Writer struct {
	tx *bolt.Tx
	// Before is the file as the transaction found it, or nil for a new file.
	Before *Tree
	// change is what the transaction adds to the sum under KeySum.
	change        uint64
	blocksChanged bool
}

// Transact runs f in a transaction and commits it. For before, see Writer.Before.
func Transact(db *bolt.DB, before *Tree, f func(*Writer) error) error {
	return Guard(func() error {
		return db.Update(func(tx *bolt.Tx) error {
			w := &Writer{tx: tx, Before: before}
			if err := f(w); err != nil {
				return err
			}
			return w.finish()
		})
	})
}

// finish updates the digest of the blocks, and the sum of all digests.
func (w *Writer) finish() error {
	if w.blocksChanged {
		b := w.tx.Bucket([]byte{byte(TableBlocks)})
		first, _ := b.Cursor().First()
		last := first
		if first != nil { // bbolt's Last loops forever if every leaf is empty.
			last, _ = b.Cursor().Last()
		}
		if err := w.setDigest(TableBlocks, b, endsDigest(first, last)); err != nil {
			return err
		}
	}
	sum := w.change
	if old, _ := w.Get(TableMeta, KeySum); len(old) == 8 {
		sum += binary.BigEndian.Uint64(old)
	}
	return w.Put(TableMeta, KeySum, binary.BigEndian.AppendUint64(nil, sum))
}

func (w *Writer) setDigest(table Table, b *bolt.Bucket, digest uint64) error {
	w.change += weightedDigest(table, digest) - weightedDigest(table, b.Sequence())
	return b.SetSequence(digest)
}

// find returns a table's bucket and a stored value, either of which may be nil.
func (w *Writer) find(table Table, key []byte) (*bolt.Bucket, []byte) {
	if w.Before != nil {
		w.Before.Cursor(table).Floor(key) // This checks the pages that bbolt will read.
	}
	b := w.tx.Bucket([]byte{byte(table)})
	if b == nil {
		return nil, nil
	}
	// Unlike Cursor.Seek, Get never moves on to the next leaf, which is unchecked.
	return b, b.Get(key)
}

// Get returns the payload under a key, as the transaction has left it so far.
func (w *Writer) Get(table Table, key []byte) ([]byte, bool) {
	_, stored := w.find(table, key)
	return DecodeRecord(table, key, stored)
}

// Put stores a payload, or deletes the key if the payload is nil.
func (w *Writer) Put(table Table, key, payload []byte) (err error) {
	b, old := w.find(table, key)
	switch {
	case payload == nil && old == nil:
		return nil
	case b == nil:
		b, err = w.tx.CreateBucket([]byte{byte(table)})
		if err != nil {
			return err
		}
	case (table == TableLayouts || table == TableLayoutsCopy) && old != nil && bytes.Equal(old[RecordHeaderSize:], payload):
		return nil // Salvage relies on a layout's commit being no later than that of its blocks.
	}
	var value []byte
	if payload == nil {
		if w.Before != nil {
			w.Before.checkSiblings(table, key)
		}
		err = b.Delete(key)
	} else {
		if table == TableBlocks || table == TableNotes || w.Before == nil {
			b.FillPercent = 1
		}
		value = encodeRecord(table, key, payload, uint32(w.tx.ID()))
		err = b.Put(key, value)
	}
	if table == TableBlocks {
		w.blocksChanged = true
		return err
	}
	if err != nil {
		return err
	}
	return w.setDigest(table, b, b.Sequence()+recordDigest(key, value)-recordDigest(key, old))
}

// Repack copies a table, which the transaction must not have changed yet, into full pages.
// Changing every page of a table in place needs up to twice as much room, because pages
// may be half empty.
func (w *Writer) Repack(table Table) error {
	var records [][2][]byte
	err := w.Before.Walk(table, func(n *Node, i int) { records = append(records, [2][]byte{n.Key(i), n.Value(i)}) })
	if err != nil || records == nil {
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
	return b.SetSequence(w.Before.Buckets[table].digest)
}
