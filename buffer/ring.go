// Package buffer keeps readings in a ring inside one bbolt file of bounded size.
//
// Writers stage readings and their own state in a Batch; Commit writes the batch
// in one transaction. Each consumer has a Cursor: it reads committed readings
// through a Reader, and confirms them once they are delivered. When the file is
// full, delivered readings make room first, and every other loss is counted for
// the cursors that it affects.
//
// A ring that finds its file damaged goes on with what is readable, and puts a new
// file in its place. Batches, cursors and readers notice only the gap.
package buffer

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/tinyipfix/concentrator/policy"
)

const (
	// MinSize is the least Options.MaxSize.
	MinSize = 256 * KiB
	// MaxCursors is the most cursors that a ring can have.
	MaxCursors = 64
)

// Options says how large a ring may grow and what it gives up when full.
type Options struct {
	// MaxSize is a hard limit on the size of the file.
	MaxSize  Size
	Overflow policy.Overflow
	// Identity, if not zero, is what a new file gets in place of a random one.
	Identity Identity
	// Report, if not nil, is called from Open and Commit. It must not use the ring.
	Report func(Event)
}

// Identity is chosen at random when a file is made. Copies of the file share it.
type Identity uint64

// Run is a random mark of one Open. Two copies of a file reuse offsets, but never
// under the same Run.
type Run uint32

// Ring is an open buffer. It is safe for concurrent use.
type Ring struct {
	store

	// These do not change after Open.
	options             Options
	identity            Identity
	run                 Run
	layouts             *layoutTable
	maxBatch, fullBatch Size
	changed             chan struct{}

	// head is as of the last commit, and changes under cursorMu.
	head atomic.Pointer[head]

	// Locks are taken in this order, and then those of store.
	commitMu sync.Mutex
	// claimed is how much of the file is known to have its space on the disk.
	claimed Size
	// unsynced says that the file's name may not survive a power cut yet.
	unsynced    bool
	nextRebuild time.Time
	rebuildErr  error

	stageMu sync.Mutex
	batch   Batch

	cursorMu          sync.Mutex
	cursors           []*Cursor
	removed           []string
	moved             policy.Pending // Only Cursors is used.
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

// Run returns the mark of the readings that are stored until Close.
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
	p.Cursors = r.moved.Cursors
	if since := r.unfit.Load(); since != nil && p.Data.IsZero() {
		p.Data = *since
	}
	return p
}

// Congested reports whether the ring is nearly full of readings that no cursor
// has delivered, so that a sender with storage of its own had better wait.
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
	// Repairs counts the times since Open that the file proved damaged, and Lost
	// the readings that this cost while the ring had no cursor. Other such losses
	// are in CursorStats.
	Repairs, Lost uint64
}

// Stats returns the ring's figures.
func (r *Ring) Stats() Stats {
	s := Stats{FileSize: fileSize(r.path), MaxSize: r.options.MaxSize, Commits: r.commits.Load(), Repairs: r.repairs.Load()}
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	s.Overwritten, s.Lost = r.overwritten, r.lost
	return s
}
