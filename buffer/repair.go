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

// damagedSuffixes name the damaged files that are kept, the latest first.
var damagedSuffixes = [2]string{".damaged", ".damaged.old"}

// repair makes the file ready for a commit, if it is not. It reopens a file that could not
// be written, and rebuilds one that is damaged, missing or of the other byte order. The
// caller holds commitMu, or is Open.
func (r *Ring) repair() error {
	if r.needsRepair.Load() == nil {
		return nil
	}
	x, salvaged := r.current().(*salvageIndex)
	if !salvaged {
		r.writeMu.Lock()
		var err error
		if r.db == nil {
			err = r.reopenLocked()
		}
		if errors.Is(err, ErrDamaged) {
			err = r.switchToSalvageLocked(err)
		}
		x, salvaged = r.current().(*salvageIndex)
		if err == nil && !salvaged {
			r.needsRepair.Store(nil)
		}
		r.writeMu.Unlock()
		if !salvaged {
			return err
		}
	}
	if err := r.reportLoss(x); err != nil {
		return err
	}
	if time.Now().Before(r.nextRebuild) {
		return r.rebuildErr
	}
	began := time.Now()
	existed := r.file != nil
	var aside string
	err := r.makeDiskRoom(x)
	if err == nil {
		aside, err = r.replaceFile(x.cause != nil)
	}
	if err != nil {
		// Back off, because copying a backlog again and again would wear out the flash.
		r.nextRebuild = time.Now().Add(20 * time.Since(began))
		r.rebuildErr = fmt.Errorf("making a new file: %w", err)
		return r.rebuildErr
	}
	switch {
	case aside != "":
		r.report(Event{Kind: Rebuilt, Copy: aside, Message: "the buffer is repaired; the damaged file is kept as " + aside})
	case x.cause != nil:
		r.report(Event{Kind: Rebuilt, Message: "the buffer is repaired; the damaged file is not kept"})
	case existed:
		r.report(Event{Kind: Rebuilt, Message: "the buffer came from a machine of the other byte order, " +
			"and is converted with all that it held"})
	}
	return nil
}

// reportLoss counts and reports the readings that a salvage could not recover. It does so
// once for each salvage.
func (r *Ring) reportLoss(x *salvageIndex) error {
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
		loss = fmt.Sprintf("its last commit cannot be read in full: "+
			"%d readings are known to be lost, more may be, and some may be sent again", lost)
	}
	cause := strings.TrimPrefix(x.cause.Error(), ErrDamaged.Error()+": ")
	message := fmt.Sprintf("the buffer is damaged (%s); %s; check the storage and its power supply", cause, loss)
	r.report(Event{Kind: Damaged, Readings: lost, Message: message})
	return nil
}

// recount sets each cursor's backlog to what was salvaged of it, and returns the largest
// number of readings that one cursor has lost.
func (r *Ring) recount(x *salvageIndex) (most uint64, err error) {
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	h := r.head.Load()
	if len(r.cursors) == 0 {
		most = uint64(h.next - h.tail)
		for _, record := range x.Tables[boltfile.TableBlocks] {
			most -= uint64(min(max(blockEnd(record), h.tail), h.next) - min(max(blockStart(record), h.tail), h.next))
		}
		r.lost += most
	}
	for _, c := range r.cursors {
		s := &c.state
		left, err := c.countBacklogLocked(max(s.next, h.tail))
		if err != nil {
			return 0, err
		}
		lost := s.backlog - min(s.backlog, left.backlog)
		if x.stale {
			// The stored backlog may be stale, so count the gaps in the offsets instead. A
			// cursor before the tail is stale too: what it lacks there may have been
			// delivered since, and is not counted.
			missing := left.holes
			if s.next >= h.tail {
				missing += uint64(left.offset - min(left.offset, s.offset))
			}
			lost = missing - min(missing, s.holes)
		}
		s.next, s.offset = left.next, left.offset
		s.backlog, s.holes = left.backlog, left.holes
		s.damaged += lost
		most = max(most, s.damaged-s.reported)
		s.reported = s.damaged
	}
	return most, nil
}

// makeDiskRoom frees enough of the disk for a new file beside the old one. It deletes the
// kept damaged files first, and then releases the delivered part of the old file.
func (r *Ring) makeDiskRoom(x *salvageIndex) error {
	r.cursorMu.Lock()
	tail := r.tailLocked()
	r.cursorMu.Unlock()
	need := Size(2 * commitOverhead)
	for table, list := range x.Tables {
		for _, record := range list {
			if table != boltfile.TableBlocks || blockEnd(record) > tail {
				need += Size(boltfile.ElementSize+len(record.Key)) + Size(record.Size)*33/32
			}
		}
	}
	fits := func() bool {
		free, known := diskFree(filepath.Dir(r.path))
		return !known || free >= need
	}
	if fits() {
		return nil
	}
	if found := r.deleteDamagedFiles(); found && fits() {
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

// releaseDelivered punches holes in a damaged file where pages hold only delivered blocks.
// Delivering the backlog thus makes room on the disk for the new file.
func (r *Ring) releaseDelivered(x *salvageIndex, tail position) {
	if tail <= x.released {
		return
	}
	pages := map[int64]bool{}
	mark := func(record boltfile.Record, release bool) {
		for p := (record.At - int64(len(record.Key))) / pageSize; record.At >= 0 && p*pageSize < record.At+int64(record.Size); p++ {
			if release {
				pages[p] = true
			} else {
				delete(pages, p)
			}
		}
	}
	// Undelivered blocks are marked last, so a page that holds both kinds is kept.
	blocks := x.Tables[boltfile.TableBlocks]
	from, _ := slices.BinarySearchFunc(blocks, x.released, func(record boltfile.Record, p position) int {
		return cmp.Compare(blockEnd(record), p)
	})
	for _, record := range blocks[from:] {
		mark(record, blockEnd(record) <= tail)
	}
	for table, list := range x.Tables {
		for _, record := range list {
			if table != boltfile.TableBlocks {
				mark(record, false)
			}
		}
	}
	for p := range pages {
		if err := deallocate(r.file, Size(p*pageSize), Size((p+1)*pageSize)); err != nil {
			break
		}
	}
	x.released = tail
}

// setAside keeps the damaged file under another name, by a hard link or else by renaming
// it. It returns that name, or "" if the file is not kept. The kept files together stay
// within MaxSize.
func (r *Ring) setAside() string {
	latest, older := r.path+damagedSuffixes[0], r.path+damagedSuffixes[1]
	size := fileSize(r.path)
	if size == 0 || size > r.options.MaxSize {
		return ""
	}
	// Errors are ignored, as the worst outcome is that a damaged file is not kept.
	_ = os.Remove(older)
	if size+fileSize(latest) > r.options.MaxSize {
		_ = os.Remove(latest)
	} else if err := os.Rename(latest, older); err != nil {
		_ = os.Remove(latest)
	}
	err := os.Link(r.path, latest)
	if err != nil {
		err = os.Rename(r.path, latest)
	}
	if err != nil {
		return ""
	}
	return latest
}

// deleteDamagedFiles deletes the kept damaged files, and reports whether there were any.
func (r *Ring) deleteDamagedFiles() (found bool) {
	for _, suffix := range damagedSuffixes {
		if err := os.Remove(r.path + suffix); err == nil {
			found = true
			r.report(Event{Kind: Discarded, Message: "there is no room to keep " + r.path + suffix + ", so it is deleted"})
		}
	}
	return found
}
