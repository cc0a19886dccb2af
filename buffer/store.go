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

// store is the part of a ring that is its file.
type store struct {
	path string
	// progress may be nil.
	progress func(done, total int64)
	readOnly bool

	// writeMu is held for a transaction or a salvage. What it guards changes only
	// under commitMu as well.
	writeMu sync.Mutex
	// file holds the lock. It is nil until there is room to make one.
	file   *os.File
	folder folder
	// db is nil while the file cannot be written.
	db *bolt.DB
	// metaPages is as the last commit left them.
	metaPages boltfile.MetaPages

	// viewMu keeps a write from beginning while the commit before the last is
	// being read, as it reuses those pages.
	viewMu   sync.RWMutex
	contents boltfile.Contents

	// lastBlock is a copy of the block that may be written again.
	lastBlock atomic.Pointer[block]
	// unfit is since when the file has needed mending, or nil.
	unfit            atomic.Pointer[time.Time]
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

func (s *store) show(c boltfile.Contents) {
	s.viewMu.Lock()
	defer s.viewMu.Unlock()
	s.contents = c
}

// view calls f with what is committed. If that proves damaged, f is called again
// with what could be saved, so it must start afresh. Views must not nest.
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
		err = r.distrustLocked(err)
		r.writeMu.Unlock()
		if err != nil {
			return err
		}
	}
}

// distrustLocked turns from the file's tree to an index, and asks for the commit
// that will replace the file.
func (r *Ring) distrustLocked(cause error) error {
	if _, salvaged := r.current().(*salvageIndex); salvaged {
		return nil
	}
	x, err := r.salvage(cause)
	if err != nil {
		return err
	}
	r.show(x)
	r.repairs.Add(1)
	r.markUnfit()
	return nil
}

func (r *Ring) markUnfit() {
	now := time.Now()
	if r.unfit.CompareAndSwap(nil, &now) {
		idle.Wake(r.changed)
	}
}

// update runs one transaction that may grow the file up to limit. If it fails
// with ErrDamaged, the ring has turned to an index.
func (r *Ring) update(limit Size, f func(*boltfile.Writer) error) error {
	r.writeMu.Lock()
	defer r.writeMu.Unlock()
	err := r.updateLocked(limit, f)
	if errors.Is(err, ErrDamaged) {
		if err := r.distrustLocked(err); err != nil {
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
		if err := r.reconnectLocked(); err != nil {
			return err
		}
	}
	// Nothing that was read before counts: bbolt will see the file as it is now.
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
	r.show(last) // This waits for those who read the commit before.
	r.db.MaxSize = int(limit)
	err := boltfile.Transact(r.db, before, f)
	if err == nil {
		err = r.adoptLocked()
	}
	switch {
	case err == nil:
		r.commits.Add(1)
	case !errors.Is(err, bolterrors.ErrMaxSizeReached) && !errors.Is(err, ErrDamaged):
		r.disconnectLocked()
		_ = r.reconnectLocked() // The next commit tries again.
	}
	return err
}

var errMetaPage = boltfile.Damaged("a meta page is wrong")

func (s *store) checkLength(m boltfile.Meta) error {
	size, err := s.fileSize()
	if err == nil && size < m.Pages.Offset() {
		return boltfile.Damaged("it is cut short at %s of %s", Size(size), Size(m.Pages.Offset()))
	}
	return err
}

// adoptLocked shows readers the commit that bbolt has just made.
func (s *store) adoptLocked() error {
	pages, err := boltfile.ReadMetaPages(s.file)
	if err != nil {
		return err
	}
	m, sound, err := pages.Newest()
	if err != nil || sound < len(pages) {
		return errMetaPage
	}
	s.metaPages = pages
	s.show(&boltfile.Tree{File: s.file, Meta: m})
	return nil
}

func (s *store) disconnectLocked() {
	if s.db != nil {
		// bbolt gives up the lock that it shares. Should another process take it in
		// this instant, reconnectLocked says so.
		_ = s.db.Close()
		_ = lock(s.file, false)
		s.db = nil
	}
}

// reconnectLocked makes the file writable again.
//
// After a failed sync the kernel shows a commit that the disk may not have, and a
// later sync does not write it. Building on it would overwrite the last one that
// is safe, so the meta page is put back as it was.
func (r *Ring) reconnectLocked() error {
	file, err := os.OpenFile(r.path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	m, _, _ := r.metaPages.Newest() // They were sound when they were kept.
	t, spare := &boltfile.Tree{File: file, Meta: m}, boltfile.PageID(m.Commit+1)%2
	unlock(r.file)
	err = lock(file, false)
	var pages boltfile.MetaPages
	if err == nil {
		forgetCache(file)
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
	r.noteFolder()
	r.show(t)
	if err := old.Close(); err != nil {
		return fmt.Errorf("closing the old handle: %w", err)
	}
	return nil
}

func (s *store) close() (err error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.show(closed{})
	if s.db != nil {
		err = s.db.Close()
	}
	if s.file != nil {
		unlock(s.file) // A child process that is just starting has a copy of the handle.
		err = errors.Join(err, s.file.Close())
	}
	s.folder.close()
	s.db, s.file, s.folder = nil, nil, folder{}
	return err
}

// closed is the contents of a ring after Close.
type closed struct{}

func (closed) Cursor(boltfile.Table) boltfile.Cursor {
	boltfile.Must(os.ErrClosed)
	return nil
}
