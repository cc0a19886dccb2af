package link

import "github.com/tinyipfix/concentrator/buffer"

// Rollback describes a parent that lacks readings which it has confirmed, as after
// a restore from a backup or a lost commit.
type Rollback struct {
	// Resent is how many readings have joined the backlog again.
	Resent uint64
	// Gone is the most readings that the child cannot send again, because it no
	// longer holds them.
	Gone uint64
}

// recovery detects at the start of a session whether the parent has rolled back, and if
// so rewinds the cursor. It keeps the receipts consistent with the cursor.
type recovery struct {
	store  Store
	target Target
	// After the welcome, receipts[0] belongs to this session's parent.
	receipts receipts
	// queriedRun is the run that the hello's query asks about.
	queriedRun buffer.Run
}

func newRecovery(store Store, target Target) recovery {
	r := recovery{store: store, target: target, receipts: parseReceipts(store.Note(), store.Offset())}
	r.queriedRun = r.receipts.expectedAt(target).Last.Run
	return r
}

// handleWelcome compares a welcome with the parent's receipt, and must be called before
// any reading is read. d is zero if the welcome had no detail.
func (r *recovery) handleWelcome(w welcome, d detail) {
	own, wasLatest := r.receipts.extract(w.Mark, d, r.target)
	has := w.Stored
	// The hello may have asked about the run of another parent's receipt.
	otherRun := d.Has.Run == r.queriedRun && r.queriedRun != own.Last.Run
	if d.present() && !otherRun {
		has = d.Has
	}
	complete := d.Flags&detailComplete != 0
	if has.Offset == 0 {
		// The parent has nothing of this stream. If it is another host, it is more likely a
		// standby than a restored parent.
		complete = complete && own.Host == d.Host
	} else {
		complete = complete && own.Last.Run == r.queriedRun && r.queriedRun != 0
	}

	from, missing := r.firstMissing(own.Last, has, complete)
	if missing {
		r.store.RolledBack(r.rewind(own, from))
		own.Earlier = min(own.Earlier, from)
	}
	if missing || own.Last.Run == 0 {
		own.Last = position{has.Run, min(has.Offset, own.Last.Offset)}
	}
	cursor := r.store.Offset()
	if !wasLatest {
		own.Earlier, own.Since = own.Last.Offset, cursor
	}
	own.Since = min(own.Since, cursor)
	own.Earlier = min(own.Earlier, own.Since)
	own.Mark, own.File, own.Host, own.Address = w.Mark, d.File, d.Host, r.target.address()
	r.receipts.push(own)
	r.store.Confirm(cursor, r.receipts.encode())
}

// firstMissing compares what the parent has with the last position in its receipt, and
// returns the offset from which it lacks readings. complete says that the parent would
// have named the receipt's run if it had any of it.
func (r *recovery) firstMissing(last, has position, complete bool) (from buffer.Offset, missing bool) {
	behind := has.Offset < last.Offset
	switch {
	case last.Offset == 0:
		return 0, false
	case has.Offset == 0:
		return 0, complete
	case has.Run == last.Run:
		return has.Offset, behind
	}
	// The parent names another run. Its offset is comparable if the run is one of this
	// buffer, but not if it is one of a copy of this buffer.
	e, found := r.store.Find(has.Offset - 1)
	held := found && e.Offset == has.Offset-1
	if held && e.Run == has.Run || !held && behind {
		return has.Offset, behind
	}
	return 0, complete
}

// rewind moves the cursor back to the first reading, at or after from, that this parent
// had stored and that the buffer still holds.
func (r *recovery) rewind(own receipt, from buffer.Offset) (result Rollback) {
	for _, confirmed := range own.spans() {
		start := max(from, confirmed.start)
		if start >= confirmed.end {
			continue
		}
		e, found := r.store.Find(start)
		if !found || e.Offset >= confirmed.end {
			result.Gone += uint64(confirmed.end - start)
			continue
		}
		result.Gone += uint64(e.Offset - start)
		result.Resent += r.store.Rewind(e.Offset)
	}
	return result
}

// confirm moves the cursor, and updates the receipt in the same commit.
func (r *recovery) confirm(p progress) {
	var note []byte
	if p.last.Offset != 0 {
		r.receipts[0].Last = p.last
		note = r.receipts.encode()
	}
	r.store.Confirm(p.before, note)
}
