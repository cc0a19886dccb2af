package buffer

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
)

// copySuffixes name the damaged files that are kept, the latest first.
var copySuffixes = [2]string{".damaged", ".damaged.old"}

func (r *Ring) report(e Event) {
	if r.options.Report != nil {
		r.options.Report(e)
	}
}

// mend makes the file fit for a commit. The caller holds commitMu, or is Open.
func (r *Ring) mend() error {
	if r.unfit.Load() == nil {
		return nil
	}
	x, salvaged := r.current().(*salvageIndex)
	if !salvaged {
		r.writeMu.Lock()
		var err error
		if r.db == nil {
			err = r.reconnectLocked()
		}
		if errors.Is(err, ErrDamaged) {
			err = r.distrustLocked(err)
		}
		if x, salvaged = r.current().(*salvageIndex); err == nil && !salvaged {
			r.unfit.Store(nil)
		}
		r.writeMu.Unlock()
		if !salvaged {
			return err
		}
	}
	if err := r.settle(x); err != nil {
		return err
	}
	if time.Now().Before(r.nextRebuild) {
		return r.rebuildErr
	}
	began, existed := time.Now(), r.file != nil
	var aside string
	err := r.clearWay(x)
	if err == nil {
		aside, err = r.replaceFile(x.cause != nil)
	}
	if err != nil {
		// Copying a backlog in vain again and again would wear the flash out.
		r.nextRebuild, r.rebuildErr = time.Now().Add(20*time.Since(began)), fmt.Errorf("making a new file: %w", err)
		return r.rebuildErr
	}
	switch {
	case aside != "":
		r.report(Event{Kind: Rebuilt, Copy: aside, Message: "the buffer is repaired; the damaged file is kept as " + aside})
	case x.cause != nil:
		r.report(Event{Kind: Rebuilt, Message: "the buffer is repaired; the damaged file is not kept"})
	case existed:
		r.report(Event{Kind: Rebuilt, Message: "the buffer came from a machine of the other byte order, and is converted with all that it held"})
	}
	return nil
}

// settle counts and reports, once, what a salvage has lost.
func (r *Ring) settle(x *salvageIndex) error {
	if x.lossReported || x.cause == nil {
		return nil
	}
	lost, err := r.recount(x)
	if err != nil {
		return err
	}
	x.lossReported = true
	loss := fmt.Sprintf("%d readings are lost", lost)
	if x.stale {
		loss = fmt.Sprintf("its last commit cannot be read in full: %d readings are known to be lost, more may be, and some may be sent again", lost)
	}
	cause := strings.TrimPrefix(x.cause.Error(), ErrDamaged.Error()+": ")
	r.report(Event{Kind: Damaged, Readings: lost, Message: fmt.Sprintf("the buffer is damaged (%s); %s; check the storage and its power supply", cause, loss)})
	return nil
}

// recount makes each backlog what is left of it, and returns the greatest loss.
func (r *Ring) recount(x *salvageIndex) (most uint64, err error) {
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	h := r.head.Load()
	if len(r.cursors) == 0 {
		most = uint64(h.next - h.tail)
		for _, l := range x.Tables[boltfile.TableBlocks] {
			most -= uint64(min(max(blockEnd(l), h.tail), h.next) - min(max(blockStart(l), h.tail), h.next))
		}
		r.lost += most
	}
	for _, c := range r.cursors {
		s := &c.state
		left, err := c.surveyLocked(max(s.next, h.tail))
		if err != nil {
			return 0, err
		}
		lost := s.backlog - min(s.backlog, left.backlog)
		if x.stale {
			// The count may be old, but offsets tell too. An old cursor may wait for
			// readings that have been delivered since.
			missing := left.holes
			if s.next >= h.tail {
				missing += uint64(left.offset - min(left.offset, s.offset))
			}
			lost = missing - min(missing, s.holes)
		}
		s.next, s.offset, s.backlog, s.holes = left.next, left.offset, left.backlog, left.holes
		s.damaged += lost
		most, s.reported = max(most, s.damaged-s.reported), s.damaged
	}
	return most, nil
}

// clearWay finds room on the disk for a new file beside the old.
func (r *Ring) clearWay(x *salvageIndex) error {
	r.cursorMu.Lock()
	tail := r.tailLocked()
	r.cursorMu.Unlock()
	need := Size(2 * commitOverhead)
	for table, list := range x.Tables {
		for _, l := range list {
			if table != boltfile.TableBlocks || blockEnd(l) > tail {
				need += Size(boltfile.ElementSize+len(l.Key)) + Size(l.Size)*33/32
			}
		}
	}
	fits := func() bool {
		free, known := diskFree(filepath.Dir(r.path))
		return !known || free >= need
	}
	if fits() || r.discardCopies() && fits() {
		return nil
	}
	if x.cause != nil {
		r.releaseDelivered(x, tail)
	}
	if fits() {
		return nil
	}
	return fmt.Errorf("it needs %s: %w", need, syscall.ENOSPC)
}

// releaseDelivered gives the disk back the pages of a damaged file that hold only
// delivered blocks, so that draining it makes room for its successor.
func (r *Ring) releaseDelivered(x *salvageIndex, tail position) {
	if tail <= x.released {
		return
	}
	pages := map[int64]bool{}
	mark := func(l boltfile.Record, release bool) {
		for p := (l.At - int64(len(l.Key))) / pageSize; l.At >= 0 && p*pageSize < l.At+int64(l.Size); p++ {
			if pages[p] = release; !release {
				delete(pages, p)
			}
		}
	}
	// Those that wait come last, and keep any page that they share.
	blocks := x.Tables[boltfile.TableBlocks]
	from, _ := slices.BinarySearchFunc(blocks, x.released, func(l boltfile.Record, p position) int { return cmp.Compare(blockEnd(l), p) })
	for _, l := range blocks[from:] {
		mark(l, blockEnd(l) <= tail)
	}
	for table, list := range x.Tables {
		for _, l := range list {
			if table != boltfile.TableBlocks {
				mark(l, false)
			}
		}
	}
	for p := range pages {
		if deallocate(r.file, Size(p*pageSize), Size((p+1)*pageSize)) != nil {
			break
		}
	}
	x.released = tail
}

// setAside gives the damaged file a second name, or failing that another, and
// returns it. The copies together stay within MaxSize.
func (r *Ring) setAside() string {
	latest, older, size := r.path+copySuffixes[0], r.path+copySuffixes[1], fileSize(r.path)
	if size == 0 || size > r.options.MaxSize {
		return ""
	}
	// Whatever fails here costs only a copy.
	_ = os.Remove(older)
	if size+fileSize(latest) > r.options.MaxSize || os.Rename(latest, older) != nil {
		_ = os.Remove(latest)
	}
	if os.Link(r.path, latest) != nil && os.Rename(r.path, latest) != nil {
		return ""
	}
	return latest
}

// discardCopies reports whether there were any.
func (r *Ring) discardCopies() (found bool) {
	for _, suffix := range copySuffixes {
		if os.Remove(r.path+suffix) == nil {
			found = true
			r.report(Event{Kind: Discarded, Message: "there is no room to keep " + r.path + suffix + ", so it is deleted"})
		}
	}
	return found
}
