// Package buffer keeps readings in a ring inside one bbolt file of bounded size.
//
// Writers stage readings and their own state in a Batch; Commit writes the batch
// in one transaction. Each consumer has a Cursor: it reads committed readings
// through a Reader, and confirms them once they are delivered. When the file is
// full, delivered readings make room first, and every other loss is counted for
// the cursors that it affects.
package buffer

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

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
	// These do not change after Open.
	db                  *bolt.DB
	options             Options
	identity            Identity
	run                 Run
	layouts             *layoutTable
	maxBatch, fullBatch Size
	changed             chan struct{}

	// head is as of the last commit, and changes under cursorMu.
	head atomic.Pointer[head]

	// Locks are taken in this order.
	commitMu sync.Mutex

	stageMu sync.Mutex
	batch   Batch

	cursorMu    sync.Mutex
	cursors     []*Cursor
	removed     []string
	moved       policy.Pending // Only Cursors is used.
	overwritten uint64

	arrivalMu sync.Mutex
	arrivals  arrivals

	// viewMu lets a write begin while no read is open. bbolt would otherwise
	// withhold the pages that were just freed for it.
	viewMu sync.RWMutex

	commits   atomic.Uint64
	congested atomic.Bool
}

// Open opens the ring at path, and creates it if there is none. Its time and
// memory do not depend on how many readings the file holds.
func Open(path string, options Options) (*Ring, error) {
	if options.MaxSize < MinSize {
		return nil, fmt.Errorf("a buffer needs at least %s, not %s", MinSize, options.MaxSize)
	}
	db, err := openFile(path, options.MaxSize, options.Identity)
	if err != nil {
		return nil, fmt.Errorf("buffer %s: %w", path, err)
	}
	r := &Ring{
		db:        db,
		options:   options,
		run:       Run(random()),
		layouts:   newLayoutTable(min(options.MaxSize/32, MiB)),
		maxBatch:  min(options.MaxSize/8, 4*MiB),
		fullBatch: min(options.MaxSize/16, 256*KiB),
		changed:   make(chan struct{}, 1),
	}
	if err := guard(func() error { return db.View(r.load) }); err != nil {
		return nil, errors.Join(fmt.Errorf("buffer %s: %w", path, err), db.Close())
	}
	r.updateCongestedLocked() // Nobody else has the ring yet.
	return r, nil
}

func (r *Ring) load(tx *bolt.Tx) (err error) {
	if r.identity, err = readLabel(tx); err != nil {
		return err
	}
	var h head
	if payload, ok := tableMeta.get(tx, keyHead); !ok || !h.decode(payload) {
		return fmt.Errorf("%w: its head record is unreadable", ErrDamaged)
	}
	r.head.Store(&h)
	r.batch = Batch{ring: r, head: h, changes: map[changeKey]change{}}
	r.layouts.load(tx, h.next)
	return r.loadCursors(tx)
}

// Close closes the file. What is staged but not committed is lost.
func (r *Ring) Close() error {
	r.commitMu.Lock()
	defer r.commitMu.Unlock()
	return r.db.Close()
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
	r.cursorMu.Lock()
	defer r.cursorMu.Unlock()
	return Stats{FileSize: fileSize(r.db.Path()), MaxSize: r.options.MaxSize, Commits: r.commits.Load(), Overwritten: r.overwritten}
}
