package buffer

import (
	"fmt"
	"syscall"
)

// Deleting a block takes new pages before it frees any, so a file that has filled the disk
// could never be emptied. The ring therefore allocates disk space ahead of what it writes,
// and keeps the last diskReserve bytes of it for deleting.
const (
	diskReserve  = 16 * pageSize
	allocateStep = 16 * pageSize
)

// preallocate allocates disk space for a commit. It reports false only if the disk is
// full, so it reports true on a filesystem that cannot preallocate.
func (r *Ring) preallocate(need Size) bool {
	size, free := r.pageUsage()
	r.allocated = max(r.allocated, size)
	want := min(size-free+need+diskReserve, r.sizeLimit())
	if want <= r.allocated {
		return true
	}
	to := min((want+allocateStep-1)/allocateStep*allocateStep, r.sizeLimit())
	err := allocate(r.file, r.allocated, to)
	if err == nil {
		r.allocated = to
	}
	if !isFull(err) {
		return true
	}
	// An earlier run may have allocated part of the range, so try it in smaller steps.
	for step := (to - r.allocated) / 2; step >= pageSize && r.allocated < want; step /= 2 {
		wholePages := step / pageSize * pageSize
		for next := r.allocated + wholePages; next <= to; next += wholePages {
			if err := allocate(r.file, r.allocated, next); err != nil {
				break
			}
			r.allocated = next
		}
	}
	return want <= r.allocated
}

// allocatedRoom returns how much a commit can write without more disk space.
func (r *Ring) allocatedRoom() Size {
	size, free := r.pageUsage()
	return min(r.room(), max(r.allocated, size)-size+free-diskReserve)
}

// writeOnFullDisk writes a snapshot into the pages of delivered blocks. It evicts no
// undelivered readings, because the disk may soon have room again.
//
// If the snapshot does not fit, it writes only the first readings, and fails. Those can
// then be delivered, which makes room for the rest.
func (r *Ring) writeOnFullDisk(s *snapshot) error {
	need := s.need(r.sizeLimit())
	for short := need - r.allocatedRoom(); short > 0; short = need - r.allocatedRoom() {
		found, err := r.evict(min(short+allocateStep, 256*KiB), true)
		if err != nil {
			return err
		}
		if found == 0 {
			break
		}
	}
	room := r.allocatedRoom()
	if need <= room {
		return r.write(s, need, false)
	}
	if part := r.firstPart(s, room); len(part.blocks) > 0 || r.cursorsChanged() {
		if err := r.write(part, part.need(r.sizeLimit()), false); err != nil {
			return err
		}
		r.Stage(func(b *Batch) { b.blocksWritten(part) })
	}
	return fmt.Errorf("%w; free some space, or let the upstreams take the backlog", syscall.ENOSPC)
}

// firstPart returns as many of the snapshot's blocks as fit, with their layouts.
func (r *Ring) firstPart(s *snapshot, room Size) *snapshot {
	part := &snapshot{head: *r.head.Load(), changes: map[changeKey][]byte{}, arrived: s.arrived, urgent: s.urgent}
	for k, payload := range s.changes {
		if !k.table.IsCallers() {
			part.changes[k] = payload
		}
	}
	room -= part.need(r.sizeLimit())
	var b blockReader
	for _, next := range s.blocks {
		room -= next.need()
		if room < 0 {
			break
		}
		part.blocks = append(part.blocks, next)
		b.start(next.first, next.data, r.layouts)
		b.readAll(func(at position) bool {
			if at >= part.head.next {
				part.head.add(b.group.route)
			}
			return true
		})
	}
	part.sealed = min(len(part.blocks), s.sealed)
	if len(part.blocks) > s.sealed {
		part.open = s.open
	}
	if len(part.blocks) == 0 {
		clear(part.changes)
	}
	return part
}
