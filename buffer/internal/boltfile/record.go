package boltfile

import (
	"encoding/binary"
	"hash/crc32"
	"math"
)

// Table is the one-letter name of a bbolt bucket. The lower-case letters belong to the
// caller of package buffer, and the upper-case ones to the ring.
type Table byte

// The ring's own tables.
const (
	// TableRoot stands for bbolt's root bucket, which lists the tables.
	TableRoot Table = 0

	TableBlocks Table = 'B'
	TableMeta   Table = 'M'
	TableNotes  Table = 'N'
	// One damaged layout would lose every reading that uses it, so layouts are stored
	// twice. The file's format version and identity are stored with them.
	TableLayouts     Table = 'L'
	TableLayoutsCopy Table = 'Z'
)

// Every stored value starts with this header, because bbolt has no checksums:
//
//	crc(4) table(1) key length(1) payload length(2) commit number(4)
//
// The CRC-32C covers the key and all that follows the CRC. bbolt puts a value
// right behind its key, so records can be found without the tree.
const (
	RecordHeaderSize = 12
	MaxKeySize       = math.MaxUint8
	MaxPayloadSize   = math.MaxUint16
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(key, rest []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, rest)
}

// encodeRecord returns the value to store for a payload: the header, then the payload.
func encodeRecord(table Table, key, payload []byte, commit uint32) []byte {
	v := make([]byte, RecordHeaderSize, RecordHeaderSize+len(payload))
	v[4], v[5] = byte(table), byte(len(key))
	binary.BigEndian.PutUint16(v[6:], uint16(len(payload)))
	binary.BigEndian.PutUint32(v[8:], commit)
	v = append(v, payload...)
	binary.BigEndian.PutUint32(v, checksum(key, v[4:]))
	return v
}

// DecodeRecord returns the payload of a stored value, or false if it is damaged.
func DecodeRecord(table Table, key, v []byte) ([]byte, bool) {
	if len(v) < RecordHeaderSize || Table(v[4]) != table || int(v[5]) != len(key) ||
		int(binary.BigEndian.Uint16(v[6:])) != len(v)-RecordHeaderSize ||
		binary.BigEndian.Uint32(v) != checksum(key, v[4:]) {
		return nil, false
	}
	return v[RecordHeaderSize:], true
}

func recordCommit(v []byte) uint32 { return binary.BigEndian.Uint32(v[8:]) }

// IsCallers reports whether the table belongs to the caller of package buffer.
func (t Table) IsCallers() bool { return t >= 'a' && t <= 'z' }

// RecordSize returns how many bytes of a leaf page a key and its stored value take.
func RecordSize(key, value []byte) int64 { return int64(ElementSize + len(key) + len(value)) }
