package buffer

import (
	"errors"
	"fmt"
	"os"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/durable"
)

// Findings is what Examine has learnt of a file.
type Findings struct {
	// Format is the version of the file's format.
	Format int
	// Identity is 0 if it is lost.
	Identity Identity
	// Damage describes what is wrong, and is nil if nothing is.
	Damage *Event
}

// Examine checks every record of a file, and returns a ring of all that is
// readable. That ring cannot commit, and keeps the file from being opened by Open.
// The file is not changed.
//
// A non-nil progress is called during each pass through the file, and during SaveAs.
func Examine(path string, progress func(done, total Size)) (*Ring, Findings, error) {
	findings := Findings{Format: formatVersion}
	r := newRing(path, Options{MaxSize: MinSize, Report: func(e Event) { findings.Damage = &e }})
	r.readOnly = true
	r.progress = func(done, total int64) {
		if progress != nil {
			progress(Size(done), Size(total))
		}
	}
	var err error
	if r.file, err = openLocked(r.path, os.O_RDONLY, true); err == nil {
		err = r.read(true)
	}
	if err == nil {
		err = boltfile.Guard(func() (err error) { findings.Identity, err = readLabel(r.contents); return err })
	}
	if x, salvaged := r.contents.(*salvageIndex); err == nil && salvaged {
		err = r.settle(x)
	}
	if err != nil {
		return nil, Findings{}, errors.Join(fmt.Errorf("buffer %s: %w", path, err), r.close())
	}
	return r, findings, nil
}

// SaveAs writes what a ring from Examine holds, less the delivered readings, to a
// file that is as small as can be. That replaces any file at the path in one step,
// and the path may be the one that was examined.
func (r *Ring) SaveAs(path string) error {
	if !r.readOnly {
		return errors.New("a buffer that is in use cannot be copied")
	}
	r.commitMu.Lock()
	defer r.commitMu.Unlock()
	path = followLinks(path)
	d, err := r.makeDraft(path)
	if err != nil {
		return err
	}
	if err := os.Rename(d.file.Name(), path); err != nil {
		return d.abandon(err)
	}
	return errors.Join(durable.SyncName(path), d.close())
}

// Readings visits the committed readings in the file in order, whoever they are
// for, until visit returns false. Offsets count them all. A reading is waiting
// if a cursor has yet to confirm it, or if no cursor ever has.
func (r *Ring) Readings(visit func(e Entry, waiting bool) bool) error {
	r.cursorMu.Lock()
	h, tail, states := r.head.Load(), r.tailLocked(), r.statesLocked()
	r.cursorMu.Unlock()
	reader := Reader{cursor: &Cursor{ring: r}}
	for b, more := &reader.block, true; more && reader.load(h); reader.next = b.end {
		for at := b.next; more && at < h.next; at++ {
			rd, ok := b.read()
			if !ok {
				break
			}
			route, waiting := b.group.route, len(states) == 0 && at >= tail
			for _, s := range states {
				waiting = waiting || at >= s.next && route.Skip&s.audience() == 0
			}
			more = at < reader.next || visit(Entry{Reading: rd, Offset: Offset(at), Run: b.run, Housekeeping: route.Housekeeping}, waiting)
		}
	}
	return reader.err
}
