package buffer

import (
	"cmp"
	"errors"
	"os"

	bolt "go.etcd.io/bbolt"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/durable"
)

// copyStep limits each transaction of a copy, and so the memory that the copy uses.
const copyStep = 512 * KiB

// tempFile is a new buffer file that still has its temporary name.
type tempFile struct {
	file *os.File
	db   *bolt.DB
}

func (d tempFile) close() (err error) {
	if d.db != nil {
		err = d.db.Close()
	}
	return errors.Join(err, d.file.Close())
}

func (d tempFile) discard(cause error) error {
	return errors.Join(cause, os.Remove(d.file.Name()), d.close())
}

// writeTempCopy copies everything that is committed and still needed into a new, synced
// file beside path. The caller holds commitMu.
func (r *Ring) writeTempCopy(path string) (d tempFile, err error) {
	if err := durable.MakeParentDirs(path); err != nil {
		return d, err
	}
	d.file, err = openLocked(path+newSuffix, os.O_RDWR|os.O_CREATE, false)
	if err != nil {
		return d, err
	}
	if r.file != nil {
		if old, err := r.file.Stat(); err == nil {
			copyOwner(d.file, old)
			_ = d.file.Chmod(old.Mode().Perm()) // Not every filesystem has modes.
		}
	}
	err = d.file.Truncate(0)
	if err == nil {
		d.db, err = openBolt(d.file, r.options.MaxSize)
	}
	if err == nil {
		// One sync at the end is enough, as nothing uses the file until it is renamed.
		d.db.NoSync = true
		err = r.copyInto(d.db)
		d.db.NoSync = false
	}
	if err == nil {
		err = d.file.Sync()
	}
	if err != nil {
		return d, d.discard(err)
	}
	return d, nil
}

func (r *Ring) copyInto(db *bolt.DB) error {
	layouts := r.layouts.all()
	r.cursorMu.Lock()
	h := *r.head.Load()
	h.tail = r.tailLocked()
	states := r.statesLocked()
	r.cursorMu.Unlock()

	// Write the layouts first, so that they lie near the start of the file and survive a
	// truncation.
	err := boltfile.Transact(db, nil, func(w *boltfile.Writer) error {
		err := errors.Join(writeLabel(w, r.identity), writeMeta(w, &h, states, nil))
		for number, l := range layouts {
			key, encoding := number.key(), []byte(l.Encoding())
			err = errors.Join(err, w.Put(boltfile.TableLayouts, key, encoding), w.Put(boltfile.TableLayoutsCopy, key, encoding))
		}
		return err
	})
	// This reads without a view, which would block a salvage for the whole copy. That is
	// safe because commitMu keeps any commit from changing the file.
	from := r.current()
	total := int64(fileSize(r.path))
	var done int64
	copyTable := func(table boltfile.Table, start []byte) error {
		c := from.Cursor(table)
		for k, v := c.Floor(start); k != nil; {
			err := boltfile.Transact(db, nil, func(w *boltfile.Writer) error {
				for end := done + int64(copyStep); k != nil && done < end; k, v = c.Next() {
					payload, ok := boltfile.DecodeRecord(table, k, v)
					done += boltfile.RecordSize(k, v)
					if !ok || table == boltfile.TableBlocks && !isNeeded(k, v, h.tail) {
						continue
					}
					if err := w.Put(table, k, payload); err != nil {
						return err
					}
				}
				return writeMeta(w, &h, states, nil)
			})
			if err != nil {
				return err
			}
			if r.progress != nil {
				r.progress(done, total)
			}
		}
		return nil
	}
	for table := boltfile.Table('a'); err == nil && table.IsCallers(); table++ {
		err = boltfile.Guard(func() error { return copyTable(table, nil) })
	}
	if err != nil {
		return err
	}
	return boltfile.Guard(func() error { return copyTable(boltfile.TableBlocks, h.tail.key()) })
}

// isNeeded reports whether a stored block is readable and has readings from the tail on.
func isNeeded(key, stored []byte, tail position) bool {
	var b blockReader
	return b.open(key, stored, nil) && b.end > tail
}

// replaceFile replaces the ring's file with a fresh copy. If keepOld is set and the old
// file could be kept, it returns that file's new name. The caller holds commitMu.
func (r *Ring) replaceFile(keepOld bool) (aside string, err error) {
	if !isAt(r.file, r.path) && !isAt(nil, r.path) {
		return "", errReplaced
	}
	d, err := r.writeTempCopy(r.path)
	if err != nil {
		return "", err
	}
	// Another process may have made the file while this one wrote the copy.
	if !isAt(r.file, r.path) && !isAt(nil, r.path) {
		return "", d.discard(errReplaced)
	}
	if keepOld {
		aside = r.setAside()
	}
	if err := os.Rename(d.file.Name(), r.path); err != nil {
		return "", d.discard(err)
	}
	r.writeMu.Lock()
	defer r.writeMu.Unlock()
	oldFile, oldDB := r.file, r.db
	r.file, r.db = d.file, d.db
	r.allocated = 0
	r.nameUnsynced = true
	if err := r.loadCommitLocked(); err != nil {
		r.file, r.db = oldFile, oldDB
		return "", errors.Join(err, d.close())
	}
	r.needsRepair.Store(nil)
	// If this fails, each commit tries it again, and fails until it succeeds.
	if err := r.syncName(); err == nil {
		r.removeHidden(oldFile)
	}
	r.rememberFolder()
	if oldFile != nil {
		_ = tempFile{oldFile, oldDB}.close() // The old file is no longer needed.
	}
	return aside, nil
}

// compact replaces an undamaged file with a copy that has no free pages. The caller holds
// commitMu.
func (r *Ring) compact() error {
	_, err := r.replaceFile(false)
	if errors.Is(err, ErrDamaged) {
		r.writeMu.Lock()
		defer r.writeMu.Unlock()
		return cmp.Or(r.switchToSalvageLocked(err), err)
	}
	return err
}

var errReplaced = errors.New("another file has taken the buffer's place; open that one")

// syncName syncs the directory after a rename, unless that is done already.
func (r *Ring) syncName() error {
	if !r.nameUnsynced {
		return nil
	}
	err := durable.SyncParentDir(r.path)
	r.nameUnsynced = err != nil
	return err
}
