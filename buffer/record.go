package buffer

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math"
	"runtime/debug"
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

func recordCommit(v []byte) uint32 { return binary.BigEndian.Uint32(v[8:]) }

func (t Table) isCallers() bool { return t >= 'a' && t <= 'z' }

func (t Table) get(c contents, key []byte) ([]byte, bool) {
	if k, v := c.cursor(t).Floor(key); bytes.Equal(k, key) {
		return openRecord(t, k, v)
	}
	return nil, false
}

// each visits the table's records.
func (t Table) each(c contents, visit func(key, payload []byte)) {
	records := c.cursor(t)
	for k, v := records.First(); k != nil; k, v = records.Next() {
		if payload, ok := openRecord(t, k, v); ok {
			visit(k, payload)
		}
	}
}

// failure carries an error from must to guard, which spares every step of a
// tableCursor a check.
type failure struct{ error }

func must(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// guard runs f, and returns what it passes to must. The panics and memory faults
// with which bbolt meets a damaged file become ErrDamaged.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch p := recover().(type) {
		case nil:
		case failure:
			err = p.error
		default:
			err = damaged("%v", p)
		}
	}()
	return f()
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
