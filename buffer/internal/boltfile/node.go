package boltfile

import (
	"bytes"
	"encoding/binary"
)

// Node is a branch or leaf whose lengths, key order and checksums have all been checked.
type Node struct {
	data  []byte
	order binary.ByteOrder
	// At is where the node starts in the file.
	At    int64
	Table Table
	Leaf  bool
	Count int
}

// parseNode checks data, which is either whole pages or exactly the inline page of a small
// bucket.
func parseNode(data []byte, at int64, order binary.ByteOrder, table Table) (*Node, error) {
	n := &Node{data: data, order: order, At: at, Table: table}
	if !n.parse() {
		return nil, Damaged("page %d is garbled", at/PageSize)
	}
	return n, nil
}

func (n *Node) parse() bool {
	if len(n.data) < PageHeaderSize {
		return false
	}
	kind := n.order.Uint16(n.data[8:])
	inline := n.At%PageSize != 0
	n.Leaf = kind == kindLeaf
	n.Count = int(n.order.Uint16(n.data[10:]))
	// Keys and values follow the elements without a gap, so a wrong count shows as a first
	// key in the wrong place.
	end := uint64(PageHeaderSize + n.Count*ElementSize)
	if !n.Leaf && (kind != kindBranch || inline) || n.Count == 0 && !inline || end > uint64(len(n.data)) {
		return false
	}
	var flags uint32
	if n.Table == TableRoot {
		flags = 1
	}
	for i := range n.Count {
		start, keySize, valueSize := n.extent(i)
		if start != end || keySize == 0 || keySize > MaxKeySize || n.Table == TableRoot && keySize != 1 {
			return false
		}
		end += keySize + valueSize
		if end > uint64(len(n.data)) || i > 0 && bytes.Compare(n.Key(i-1), n.Key(i)) >= 0 {
			return false
		}
		if !n.Leaf {
			continue
		}
		valid := valueSize >= BucketHeaderSize
		if n.Table != TableRoot {
			_, valid = DecodeRecord(n.Table, n.Key(i), n.Value(i))
		}
		if !valid || n.order.Uint32(n.element(i)) != flags {
			return false
		}
	}
	if inline {
		return end == uint64(len(n.data)) && n.order.Uint64(n.data) == 0
	}
	return uint64(len(n.data))-end < PageSize
}

func (n *Node) element(i int) []byte { return n.data[PageHeaderSize+i*ElementSize:] }

func (n *Node) extent(i int) (start, keySize, valueSize uint64) {
	e := n.element(i)
	if n.Leaf {
		valueSize = uint64(n.order.Uint32(e[12:]))
		e = e[4:]
	}
	return uint64(PageHeaderSize+i*ElementSize) + uint64(n.order.Uint32(e)), uint64(n.order.Uint32(e[4:])), valueSize
}

// Key returns the key of element i.
func (n *Node) Key(i int) []byte {
	start, size, _ := n.extent(i)
	return n.data[start : start+size : start+size]
}

// Value returns the stored value of element i of a leaf.
func (n *Node) Value(i int) []byte {
	start, keySize, size := n.extent(i)
	start += keySize
	return n.data[start : start+size : start+size]
}

// ValueAt returns where the value of element i starts in the file.
func (n *Node) ValueAt(i int) int64 {
	start, keySize, _ := n.extent(i)
	return n.At + int64(start+keySize)
}

func (n *Node) child(i int) PageID { return PageID(n.order.Uint64(n.element(i)[8:])) }
