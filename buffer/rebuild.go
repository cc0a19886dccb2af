package buffer

import (
	"cmp"
	"errors"
	"os"

	bolt "go.etcd.io/bbolt"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/durable"
)

// copyStep bounds a transaction of a copy, and so its memory.
const copyStep = 512 * KiB

// draft is a new file under its temporary name.
type draft struct {
	file *os.File
	db   *bolt.DB
}

func (d draft) close() (err error) {
	if d.db != nil {
		err = d.db.Close()
	}
	return errors.Join(err, d.file.Close())
}

func (d draft) abandon(cause error) error {
	return errors.Join(cause, os.Remove(d.file.Name()), d.close())
}

// makeDraft copies all that is committed and still wanted into a new, synced
// file beside path. The caller holds commitMu.
func (r *Ring) makeDraft(path string) (d draft, err error) {
	if err := durable.MakeFolderFor(path); err != nil {
		return d, err
	}
	if d.file, err = openLocked(path+newSuffix, os.O_RDWR|os.O_CREATE, false); err != nil {
		return d, err
	}
	if r.file != nil {
		if old, err := r.file.Stat(); err == nil {
			copyOwner(d.file, old)
			_ = d.file.Chmod(old.Mode().Perm()) // Not every filesystem has modes.
		}
	}
	if err = d.file.Truncate(0); err == nil {
		d.db, err = openBolt(d.file, r.options.MaxSize)
	}
	if err == nil {
		// Nothing depends on the file before it has its name.
		d.db.NoSync = true
		err = r.copyInto(d.db)
		d.db.NoSync = false
	}
	if err == nil {
		err = d.file.Sync()
	}
	if err != nil {
		return d, d.abandon(err)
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

	// The layouts come first, and so near the start of the file.
	err := boltfile.Transact(db, nil, func(w *boltfile.Writer) error {
		err := errors.Join(writeLabel(w, r.identity), writeMeta(w, &h, states, nil))
		for number, l := range layouts {
			err = errors.Join(err, w.Put(boltfile.TableLayouts, number.key(), []byte(l.Encoding())), w.Put(boltfile.TableLayoutsCopy, number.key(), []byte(l.Encoding())))
		}
		return err
	})
	// No commit can change the contents, and a view would hold up a salvage.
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
					if !ok || table == boltfile.TableBlocks && !isWanted(k, v, h.tail) {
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

func isWanted(key, stored []byte, tail position) bool {
	var b blockReader
	return b.open(key, stored, nil) && b.end > tail
}

// replaceFile puts a copy in the place of the ring's file, and returns the name
// under which the old one is kept, if it is. The caller holds commitMu.
func (r *Ring) replaceFile(keepOld bool) (aside string, err error) {
	if !isAt(r.file, r.path) && !isAt(nil, r.path) {
		return "", errReplaced
	}
	d, err := r.makeDraft(r.path)
	if err != nil {
		return "", err
	}
	// Another process may have made the file while this one waited for the draft.
	if !isAt(r.file, r.path) && !isAt(nil, r.path) {
		return "", d.abandon(errReplaced)
	}
	if keepOld {
		aside = r.setAside()
	}
	if err := os.Rename(d.file.Name(), r.path); err != nil {
		return "", d.abandon(err)
	}
	r.writeMu.Lock()
	defer r.writeMu.Unlock()
	oldFile, oldDB := r.file, r.db
	r.file, r.db, r.claimed, r.unsynced = d.file, d.db, 0, true
	if err := r.adoptLocked(); err != nil {
		r.file, r.db = oldFile, oldDB
		return "", errors.Join(err, d.close())
	}
	r.unfit.Store(nil)
	if r.syncName() == nil { // No commit succeeds before this has.
		r.removeHidden(oldFile)
	}
	r.noteFolder()
	if oldFile != nil {
		_ = draft{oldFile, oldDB}.close() // Nothing more is wanted of it.
	}
	return aside, nil
}

// compact puts a copy of a sound file at the ring's path, and goes on with that.
// The caller holds commitMu.
func (r *Ring) compact() error {
	_, err := r.replaceFile(false)
	if errors.Is(err, ErrDamaged) {
		r.writeMu.Lock()
		defer r.writeMu.Unlock()
		return cmp.Or(r.distrustLocked(err), err)
	}
	return err
}

var errReplaced = errors.New("another file has taken the buffer's place; open that one")

// syncName makes it durable that the path leads to the new file.
func (r *Ring) syncName() error {
	if !r.unsynced {
		return nil
	}
	err := durable.SyncName(r.path)
	r.unsynced = err != nil
	return err
}
