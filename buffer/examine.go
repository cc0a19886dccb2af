package buffer

import (
	"errors"
	"fmt"
	"os"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
	"github.com/tinyipfix/concentrator/internal/util/durable"
)

// Findings is the result of Examine.
type Findings struct {
	// Format is the version of the file's format.
	Format int
	// Identity is 0 if it is lost.
	Identity Identity
	// Damage describes what is wrong, and is nil if nothing is.
	Damage *Event
}

// Examine checks every record of a file without changing it, and returns a read-only ring
// of everything that is readable. While that ring is open, Open cannot open the file.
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
	r.file, err = openLocked(r.path, os.O_RDONLY, true)
	if err == nil {
		err = r.read(true)
	}
	if err == nil {
		err = boltfile.Guard(func() (err error) {
			findings.Identity, err = readLabel(r.contents)
			return err
		})
	}
	if x, salvaged := r.contents.(*salvageIndex); err == nil && salvaged {
		err = r.reportLoss(x)
	}
	if err != nil {
		return nil, Findings{}, errors.Join(fmt.Errorf("buffer %s: %w", path, err), r.close())
	}
	return r, findings, nil
}

// SaveAs writes a ring from Examine to a compact new file, without the delivered readings.
// It atomically replaces any file at the path, which may be the one that was examined.
func (r *Ring) SaveAs(path string) error {
	if !r.readOnly {
		return errors.New("a buffer that is in use cannot be copied")
	}
	r.commitMu.Lock()
	defer r.commitMu.Unlock()
	path = followLinks(path)
	d, err := r.writeTempCopy(path)
	if err != nil {
		return err
	}
	if err := os.Rename(d.file.Name(), path); err != nil {
		return d.discard(err)
	}
	return errors.Join(durable.SyncParentDir(path), d.close())
}

// Readings visits all committed readings in the file in order, whichever cursors they are
// for, until visit returns false. The offsets here count all readings, unlike those of a
// cursor. A reading is waiting if some cursor has yet to confirm it, or if the ring has no
// cursors and the reading was never delivered.
func (r *Ring) Readings(visit func(e Entry, waiting bool) bool) error {
	r.cursorMu.Lock()
	h := r.head.Load()
	tail := r.tailLocked()
	states := r.statesLocked()
	r.cursorMu.Unlock()
	reader := Reader{cursor: &Cursor{ring: r}}
	for b, more := &reader.block, true; more && reader.load(h); reader.next = b.end {
		for at := b.next; more && at < h.next; at++ {
			rd, ok := b.read()
			if !ok {
				break
			}
			route := b.group.route
			waiting := len(states) == 0 && at >= tail
			for _, s := range states {
				waiting = waiting || at >= s.next && route.Skip&s.audience() == 0
			}
			if at >= reader.next {
				more = visit(Entry{Reading: rd, Offset: Offset(at), Run: b.run, Housekeeping: route.Housekeeping}, waiting)
			}
		}
	}
	return reader.err
}
