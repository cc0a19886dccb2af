package boltfile

import (
	"encoding/binary"
	"hash/crc32"
)

// KeySum is the key in TableMeta that holds the weighted sum of the other tables' digests.
var KeySum = []byte("sum")

// recordDigest has the record's checksum in its high half, and its size in the low half.
func recordDigest(key, value []byte) uint64 {
	if value == nil {
		return 0
	}
	return uint64(binary.BigEndian.Uint32(value))<<32 + uint64(RecordSize(key, value))
}

func endsDigest(first, last []byte) uint64 {
	return uint64(crc32.Checksum(first, castagnoli))<<32 | uint64(crc32.Checksum(last, castagnoli))
}

// weightedDigest returns what a table's digest adds to the sum under KeySum.
func weightedDigest(table Table, digest uint64) uint64 {
	if table == TableMeta {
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
	case TableRoot:
	case TableBlocks:
		if d.first == nil {
			d.first = key
		}
		d.sum = endsDigest(d.first, key)
	default:
		d.sum += recordDigest(key, value)
	}
}
