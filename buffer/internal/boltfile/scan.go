package boltfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// scanner reads a file from end to end without relying on its tree.
type scanner struct {
	file     io.ReaderAt
	size     int64
	progress func(done, total int64)

	// sawNode says that a scan found a branch or leaf with the right page number.
	sawNode bool
	// sawData says that a scan found bytes other than 0x00 (a hole) and 0xff (erased flash).
	sawData bool
}

const (
	scanStep = 64 * PageSize
	// scanLead and scanTrail are read before and after each step, so that the window holds
	// the key and the payload of every record whose header is in the step.
	scanLead  = PageSize
	scanTrail = (RecordHeaderSize + MaxPayloadSize + PageSize) / PageSize * PageSize
)

// scan calls visit for each step of the file. The step starts at scanLead in the window.
// Pages that cannot be read appear as zeros. If there are many, the device has failed
// rather than the file, and scan returns the error.
func (s *scanner) scan(visit func(window []byte, at int64, size int)) error {
	window := make([]byte, scanLead+scanStep+scanTrail)
	var unreadable int64
	for at := int64(0); at < s.size; at += scanStep {
		size := int(min(scanStep, s.size-at))
		clear(window)
		from := max(0, at-scanLead)
		part := window[from-(at-scanLead):]
		if _, err := s.file.ReadAt(part, from); err != nil && !errors.Is(err, io.EOF) {
			for page := range slices.Chunk(part, PageSize) {
				_, err := s.file.ReadAt(page, from)
				if err != nil && !errors.Is(err, io.EOF) && from >= at && from < at+scanStep {
					unreadable += PageSize
					if unreadable > max(s.size/10, 2*PageSize) {
						return err
					}
				}
				from += PageSize
			}
		}
		for i := 0; i < size; i += PageSize {
			page := window[scanLead+i:][:min(PageSize, size-i)]
			id := PageID((at + int64(i)) / PageSize)
			s.sawData = s.sawData || len(bytes.Trim(page, "\x00\xff")) > 0
			s.sawNode = s.sawNode || pageOrder(window[scanLead+i:], id) != nil
		}
		visit(window, at, size)
		if s.progress != nil {
			s.progress(at+int64(size), s.size)
		}
	}
	return nil
}

// pageOrder returns the byte order in which a page is the branch or leaf of the
// given number, or nil.
func pageOrder(page []byte, id PageID) binary.ByteOrder {
	for _, o := range ByteOrders {
		if kind := o.Uint16(page[8:]); id >= 2 && PageID(o.Uint64(page)) == id && (kind == kindLeaf || kind == kindBranch) {
			return o
		}
	}
	return nil
}

// findRoot returns the newest root that agrees with its tables' digests.
func (s *scanner) findRoot() (newest Meta, err error) {
	err = s.scan(func(window []byte, at int64, size int) {
		for i := 0; i < size; i += PageSize {
			id := PageID((at + int64(i)) / PageSize)
			order := pageOrder(window[scanLead+i:], id)
			if order == nil {
				continue
			}
			t := Tree{File: s.file, Meta: Meta{Order: order, Root: id, Pages: PageID(s.size / PageSize)}}
			if commit, err := t.loadBuckets(); err == nil && uint64(commit) > newest.Commit {
				newest = t.Meta
				newest.Commit = uint64(commit)
			}
		}
	})
	return newest, err
}

// findRecords finds records by their headers and checksums. It searches for those of the
// caller's tables only if it is told the last commit. They can be long, and without that
// filter, checking every long record that random bytes seem to hold would take hours.
func (s *scanner) findRecords(lastCommit uint32, visit func(table Table, key, value []byte, at int64)) error {
	next := int64(0)
	return s.scan(func(window []byte, at int64, size int) {
		for i := scanLead + int(max(0, next-at)); i < scanLead+size; i++ {
			v := window[i:]
			table := Table(v[4])
			keySize := int(v[5])
			length := int(binary.BigEndian.Uint16(v[6:]))
			switch table {
			case TableBlocks:
				if keySize != 8 {
					continue
				}
			case TableMeta, TableNotes, TableLayouts, TableLayoutsCopy:
				if length > PageSize {
					continue
				}
			default:
				if !table.IsCallers() || lastCommit == 0 {
					continue
				}
			}
			if keySize == 0 || lastCommit != 0 && recordCommit(v) > lastCommit {
				continue
			}
			key, value := window[i-keySize:i], v[:RecordHeaderSize+length]
			start := at + int64(i-scanLead)
			if _, ok := DecodeRecord(table, key, value); ok && start+int64(len(value)) <= s.size {
				visit(table, key, value, start)
				// Skip the payload, in which a reading could resemble a record.
				i += len(value) - 1
				next = start + int64(len(value))
			}
		}
	})
}
