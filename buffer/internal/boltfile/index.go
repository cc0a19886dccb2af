package boltfile

import (
	"cmp"
	"encoding/binary"
	"io"
	"slices"
	"sort"

	"github.com/tinyipfix/concentrator/internal/util/order"
)

// Index lists the records that Salvage has found, and reads them without the tree. The
// ring reads through it until a new file is in place, which on a full or read-only disk
// can take a long time.
type Index struct {
	file   io.ReaderAt
	Tables map[Table][]Record
	// Intact marks the tables whose tree passed every check.
	Intact map[Table]bool
	// inMemory holds the values that NewRecord has made.
	inMemory [][]byte
}

// NewIndex returns an empty index of a file, which may be nil if there is none yet.
func NewIndex(file io.ReaderAt) *Index {
	return &Index{file: file, Tables: map[Table][]Record{}, Intact: map[Table]bool{}}
}

// BlockCountOffset is where in a block's payload its number of readings is stored.
const BlockCountOffset = 4

// Record says where to find one copy of a record whose checksum is right.
type Record struct {
	Key string
	// At is where the value starts in the file. If it is negative, ^At is an index in inMemory.
	At           int64
	Size, Commit uint32
	// Readings is the number of readings, if the record is a block.
	Readings uint16
	Table    Table
	// Live says that the record is known to be part of the last commit.
	Live bool
}

func locate(table Table, key, value []byte, at int64, live bool) Record {
	l := Record{Key: string(key), At: at, Size: uint32(len(value)), Commit: recordCommit(value), Table: table, Live: live}
	if table == TableBlocks && len(value) >= RecordHeaderSize+BlockCountOffset+2 {
		l.Readings = binary.BigEndian.Uint16(value[RecordHeaderSize+BlockCountOffset:])
	}
	return l
}

// CompareCopies orders two copies of a record, the more reliable first: live before
// possibly stale, then newer before older.
func CompareCopies(a, b Record) int {
	if a.Live != b.Live {
		if a.Live {
			return -1
		}
		return 1
	}
	return cmp.Or(cmp.Compare(b.Commit, a.Commit), cmp.Compare(b.Readings, a.Readings))
}

// SortByKey sorts records by key, and the copies of each by CompareCopies.
func SortByKey(list []Record) {
	order.Sort(list, func(a, b Record) int { return cmp.Or(cmp.Compare(a.Key, b.Key), CompareCopies(a, b)) })
}

// BestCopies sorts the list, and keeps only the most reliable copy of each record.
func BestCopies(list []Record) []Record {
	SortByKey(list)
	return slices.CompactFunc(list, func(a, b Record) bool { return a.Key == b.Key })
}

// NewRecord makes a live record that is kept in memory. The caller adds it to Tables.
func (x *Index) NewRecord(table Table, key, payload []byte, commit uint32) Record {
	value := encodeRecord(table, key, payload, commit)
	x.inMemory = append(x.inMemory, value)
	return locate(table, key, value, ^int64(len(x.inMemory)-1), true)
}

// Value returns a record's stored value. Use it inside Guard.
func (x *Index) Value(l Record) []byte {
	if l.At < 0 {
		return x.inMemory[^l.At]
	}
	value := make([]byte, l.Size)
	_, err := x.file.ReadAt(value, l.At)
	Must(err)
	return value
}

// Payload returns a record's value without its header. Use it inside Guard.
func (x *Index) Payload(l Record) []byte {
	payload, _ := DecodeRecord(l.Table, []byte(l.Key), x.Value(l))
	return payload
}

// Cursor returns a cursor on a table, whose records must be sorted by key.
func (x *Index) Cursor(table Table) Cursor { return &indexCursor{index: x, list: x.Tables[table]} }

// indexCursor is the Cursor of an Index.
type indexCursor struct {
	index *Index
	list  []Record
	i     int
}

func (c *indexCursor) moveTo(i int) (key, value []byte) {
	if i < 0 || i >= len(c.list) {
		return nil, nil
	}
	c.i = i
	return []byte(c.list[i].Key), c.index.Value(c.list[i])
}

func (c *indexCursor) First() (key, value []byte) { return c.moveTo(0) }
func (c *indexCursor) Last() (key, value []byte)  { return c.moveTo(len(c.list) - 1) }
func (c *indexCursor) Next() (key, value []byte)  { return c.moveTo(c.i + 1) }
func (c *indexCursor) Prev() (key, value []byte)  { return c.moveTo(c.i - 1) }

func (c *indexCursor) Floor(want []byte) (key, value []byte) {
	return c.moveTo(max(0, sort.Search(len(c.list), func(i int) bool { return c.list[i].Key > string(want) })-1))
}
