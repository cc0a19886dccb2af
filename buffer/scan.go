package buffer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// scanner reads a file from end to end, believing none of its structure.
type scanner struct {
	file     io.ReaderAt
	size     int64
	progress func(done, total Size)

	// What the last scan saw: a page that knows its own number, and one that is
	// not as erased flash or a hole reads.
	paged, written bool
}

const (
	scanStep = 64 * pageSize
	// scanLead and scanTrail hold the rest of a record whose header is in a step.
	scanLead  = pageSize
	scanTrail = (recordHeaderSize + maxPayloadSize + pageSize) / pageSize * pageSize
)

// scan calls visit for each step, which starts at scanLead in the window. Pages
// that cannot be read are zero. If those are many, it is the device that fails
// and not the file, and scan returns the error.
func (s *scanner) scan(visit func(window []byte, at int64, size int)) error {
	window := make([]byte, scanLead+scanStep+scanTrail)
	var unreadable int64
	for at := int64(0); at < s.size; at += scanStep {
		size := int(min(scanStep, s.size-at))
		clear(window)
		from := max(0, at-scanLead)
		part := window[from-(at-scanLead):]
		if _, err := s.file.ReadAt(part, from); err != nil && !errors.Is(err, io.EOF) {
			for page := range slices.Chunk(part, pageSize) {
				if _, err := s.file.ReadAt(page, from); err != nil && !errors.Is(err, io.EOF) && from >= at && from < at+scanStep {
					if unreadable += pageSize; unreadable > max(s.size/10, 2*pageSize) {
						return err
					}
				}
				from += pageSize
			}
		}
		for i := 0; i < size; i += pageSize {
			page, id := window[scanLead+i:][:min(pageSize, size-i)], pageID((at+int64(i))/pageSize)
			s.written = s.written || len(bytes.Trim(page, "\x00\xff")) > 0
			s.paged = s.paged || pageOrder(window[scanLead+i:], id) != nil
		}
		visit(window, at, size)
		if s.progress != nil {
			s.progress(Size(at)+Size(size), Size(s.size))
		}
	}
	return nil
}

// pageOrder returns the byte order in which a page is the branch or leaf of the
// given number, or nil.
func pageOrder(page []byte, id pageID) binary.ByteOrder {
	for _, o := range byteOrders {
		if kind := o.Uint16(page[8:]); id >= 2 && pageID(o.Uint64(page)) == id && (kind == kindLeaf || kind == kindBranch) {
			return o
		}
	}
	return nil
}

// findRoot returns the newest root that agrees with its tables' digests.
func (s *scanner) findRoot() (newest meta, err error) {
	err = s.scan(func(window []byte, at int64, size int) {
		for i := 0; i < size; i += pageSize {
			id := pageID((at + int64(i)) / pageSize)
			order := pageOrder(window[scanLead+i:], id)
			if order == nil {
				continue
			}
			t := tree{file: s.file, meta: meta{order: order, root: id, pages: pageID(s.size / pageSize)}}
			if commit, err := t.loadBuckets(); err == nil && uint64(commit) > newest.commit {
				newest = t.meta
				newest.commit = uint64(commit)
			}
		}
	})
	return newest, err
}

// carve finds records by their headers and checksums. It looks for those of the
// caller's tables only if it is told the last commit: they can be long, and
// checking every long one that noise seems to hold would take hours.
func (s *scanner) carve(lastCommit uint32, visit func(table Table, key, value []byte, at int64)) error {
	next := int64(0)
	return s.scan(func(window []byte, at int64, size int) {
		for i := scanLead + int(max(0, next-at)); i < scanLead+size; i++ {
			v := window[i:]
			table, keySize, length := Table(v[4]), int(v[5]), int(binary.BigEndian.Uint16(v[6:]))
			switch table {
			case tableBlocks:
				if keySize != 8 {
					continue
				}
			case tableMeta, tableNotes, tableLayouts, tableLayoutsCopy:
				if length > pageSize {
					continue
				}
			default:
				if !table.isCallers() || lastCommit == 0 {
					continue
				}
			}
			if keySize == 0 || lastCommit != 0 && recordCommit(v) > lastCommit {
				continue
			}
			key, value := window[i-keySize:i], v[:recordHeaderSize+length]
			start := at + int64(i-scanLead)
			if _, ok := openRecord(table, key, value); ok && start+int64(len(value)) <= s.size {
				visit(table, key, value, start)
				// A reading may look like a record, but it is not one.
				i += len(value) - 1
				next = start + int64(len(value))
			}
		}
	})
}
