//go:build linux && powercut

// Package powercut is a FUSE filesystem for tests that, like a disk, keeps only
// what was synced when its power is cut.
//
// Of what was not synced, a random part survives. Each write of a 512-byte
// sector, each truncation, and each creation, removal or renaming does so whole or
// not at all, whatever becomes of the others. Syncing a file does not save its
// name; syncing its folder does. What was synced is never harmed, which is more
// than cheap flash promises.
package powercut

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
)

const sectorSize = 512

// content is a file's data, or a folder's entries.
type content struct {
	data    []byte
	entries map[string]*object
}

func (c *content) resize(size int) {
	c.data = append(c.data, make([]byte, max(0, size-len(c.data)))...)[:size]
}

// object is a file or a folder. Its current content is the durable one with all
// the unsynced changes.
type object struct {
	current, durable content
	unsynced         []func(*content)
}

func newFolder() *object {
	return &object{current: content{entries: map[string]*object{}}, durable: content{entries: map[string]*object{}}}
}

func (o *object) change(f func(*content)) {
	f(&o.current)
	o.unsynced = append(o.unsynced, f)
}

func (o *object) write(at int, data []byte) {
	for len(data) > 0 {
		from, part := at, slices.Clone(data[:min(len(data), sectorSize-at%sectorSize)])
		o.change(func(c *content) {
			c.resize(max(len(c.data), from+len(part)))
			copy(c.data[from:], part)
		})
		at, data = at+len(part), data[len(part):]
	}
}

// persist makes the chosen changes durable, and discards the others.
func (o *object) persist(chosen func() bool) {
	for _, f := range o.unsynced {
		if chosen() {
			f(&o.durable)
		}
	}
	o.unsynced = nil
}

func (o *object) losePower(survives func() bool) {
	o.persist(survives)
	o.current = content{slices.Clone(o.durable.data), maps.Clone(o.durable.entries)}
	for _, name := range slices.Sorted(maps.Keys(o.current.entries)) {
		o.current.entries[name].losePower(survives)
	}
}

// Disk is storage that outlasts its mounts.
type Disk struct {
	// IgnoreSync makes a sync report success and do nothing. Set it before Mount.
	IgnoreSync bool

	mu   sync.Mutex
	root *object
	off  bool
	// opsUntilCut counts the operations that are left before the cut, if it is positive.
	opsUntilCut int
	onCut       func()
}

// New returns an empty disk.
func New() *Disk { return &Disk{root: newFolder()} }

// CutAt cuts the power in place of the nth write, sync or change of a name from
// now. It then calls stop, which must kill whoever uses the disk and not wait.
func (d *Disk) CutAt(n int, stop func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.opsUntilCut, d.onCut = n, stop
}

// Restore brings the power back to a disk that is not mounted. It returns how
// many unsynced changes there were, and how many of them are lost.
func (d *Disk) Restore(random *rand.Rand) (unsynced, lost int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	chance := []float64{0, 0.1, 0.5, 0.9, 1}[random.IntN(5)]
	d.root.losePower(func() bool {
		survives := random.Float64() < chance
		unsynced++
		if !survives {
			lost++
		}
		return survives
	})
	d.off, d.opsUntilCut = false, 0
	return unsynced, lost
}

// operate does something that changes the disk, unless the power fails first.
func (d *Disk) operate(f func()) syscall.Errno {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.opsUntilCut--
	if d.opsUntilCut == 0 {
		d.off = true
		d.onCut()
	}
	if d.off {
		return syscall.EIO
	}
	f()
	return 0
}
