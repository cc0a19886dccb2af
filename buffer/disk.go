package buffer

import (
	"fmt"
	"syscall"
)

// Deleting a block takes new pages before it frees any, so a file that has run
// into the end of the disk could never be drained. The ring therefore claims disk
// space ahead of what it writes, and keeps the last of that for deleting.
const (
	diskReserve = 16 * pageSize
	claimStep   = 16 * pageSize
)

// claim has the disk set space aside for a commit. It reports false if the disk
// is full, and true also if the filesystem has no such thing.
func (r *Ring) claim(need Size) bool {
	size, free := r.extent()
	r.claimed = max(r.claimed, size)
	want := min(size-free+need+diskReserve, r.ceiling())
	if want <= r.claimed {
		return true
	}
	to := min((want+claimStep-1)/claimStep*claimStep, r.ceiling())
	err := allocate(r.file, r.claimed, to)
	if err == nil {
		r.claimed = to
	}
	if !isFull(err) {
		return true
	}
	// An earlier run may have claimed part of it.
	for step := (to - r.claimed) / 2; step >= pageSize && r.claimed < want; step /= 2 {
		for next := r.claimed + step/pageSize*pageSize; next <= to && allocate(r.file, r.claimed, next) == nil; next += step / pageSize * pageSize {
			r.claimed = next
		}
	}
	return want <= r.claimed
}

// crampedRoom returns how much a commit can write without more of the disk.
func (r *Ring) crampedRoom() Size {
	size, free := r.extent()
	return min(r.room(), max(r.claimed, size)-size+free-diskReserve)
}

// writeCramped writes a snapshot into the pages of delivered blocks. It evicts
// nothing: the disk may soon have room again.
//
// If not all fits, it writes the first readings alone and fails. They can then be
// delivered, and so make room for the rest.
func (r *Ring) writeCramped(s *snapshot) error {
	need := s.need(r.ceiling())
	for short := need - r.crampedRoom(); short > 0; short = need - r.crampedRoom() {
		found, err := r.evict(min(short+claimStep, 256*KiB), true)
		if err != nil {
			return err
		}
		if found == 0 {
			break
		}
	}
	room := r.crampedRoom()
	if need <= room {
		return r.write(s, need, false)
	}
	if part := r.firstPart(s, room); len(part.blocks) > 0 || r.cursorsMoved() {
		if err := r.write(part, part.need(r.ceiling()), false); err != nil {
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
	room -= part.need(r.ceiling())
	var b blockReader
	for _, next := range s.blocks {
		if room -= next.need(); room < 0 {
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
	if part.sealed = min(len(part.blocks), s.sealed); len(part.blocks) > s.sealed {
		part.open = s.open
	}
	if len(part.blocks) == 0 {
		clear(part.changes)
	}
	return part
}
