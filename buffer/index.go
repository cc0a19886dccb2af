package buffer

import (
	"cmp"
	"encoding/binary"
	"io"
	"slices"
	"sort"

	"github.com/tinyipfix/concentrator/internal/util/order"
)

// index lists the records that salvage has found. The ring reads through it until
// a new file is in place, which on a full or read-only disk can take long.
type index struct {
	file   io.ReaderAt
	tables map[Table][]located
	// held has the values that are in no file.
	held [][]byte

	// cause is what was wrong with the file, or nil if it merely is missing or has
	// the other byte order.
	cause error
	// behind says that the head or a cursor is older than the last commit.
	behind bool

	// These belong to whoever holds commitMu.
	settled bool
	// released is the position before which blocks have given up their pages.
	released position
}

// located is a sound record.
type located struct {
	key string
	// at is where the value lies in the file, or its complemented index in held.
	at           int64
	size, commit uint32
	// readings is the count of a block.
	readings uint16
	table    Table
	// live says that the record is known to be part of the last commit.
	live bool
}

func locate(table Table, key, value []byte, at int64, live bool) located {
	l := located{key: string(key), at: at, size: uint32(len(value)), commit: recordCommit(value), table: table, live: live}
	if table == tableBlocks && len(value) >= recordHeaderSize+countOffset+2 {
		l.readings = binary.BigEndian.Uint16(value[recordHeaderSize+countOffset:])
	}
	return l
}

func (l located) first() position { return position(binary.BigEndian.Uint64([]byte(l.key))) }
func (l located) end() position   { return l.first() + position(l.readings) }

// outranks orders two copies of a record, the more believable first.
func outranks(a, b located) int {
	if a.live != b.live {
		if a.live {
			return -1
		}
		return 1
	}
	return cmp.Or(cmp.Compare(b.commit, a.commit), cmp.Compare(b.readings, a.readings))
}

func sortByKey(list []located) {
	order.Sort(list, func(a, b located) int { return cmp.Or(cmp.Compare(a.key, b.key), outranks(a, b)) })
}

// best returns the most believable copy of each record, in order.
func best(list []located) []located {
	sortByKey(list)
	return slices.CompactFunc(list, func(a, b located) bool { return a.key == b.key })
}

// hold makes a record that is in no file.
func (x *index) hold(table Table, key, payload []byte, commit uint32) located {
	value := sealRecord(table, key, payload, commit)
	x.held = append(x.held, value)
	return locate(table, key, value, ^int64(len(x.held)-1), true)
}

func (x *index) value(l located) []byte {
	if l.at < 0 {
		return x.held[^l.at]
	}
	value := make([]byte, l.size)
	_, err := x.file.ReadAt(value, l.at)
	must(err)
	return value
}

func (x *index) payload(l located) []byte {
	payload, _ := openRecord(l.table, []byte(l.key), x.value(l))
	return payload
}

func (x *index) cursor(table Table) tableCursor { return &indexCursor{index: x, list: x.tables[table]} }

// indexCursor is a tableCursor.
type indexCursor struct {
	index *index
	list  []located
	i     int
}

func (c *indexCursor) moveTo(i int) (key, value []byte) {
	if i < 0 || i >= len(c.list) {
		return nil, nil
	}
	c.i = i
	return []byte(c.list[i].key), c.index.value(c.list[i])
}

func (c *indexCursor) First() (key, value []byte) { return c.moveTo(0) }
func (c *indexCursor) Last() (key, value []byte)  { return c.moveTo(len(c.list) - 1) }
func (c *indexCursor) Next() (key, value []byte)  { return c.moveTo(c.i + 1) }
func (c *indexCursor) Prev() (key, value []byte)  { return c.moveTo(c.i - 1) }

func (c *indexCursor) Floor(want []byte) (key, value []byte) {
	return c.moveTo(max(0, sort.Search(len(c.list), func(i int) bool { return c.list[i].key > string(want) })-1))
}
