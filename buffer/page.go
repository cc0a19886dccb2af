package buffer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"syscall"
)

// bbolt believes every byte of its pages. A cycle overflows its stack and a wrong
// length exhausts the memory, and no program recovers from either. So the ring
// reads pages itself, and lets bbolt write only where it has looked first.
//
// These are bbolt's structures, in the byte order of the machine that wrote them:
//
//	page            id(8) kind(2) count(2) overflow(4) element... (key value)...
//	branch element  distance to key(4) key length(4) child(8)
//	leaf element    is bucket(4) distance to key(4) key length(4) value length(4)
//	bucket          root(8) sequence(8) [page, if root is 0]
//	meta            magic(4) version(4) page size(4) flags(4) bucket freelist(8) pages(8) commit(8) FNV-1a(8)
const (
	pageHeaderSize   = 16
	elementSize      = 16
	bucketHeaderSize = 16
	metaSize         = pageHeaderSize + 64

	kindBranch   = 0x01
	kindLeaf     = 0x02
	kindFreelist = 0x10

	boltMagic   = 0xed0cdaed
	boltVersion = 2
	// maxSpan is how many pages a leaf of four of the largest records takes.
	maxSpan = 4*(maxKeySize+recordHeaderSize+maxPayloadSize)/pageSize + 2
)

// byteOrders has this machine's first.
var byteOrders = func() [2]binary.ByteOrder {
	if binary.NativeEndian.Uint16([]byte{1, 0}) == 1 {
		return [2]binary.ByteOrder{binary.LittleEndian, binary.BigEndian}
	}
	return [2]binary.ByteOrder{binary.BigEndian, binary.LittleEndian}
}()

type pageID uint64

func (id pageID) offset() int64 { return int64(id) * pageSize }

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: "+format, append([]any{ErrDamaged}, args...)...)
}

// meta says where a commit left the tree. The zero value is none.
type meta struct {
	order          binary.ByteOrder
	root, freelist pageID
	// pages is how many are in use or on the freelist.
	pages  pageID
	commit uint64
}

// metaPages holds what matters of the first two pages. Commits take turns in them.
type metaPages [2][metaSize]byte

func readMetaPages(file io.ReaderAt) (m metaPages, err error) {
	for i := range m {
		// Salvage tells a bad sector from a bad device.
		if _, err := file.ReadAt(m[i][:], pageID(i).offset()); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, syscall.EIO) {
			return m, err
		}
	}
	return m, nil
}

// newest returns the later of the sound meta pages, and how many are sound.
func (p *metaPages) newest() (newest meta, sound int, err error) {
	for i := range p {
		b, sum := p[i][pageHeaderSize:], fnv.New64a()
		_, _ = sum.Write(b[:56]) // It never fails.
		for _, o := range byteOrders {
			switch {
			case o.Uint32(b) != boltMagic || o.Uint64(b[56:]) != sum.Sum64():
				continue
			case o.Uint32(b[4:]) != boltVersion:
				return meta{}, 0, fmt.Errorf("%w: upgrade, or move the file away", ErrNewerFormat)
			case o.Uint32(b[8:]) != pageSize:
				return meta{}, 0, errForeign
			}
			m := meta{o, pageID(o.Uint64(b[16:])), pageID(o.Uint64(b[32:])), pageID(o.Uint64(b[40:])), o.Uint64(b[48:])}
			if m.commit%2 != uint64(i) || m.pages > math.MaxUint32 {
				continue
			}
			if sound++; sound == 1 || m.commit > newest.commit {
				newest = m
			}
		}
	}
	return newest, sound, nil
}

func (p *metaPages) hasMagic() bool {
	for i := range p {
		for _, o := range byteOrders {
			if o.Uint32(p[i][pageHeaderSize:]) == boltMagic {
				return true
			}
		}
	}
	return false
}

// readPage returns a page, with those that it overflows into.
func (m meta) readPage(file io.ReaderAt, id pageID, most uint32) ([]byte, error) {
	if id < 2 || id >= m.pages {
		return nil, damaged("there is no page %d", id)
	}
	page := make([]byte, pageSize)
	_, err := file.ReadAt(page, id.offset())
	if err == nil {
		overflow := m.order.Uint32(page[12:])
		if pageID(m.order.Uint64(page)) != id || overflow >= most || id+pageID(overflow) >= m.pages {
			return nil, damaged("page %d has a wrong header", id)
		}
		if overflow > 0 {
			page = append(page, make([]byte, overflow*pageSize)...)
			_, err = file.ReadAt(page[pageSize:], (id + 1).offset())
		}
	}
	if err != nil {
		return nil, damaged("page %d: %w", id, err)
	}
	return page, nil
}

