package buffer

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"
)

// Table names a keyed store that is committed together with the readings. A
// caller's tables are the lower-case ASCII letters.
type Table byte

// The ring's own tables. Each table is a bbolt bucket named by its letter.
const (
	tableBlocks Table = 'B'
	tableMeta   Table = 'M'
	tableNotes  Table = 'N'
	// One damaged layout would cost every reading that has it, so layouts are
	// stored twice, and the file's format and identity with them.
	tableLayouts     Table = 'L'
	tableLayoutsCopy Table = 'Z'
)

// Every stored value starts with this header, because bbolt has no checksums:
//
//	crc(4) table(1) key length(1) payload length(2) commit number(4)
//
// The CRC-32C covers the key and all that follows the CRC. bbolt puts a value
// right behind its key, so records can be found without the tree.
const (
	recordHeaderSize = 12
	maxKeySize       = math.MaxUint8
	maxPayloadSize   = math.MaxUint16
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(key, rest []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, rest)
}

// sealRecord returns the value to store for a payload.
func sealRecord(table Table, key, payload []byte, commit uint32) []byte {
	v := make([]byte, recordHeaderSize, recordHeaderSize+len(payload))
	v[4], v[5] = byte(table), byte(len(key))
	binary.BigEndian.PutUint16(v[6:], uint16(len(payload)))
	binary.BigEndian.PutUint32(v[8:], commit)
	v = append(v, payload...)
	binary.BigEndian.PutUint32(v, checksum(key, v[4:]))
	return v
}

// openRecord returns the payload of a stored value, or false if it is damaged.
func openRecord(table Table, key, v []byte) ([]byte, bool) {
	if len(v) < recordHeaderSize || Table(v[4]) != table || int(v[5]) != len(key) ||
		int(binary.BigEndian.Uint16(v[6:])) != len(v)-recordHeaderSize ||
		binary.BigEndian.Uint32(v) != checksum(key, v[4:]) {
		return nil, false
	}
	return v[recordHeaderSize:], true
}

func (t Table) bucket(tx *bolt.Tx) *bolt.Bucket { return tx.Bucket([]byte{byte(t)}) }

func (t Table) get(tx *bolt.Tx, key []byte) ([]byte, bool) {
	b := t.bucket(tx)
	if b == nil {
		return nil, false
	}
	return openRecord(t, key, b.Get(key))
}

// each visits the table's sound records, and returns how many were damaged.
func (t Table) each(tx *bolt.Tx, visit func(key, payload []byte)) (damaged int) {
	b := t.bucket(tx)
	if b == nil {
		return 0
	}
	c := b.Cursor()
	for k, v := c.First(); k != nil; k, v = c.Next() {
		if payload, ok := openRecord(t, k, v); ok {
			visit(k, payload)
		} else {
			damaged++
		}
	}
	return damaged
}

// put stores a payload, or deletes the key if the payload is nil.
func (t Table) put(tx *bolt.Tx, key, payload []byte) error {
	b := t.bucket(tx)
	if b == nil {
		var err error
		if b, err = tx.CreateBucket([]byte{byte(t)}); err != nil {
			return err
		}
	}
	if payload == nil {
		return b.Delete(key)
	}
	if t == tableBlocks || t == tableNotes {
		b.FillPercent = 1
	}
	return b.Put(key, sealRecord(t, key, payload, uint32(tx.ID())))
}

// repack copies the table into full pages. Changing every page of a table where
// it lies needs up to twice as much room, because pages may be half empty.
func (t Table) repack(tx *bolt.Tx) error {
	old := t.bucket(tx)
	if old == nil {
		return nil
	}
	// The slices stay valid until the transaction ends.
	var records [][2][]byte
	c := old.Cursor()
	for k, v := c.First(); k != nil; k, v = c.Next() {
		records = append(records, [2][]byte{k, v})
	}
	if err := tx.DeleteBucket([]byte{byte(t)}); err != nil {
		return err
	}
	b, err := tx.CreateBucket([]byte{byte(t)})
	if err != nil {
		return err
	}
	b.FillPercent = 1
	for _, r := range records {
		if err := b.Put(r[0], r[1]); err != nil {
			return err
		}
	}
	return nil
}

// guard runs f and turns the panics and memory faults with which bbolt meets a
// damaged file into ErrDamaged.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, p)
		}
	}()
	return f()
}

// view runs f in a read transaction. Views must not nest.
func (r *Ring) view(f func(*bolt.Tx)) error {
	r.viewMu.RLock()
	defer r.viewMu.RUnlock()
	return guard(func() error {
		return r.db.View(func(tx *bolt.Tx) error {
			f(tx)
			return nil
		})
	})
}

// fields reads the numbers of a payload. After the first failure every read
// gives zero and bad stays set.
type fields struct {
	rest []byte
	bad  bool
}

func (f *fields) bytes(n int) []byte {
	if f.bad = f.bad || n > len(f.rest); f.bad {
		return nil
	}
	b := f.rest[:n:n]
	f.rest = f.rest[n:]
	return b
}

func (f *fields) fixed(n int) uint32 {
	var v uint32
	for _, b := range f.bytes(n) {
		v = v<<8 | uint32(b)
	}
	return v
}

func (f *fields) uvarint() uint64 {
	v, n := binary.Uvarint(f.rest)
	if f.bad = f.bad || n <= 0; f.bad {
		return 0
	}
	f.rest = f.rest[n:]
	return v
}

func (f *fields) varint() int64 {
	v := f.uvarint()
	return int64(v>>1) ^ -int64(v&1)
}
