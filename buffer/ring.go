// Package buffer keeps readings in a ring inside one bbolt file of bounded size.
//
// Writers stage readings and their own state in a Batch, and Commit writes the batch in
// one transaction. Each consumer has a Cursor: it reads committed readings through a
// Reader, and confirms them once they are delivered. When the file is full, delivered
// readings are deleted first. After that, undelivered readings are evicted, and each
// cursor counts those that it has lost.
//
// A ring that finds its file damaged continues with what is readable, and replaces the
// file with a new one. Batches, cursors and readers stay valid, and notice only that some
// readings are missing.
//
// Names whose comment says "daemon plumbing" are exported for the concentrator daemon. A
// program that only stores and reads readings does not need them.
package buffer

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/tinyipfix/concentrator/policy"
)

const (
	// MinSize is the smallest allowed Options.MaxSize.
	MinSize = 256 * KiB
	// MaxCursors is the most cursors that a ring can have.
	MaxCursors = 64
)

// Options says how large a ring may grow and what it evicts when it is full.
type Options struct {
	// MaxSize is a hard limit on the size of the file.
	MaxSize Size
	// Overflow says whether a full ring evicts its oldest or its newest readings.
	Overflow policy.Overflow
	// Identity, if not zero, is what a new file gets instead of a random one. It is daemon
	// plumbing, for a buffer in RAM that must keep its identity over a restart.
	Identity Identity
	// Report, if not nil, is told of each Event. It is called from Open and Commit, and
	// must not use the ring.
	Report func(Event)
}

// Identity is a random number that identifies a file. Copies of the file share it.
type Identity uint64

// Run is a random number that identifies one call of Open. Two copies of a file may give
// the same offset to different readings, but those then differ in their Run.
type Run uint32

// Ring is an open buffer. It is safe for concurrent use.
type Ring struct {
	store

	// These do not change after Open.
	options  Options
	identity Identity
	run      Run
	layouts  *layoutTable
	changed  chan struct{}
	// A batch asks for a commit at fullBatch bytes, and refuses readings at maxBatch.
	maxBatch, fullBatch Size

	// head is the head as of the last commit. It is replaced only under cursorMu, and may
	// be read without a lock.
	head atomic.Pointer[head]

	// Locks are taken in this order: commitMu, stageMu, cursorMu, then the store's writeMu
	// and viewMu. No other lock is taken while arrivalMu or layoutTable.mu is held.
	//
	// commitMu is held for a whole commit, repair or copy, and guards the fields below.
	commitMu sync.Mutex
	// allocated is how much of the file is known to have its space on the disk.
	allocated Size
	// nameUnsynced says that the file's directory entry may not survive a power cut yet.
	nameUnsynced bool
	// After a failed rebuild, repair returns rebuildErr until nextRebuild.
	nextRebuild time.Time
	rebuildErr  error

	// stageMu guards the batch and most of the layout table.
	stageMu sync.Mutex
	batch   Batch

	// cursorMu guards the fields below, and the state of every Cursor.
	cursorMu sync.Mutex
	cursors  []*Cursor
	// removed names the cursors that the next commit deletes from the file.
	removed []string
	// cursorChanges.Cursors is when a cursor first changed since the last commit.
	cursorChanges     policy.Pending
	overwritten, lost uint64

	arrivalMu sync.Mutex
	arrivals  arrivals

	congested atomic.Bool
}

// Close closes the file. What is staged but not committed is lost.
func (r *Ring) Close() error {
	r.commitMu.Lock()
	defer r.commitMu.Unlock()
	return r.close()
}

// Identity returns the file's identity.
func (r *Ring) Identity() Identity { return r.identity }

// Run returns the Run of the readings that are stored from Open until Close.
func (r *Ring) Run() Run { return r.run }

// Changed signals, to one receiver, that Pending may have changed.
func (r *Ring) Changed() <-chan struct{} { return r.changed }

// Pending says what the next commit would write.
func (r *Ring) Pending() policy.Pending {
	r.stageMu.Lock()
	p := r.batch.pending
	r.stageMu.Unlock()
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	p.Cursors = r.cursorChanges.Cursors
	if since := r.needsRepair.Load(); since != nil && p.Data.IsZero() {
		p.Data = *since
	}
	return p
}

// Congested reports whether the ring is nearly full of readings that no cursor has
// delivered. It is a signal for backpressure: a sender that has storage of its own should
// wait.
func (r *Ring) Congested() bool { return r.congested.Load() }

// Stats describes a ring.
type Stats struct {
	// FileSize is the size of the file, and MaxSize its limit.
	FileSize, MaxSize Size
	// Commits counts the transactions since Open.
	Commits uint64
	// Overwritten counts the readings evicted since Open while the ring had no
	// cursor. Other evictions are in CursorStats.
	Overwritten uint64
	// Repairs counts how often the file was found damaged since Open. Lost counts the
	// readings lost that way while the ring had no cursor; CursorStats has the others.
	Repairs, Lost uint64
}

// Stats returns the ring's sizes and counters.
func (r *Ring) Stats() Stats {
	s := Stats{FileSize: fileSize(r.path), MaxSize: r.options.MaxSize, Commits: r.commits.Load(), Repairs: r.repairs.Load()}
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	s.Overwritten, s.Lost = r.overwritten, r.lost
	return s
}
