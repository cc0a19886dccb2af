package buffer

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// store is the part of a Ring that manages its file.
type store struct {
	path string
	// progress is told how far a scan or copy has come. It may be nil.
	progress func(done, total int64)
	readOnly bool

	// writeMu is held for a transaction or a salvage, and guards the fields below. They
	// change only while commitMu is held too, so either lock is enough to read them.
	writeMu sync.Mutex
	// file holds the file lock. It is nil until the disk has room to create the file.
	file   *os.File
	folder folder
	// db is nil while the file cannot be written.
	db *bolt.DB
	// metaPages is a copy of the meta pages as the last commit left them.
	metaPages boltfile.MetaPages

	// viewMu guards contents, and is read-locked for each view. A transaction reuses the
	// pages of the commit before the last, so it first waits for the views of that commit.
	viewMu   sync.RWMutex
	contents boltfile.Contents

	// lastBlock is a copy of the newest block, which later commits may extend. Salvage
	// uses it if the block is lost from the file.
	lastBlock atomic.Pointer[block]
	// needsRepair holds the time since which the file has needed repair, or nil.
	needsRepair      atomic.Pointer[time.Time]
	commits, repairs atomic.Uint64
}

func (s *store) fileSize() (int64, error) {
	info, err := s.file.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (s *store) current() boltfile.Contents {
	s.viewMu.RLock()
	defer s.viewMu.RUnlock()
	return s.contents
}

func (s *store) setContents(c boltfile.Contents) {
	s.viewMu.Lock()
	defer s.viewMu.Unlock()
	s.contents = c
}

// view calls f with what is committed. If f runs into damage, it is called again with what
// was salvaged, so it must reset its results first. Views must not nest.
func (r *Ring) view(f func(boltfile.Contents)) error {
	for {
		r.viewMu.RLock()
		c := r.contents
		err := boltfile.Guard(func() error { f(c); return nil })
		r.viewMu.RUnlock()
		if _, salvaged := c.(*salvageIndex); salvaged || !errors.Is(err, ErrDamaged) {
			return err
		}
		r.writeMu.Lock()
		err = r.switchToSalvageLocked(err)
		r.writeMu.Unlock()
		if err != nil {
			return err
		}
	}
}

// switchToSalvageLocked stops reading through the file's tree, salvages the file, and asks
// for the commit that will replace it. The caller holds writeMu, or is Open.
func (r *Ring) switchToSalvageLocked(cause error) error {
	if _, salvaged := r.current().(*salvageIndex); salvaged {
		return nil
	}
	x, err := r.salvage(cause)
	if err != nil {
		return err
	}
	r.setContents(x)
	r.repairs.Add(1)
	r.requestRepair()
	return nil
}

// requestRepair makes a commit pending, which will repair the file first.
func (r *Ring) requestRepair() {
	now := time.Now()
	if r.needsRepair.CompareAndSwap(nil, &now) {
		idle.Wake(r.changed)
	}
}

// update runs one transaction that may grow the file up to limit. If it fails with
// ErrDamaged, the ring has switched to a salvageIndex.
func (r *Ring) update(limit Size, f func(*boltfile.Writer) error) error {
	r.writeMu.Lock()
	defer r.writeMu.Unlock()
	err := r.updateLocked(limit, f)
	if errors.Is(err, ErrDamaged) {
		if err := r.switchToSalvageLocked(err); err != nil {
			return err
		}
	}
	return err
}

func (r *Ring) updateLocked(limit Size, f func(*boltfile.Writer) error) error {
	last, ok := r.current().(*boltfile.Tree)
	if !ok {
		return ErrDamaged
	}
	if r.db == nil {
		if err := r.reopenLocked(); err != nil {
			return err
		}
	}
	// Use a tree with an empty cache, because bbolt will see the pages as they are now.
	before := &boltfile.Tree{File: r.file, Meta: last.Meta, CacheSize: boltfile.WriterCacheSize}
	if pages, err := boltfile.ReadMetaPages(r.file); err != nil {
		return err
	} else if pages != r.metaPages {
		return errMetaPage
	}
	if err := r.checkLength(last.Meta); err != nil {
		return err
	}
	if err := before.CheckEnds(); err != nil {
		return err
	}
	r.setContents(last) // This waits for the views of the commit before the last.
	r.db.MaxSize = int(limit)
	err := boltfile.Transact(r.db, before, f)
	if err == nil {
		err = r.loadCommitLocked()
	}
	switch {
	case err == nil:
		r.commits.Add(1)
	case !errors.Is(err, bolterrors.ErrMaxSizeReached) && !errors.Is(err, ErrDamaged):
		r.closeBoltLocked()
		_ = r.reopenLocked() // The next commit tries again.
	}
	return err
}

var errMetaPage = boltfile.Damaged("a meta page is wrong")

func (s *store) checkLength(m boltfile.Meta) error {
	size, err := s.fileSize()
	if err == nil && size < m.Pages.Offset() {
		return boltfile.Damaged("it is truncated at %s of %s", Size(size), Size(m.Pages.Offset()))
	}
	return err
}

// loadCommitLocked makes the commit that bbolt has just written visible to readers.
func (s *store) loadCommitLocked() error {
	pages, err := boltfile.ReadMetaPages(s.file)
	if err != nil {
		return err
	}
	m, valid, err := pages.Newest()
	if err != nil || valid < len(pages) {
		return errMetaPage
	}
	s.metaPages = pages
	s.setContents(&boltfile.Tree{File: s.file, Meta: m})
	return nil
}

func (s *store) closeBoltLocked() {
	if s.db != nil {
		// Closing bbolt releases the file lock, which the two handles share, so take it
		// again. If another process gets it first, reopenLocked reports that.
		_ = s.db.Close()
		_ = lock(s.file, false)
		s.db = nil
	}
}

// reopenLocked makes the file writable again after a failed transaction.
//
// After a failed sync, the kernel's cache holds a commit that the disk may not have, and a
// later sync does not write it. Building on that commit would overwrite the last safe one,
// so its meta page is put back as it was.
func (r *Ring) reopenLocked() error {
	file, err := os.OpenFile(r.path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	m, _, _ := r.metaPages.Newest() // They were valid when they were copied.
	t := &boltfile.Tree{File: file, Meta: m}
	spare := boltfile.PageID(m.Commit+1) % 2 // The meta page that the failed commit wrote.
	unlock(r.file)
	err = lock(file, false)
	var pages boltfile.MetaPages
	if err == nil {
		dropPageCache(file)
		pages, err = boltfile.ReadMetaPages(file)
	}
	if err == nil && pages[1-spare] != r.metaPages[1-spare] {
		err = errMetaPage
	}
	if err == nil {
		_, err = file.WriteAt(r.metaPages[spare][:], spare.Offset())
	}
	if err == nil {
		err = file.Sync()
	}
	if err == nil {
		err = t.Load()
	}
	if err == nil {
		r.db, err = openBolt(file, r.options.MaxSize)
	}
	if err != nil {
		return errors.Join(err, file.Close(), lock(r.file, false))
	}
	old := r.file
	r.file = file
	r.rememberFolder()
	r.setContents(t)
	if err := old.Close(); err != nil {
		return fmt.Errorf("closing the old handle: %w", err)
	}
	return nil
}

func (s *store) close() (err error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.setContents(closed{})
	if s.db != nil {
		err = s.db.Close()
	}
	if s.file != nil {
		unlock(s.file) // A child process that is just starting has a copy of the handle.
		err = errors.Join(err, s.file.Close())
	}
	s.folder.close()
	s.db = nil
	s.file = nil
	s.folder = folder{}
	return err
}

// closed is the contents of a ring after Close.
type closed struct{}

func (closed) Cursor(boltfile.Table) boltfile.Cursor {
	boltfile.Must(os.ErrClosed)
	return nil
}
