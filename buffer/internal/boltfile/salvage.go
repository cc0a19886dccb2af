package boltfile

// Salvage fills an empty index with every copy of a record that could be wanted from
// a damaged file of the given size. The last commit may be the zero Meta if it is not
// known, and progress may be nil.
//
// A table that matches its digest is taken from the tree. The others are found by
// scanning, which also finds stale copies in free pages. Stale blocks and layouts do no
// harm, and stale cursors only repeat some readings. But an entry that the caller has
// deleted must stay deleted, so entries are never taken from a page that may be free.
func (x *Index) Salvage(size int64, last Meta, progress func(done, total int64)) error {
	s := salvager{scanner: scanner{file: x.file, size: size, progress: progress}, Index: x}
	return s.gather(last)
}

// salvager is the state of one call of Salvage.
type salvager struct {
	scanner
	*Index
	// freePages is the freelist, and hasFree says that it could be read.
	freePages []uint32
	hasFree   bool
}

func (s *salvager) gather(m Meta) error {
	pages, err := ReadMetaPages(s.scanner.file)
	if err != nil {
		return err
	}
	sure := m.Order != nil
	if !sure {
		m, sure, err = s.lastCommit(&pages)
		if err != nil {
			return err
		}
	}
	hasRoot := false
	if m.Order != nil {
		hasRoot = s.gatherTree(m)
	}

	var lastCommit, newest uint32
	if sure {
		lastCommit = uint32(m.Commit)
	}
	scanned := map[Table][]Record{}
	err = s.findRecords(lastCommit, func(table Table, key, value []byte, at int64) {
		page := PageID(at / PageSize)
		live := s.hasFree && page < m.Pages && !isFree(s.freePages, page)
		newest = max(newest, recordCommit(value))
		if live || table != TableNotes && !table.IsCallers() && (table != TableBlocks || !s.hasFree) {
			scanned[table] = append(scanned[table], locate(table, key, value, at, live))
		}
	})
	if err != nil {
		return err
	}
	if !sure && uint64(newest) > m.Commit {
		// The root that was found is an old one.
		clear(s.Tables)
		clear(s.Intact)
	}
	for table, list := range scanned {
		// A stale leaf in the middle of the blocks' tree passes the digest, and only the
		// freelist reveals it. So with a freelist, scanned blocks are always added.
		if !s.Intact[table] || table == TableBlocks && s.hasFree {
			s.Tables[table] = append(s.Tables[table], list...)
		}
	}
	ours := (len(scanned) > 0 || len(s.Tables) > 0) && (s.sawNode || pages.hasMagic())
	if !ours && s.sawData && (!pages.hasMagic() || hasRoot) {
		return ErrForeign
	}
	return nil
}

// lastCommit returns the newest commit that can be found. It is sure that there is no
// later one only if at least one meta page is valid.
func (s *salvager) lastCommit(pages *MetaPages) (m Meta, sure bool, err error) {
	m, valid, err := pages.Newest()
	if err != nil || valid == len(pages) {
		return m, true, err
	}
	// With one meta page damaged, bbolt would silently go back one commit. But that
	// commit's pages were synced before its meta page, so a scan can find them.
	found, err := s.findRoot()
	if found.Commit > m.Commit {
		m = found
	}
	return m, valid > 0, err
}

// gatherTree adds the records that the tree leads to. It reports whether the root page has
// a valid bbolt header, even if it lists another program's buckets.
func (s *salvager) gatherTree(m Meta) (rooted bool) {
	file := s.scanner.file
	free, err := m.readFreelist(file)
	s.freePages = free
	s.hasFree = err == nil
	_, err = m.readPage(file, m.Root, maxSpan)
	rooted = err == nil
	// This tree does not load the freelist, which may be the damaged part.
	t := &Tree{File: file, Meta: m}
	_, rootErr := t.loadBuckets()
	for table := range t.Buckets {
		var list []Record
		err := t.Walk(table, func(n *Node, i int) {
			if table != TableBlocks || len(n.Key(i)) == 8 {
				list = append(list, locate(table, n.Key(i), n.Value(i), n.ValueAt(i), true))
			}
		})
		s.Intact[table] = err == nil && (rootErr == nil || !s.hasFree)
		if list != nil && (s.Intact[table] || !s.hasFree || table == TableBlocks) {
			s.Tables[table] = list
		}
	}
	return rooted
}
