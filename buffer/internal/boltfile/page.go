package boltfile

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

// PageSize is fixed, because blocks are sized for it, and because a larger page, as on
// a Raspberry Pi 5, would multiply what each commit writes.
const PageSize = 4096

// These are bbolt's structures, in the byte order of the machine that wrote them:
//
//	page            id(8) kind(2) count(2) overflow(4) element... (key value)...
//	branch element  distance to key(4) key length(4) child(8)
//	leaf element    is bucket(4) distance to key(4) key length(4) value length(4)
//	bucket          root(8) sequence(8) [page, if root is 0]
//	meta            magic(4) version(4) page size(4) flags(4) bucket freelist(8) pages(8) commit(8) FNV-1a(8)
const (
	PageHeaderSize   = 16
	ElementSize      = 16
	BucketHeaderSize = 16
	MetaSize         = PageHeaderSize + 64

	kindBranch   = 0x01
	kindLeaf     = 0x02
	kindFreelist = 0x10

	boltMagic   = 0xed0cdaed
	boltVersion = 2
	// maxSpan is how many pages a leaf of four of the largest records takes.
	maxSpan = 4*(MaxKeySize+RecordHeaderSize+MaxPayloadSize)/PageSize + 2
)

// ByteOrders holds both byte orders, with this machine's first.
var ByteOrders = func() [2]binary.ByteOrder {
	if binary.NativeEndian.Uint16([]byte{1, 0}) == 1 {
		return [2]binary.ByteOrder{binary.LittleEndian, binary.BigEndian}
	}
	return [2]binary.ByteOrder{binary.BigEndian, binary.LittleEndian}
}()

// PageID is the number of a page in the file.
type PageID uint64

// Offset returns where the page starts in the file.
func (id PageID) Offset() int64 { return int64(id) * PageSize }

// Meta is the content of a meta page: where one commit left the tree and the freelist. The
// zero value, whose Order is nil, means that no commit is known.
type Meta struct {
	Order          binary.ByteOrder
	Root, Freelist PageID
	// Pages counts the pages that are in use or on the freelist.
	Pages  PageID
	Commit uint64
}

// MetaPages holds the used part of the file's first two pages. bbolt writes even commits
// to the first and odd commits to the second.
type MetaPages [2][MetaSize]byte

// ReadMetaPages reads both meta pages. One that is missing or unreadable is not an error
// here; Newest finds it invalid.
func ReadMetaPages(file io.ReaderAt) (m MetaPages, err error) {
	for i := range m {
		// EIO may be one bad sector or a failed device. Salvage finds out which.
		_, err := file.ReadAt(m[i][:], PageID(i).Offset())
		if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, syscall.EIO) {
			return m, err
		}
	}
	return m, nil
}

// Newest returns the later of the valid meta pages, and how many of the two are valid.
func (p *MetaPages) Newest() (newest Meta, valid int, err error) {
	for i := range p {
		b := p[i][PageHeaderSize:]
		sum := fnv.New64a()
		_, _ = sum.Write(b[:56]) // It never fails.
		for _, o := range ByteOrders {
			switch {
			case o.Uint32(b) != boltMagic || o.Uint64(b[56:]) != sum.Sum64():
				continue
			case o.Uint32(b[4:]) != boltVersion:
				return Meta{}, 0, fmt.Errorf("%w: upgrade, or move the file away", ErrNewerFormat)
			case o.Uint32(b[8:]) != PageSize:
				return Meta{}, 0, ErrForeign
			}
			m := Meta{
				Order:    o,
				Root:     PageID(o.Uint64(b[16:])),
				Freelist: PageID(o.Uint64(b[32:])),
				Pages:    PageID(o.Uint64(b[40:])),
				Commit:   o.Uint64(b[48:]),
			}
			if m.Commit%2 != uint64(i) || m.Pages > math.MaxUint32 {
				continue
			}
			valid++
			if valid == 1 || m.Commit > newest.Commit {
				newest = m
			}
		}
	}
	return newest, valid, nil
}

func (p *MetaPages) hasMagic() bool {
	for i := range p {
		for _, o := range ByteOrders {
			if o.Uint32(p[i][PageHeaderSize:]) == boltMagic {
				return true
			}
		}
	}
	return false
}

// readPage returns a page together with its overflow pages, at most maxPages in all.
func (m Meta) readPage(file io.ReaderAt, id PageID, maxPages uint32) ([]byte, error) {
	if id < 2 || id >= m.Pages {
		return nil, Damaged("there is no page %d", id)
	}
	page := make([]byte, PageSize)
	_, err := file.ReadAt(page, id.Offset())
	if err == nil {
		overflow := m.Order.Uint32(page[12:])
		if PageID(m.Order.Uint64(page)) != id || overflow >= maxPages || id+PageID(overflow) >= m.Pages {
			return nil, Damaged("page %d has a wrong header", id)
		}
		if overflow > 0 {
			page = append(page, make([]byte, overflow*PageSize)...)
			_, err = file.ReadAt(page[PageSize:], (id + 1).Offset())
		}
	}
	if err != nil {
		return nil, Damaged("page %d: %w", id, err)
	}
	return page, nil
}

// readFreelist returns the free pages, in order.
func (m Meta) readFreelist(file io.ReaderAt) ([]uint32, error) {
	pagesFor := func(ids uint64) uint64 { return (PageHeaderSize+8*ids)/PageSize + 1 }
	page, err := m.readPage(file, m.Freelist, uint32(pagesFor(uint64(m.Pages))+1))
	if err != nil {
		return nil, err
	}
	bad := Damaged("its list of free pages is wrong")
	count := uint64(m.Order.Uint16(page[10:]))
	ids := page[PageHeaderSize:]
	span := uint64(len(page) / PageSize)
	// A count that does not fit the header is stored before the IDs.
	if count == math.MaxUint16 {
		count, ids = m.Order.Uint64(ids), ids[8:]
	}
	// bbolt sizes the list before it takes the list's own pages off it, so the span may be
	// a little larger than the count needs.
	if m.Order.Uint16(page[8:]) != kindFreelist || count > uint64(len(ids)/8) || span > pagesFor(count+span+1) ||
		len(bytes.TrimLeft(ids[8*count:], "\x00")) > 0 {
		return nil, bad
	}
	free := make([]uint32, count)
	last := PageID(1)
	for i := range free {
		id := PageID(m.Order.Uint64(ids[8*i:]))
		if id <= last || id >= m.Pages || id >= m.Freelist && id < m.Freelist+PageID(span) {
			return nil, bad
		}
		free[i] = uint32(id)
		last = id
	}
	return free, nil
}