// readFreelist returns the free pages, in order.
func (m meta) readFreelist(file io.ReaderAt) ([]uint32, error) {
	pagesFor := func(ids uint64) uint64 { return (pageHeaderSize+8*ids)/pageSize + 1 }
	page, err := m.readPage(file, m.freelist, uint32(pagesFor(uint64(m.pages))+1))
	if err != nil {
		return nil, err
	}
	bad := damaged("its list of free pages is wrong")
	count, ids, span := uint64(m.order.Uint16(page[10:])), page[pageHeaderSize:], uint64(len(page)/pageSize)
	if count == math.MaxUint16 {
		count, ids = m.order.Uint64(ids), ids[8:]
	}
	// The list is sized before it gives up its own pages.
	if m.order.Uint16(page[8:]) != kindFreelist || count > uint64(len(ids)/8) || span > pagesFor(count+span+1) ||
		len(bytes.TrimLeft(ids[8*count:], "\x00")) > 0 {
		return nil, bad
	}
	free, last := make([]uint32, count), pageID(1)
	for i := range free {
		id := pageID(m.order.Uint64(ids[8*i:]))
		if id <= last || id >= m.pages || id >= m.freelist && id < m.freelist+pageID(span) {
			return nil, bad
		}
		free[i], last = uint32(id), id
	}
	return free, nil
}

// node is a branch or leaf in which every length, key and checksum is right.
type node struct {
	data  []byte
	order binary.ByteOrder
	// at is where data lies in the file.
	at    int64
	table Table
	leaf  bool
	count int
}

// tableRoot stands for the bucket that holds the tables.
const tableRoot Table = 0

// parseNode takes whole pages, or exactly a bucket's inline page.
func parseNode(data []byte, at int64, order binary.ByteOrder, table Table) (*node, error) {
	n := &node{data: data, order: order, at: at, table: table}
	if !n.parse() {
		return nil, damaged("page %d is garbled", at/pageSize)
	}
	return n, nil
}

func (n *node) parse() bool {
	if len(n.data) < pageHeaderSize {
		return false
	}
	kind, inline := n.order.Uint16(n.data[8:]), n.at%pageSize != 0
	n.leaf, n.count = kind == kindLeaf, int(n.order.Uint16(n.data[10:]))
	// Keys and values follow the elements without a gap, which proves the count.
	end := uint64(pageHeaderSize + n.count*elementSize)
	if !n.leaf && (kind != kindBranch || inline) || n.count == 0 && !inline || end > uint64(len(n.data)) {
		return false
	}
	var flags uint32
	if n.table == tableRoot {
		flags = 1
	}
	for i := range n.count {
		start, keySize, valueSize := n.extent(i)
		if start != end || keySize == 0 || keySize > maxKeySize || n.table == tableRoot && keySize != 1 {
			return false
		}
		if end += keySize + valueSize; end > uint64(len(n.data)) || i > 0 && bytes.Compare(n.key(i-1), n.key(i)) >= 0 {
			return false
		}
		if !n.leaf {
			continue
		}
		sound := valueSize >= bucketHeaderSize
		if n.table != tableRoot {
			_, sound = openRecord(n.table, n.key(i), n.value(i))
		}
		if !sound || n.order.Uint32(n.element(i)) != flags {
			return false
		}
	}
	if inline {
		return end == uint64(len(n.data)) && n.order.Uint64(n.data) == 0
	}
	return uint64(len(n.data))-end < pageSize
}

func (n *node) element(i int) []byte { return n.data[pageHeaderSize+i*elementSize:] }

func (n *node) extent(i int) (start, keySize, valueSize uint64) {
	e := n.element(i)
	if n.leaf {
		e, valueSize = e[4:], uint64(n.order.Uint32(e[12:]))
	}
	return uint64(pageHeaderSize+i*elementSize) + uint64(n.order.Uint32(e)), uint64(n.order.Uint32(e[4:])), valueSize
}

func (n *node) key(i int) []byte {
	start, size, _ := n.extent(i)
	return n.data[start : start+size : start+size]
}

func (n *node) value(i int) []byte {
	start, keySize, size := n.extent(i)
	start += keySize
	return n.data[start : start+size : start+size]
}

// valueAt returns where a value lies in the file.
func (n *node) valueAt(i int) int64 {
	start, keySize, _ := n.extent(i)
	return n.at + int64(start+keySize)
}

func (n *node) child(i int) pageID { return pageID(n.order.Uint64(n.element(i)[8:])) }
