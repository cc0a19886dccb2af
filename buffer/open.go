package buffer

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
)

// Open opens the ring at path, and creates it if there is none. Its time and memory do not
// depend on how many readings the file holds, unless the file is damaged or over MaxSize:
// then it copies what it can into a new one.
//
// It succeeds even on a disk that is full or read-only. Commits then fail until the disk
// can be written again.
func Open(path string, options Options) (*Ring, error) {
	if options.MaxSize < MinSize {
		return nil, fmt.Errorf("a buffer needs at least %s, not %s", MinSize, options.MaxSize)
	}
	r := newRing(path, options)
	if err := r.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("buffer %s: %w", path, err), r.close())
	}
	r.updateCongestedLocked() // No lock is needed, as the ring is not shared yet.
	return r, nil
}

func newRing(path string, options Options) *Ring {
	return &Ring{
		store:     store{path: followLinks(path)},
		options:   options,
		run:       Run(random()),
		maxBatch:  min(options.MaxSize/8, 4*MiB),
		fullBatch: min(options.MaxSize/16, 256*KiB),
		changed:   make(chan struct{}, 1),
	}
}

func (r *Ring) open() (err error) {
	r.file, err = openLocked(r.path, os.O_RDWR, false)
	writable := err == nil
	if errors.Is(err, syscall.EROFS) {
		r.file, err = openLocked(r.path, os.O_RDONLY, false)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return r.create()
	}
	if err != nil {
		return err
	}
	r.rememberFolder()
	dropPageCache(r.file) // The last run may have ended on a failed sync.
	err = r.read(false)
	if errors.Is(err, boltfile.ErrForeign) && r.setAsideIfRandom() {
		return r.create()
	}
	if err != nil {
		return err
	}
	if _, intact := r.contents.(*boltfile.Tree); intact && writable {
		r.db, err = openBolt(r.file, r.options.MaxSize)
		if err != nil {
			return err
		}
		_ = os.Remove(r.path + newSuffix) // Only a crash leaves one.
	} else {
		r.requestRepair()
	}
	// If the repair fails, the first commit tries it again and returns the error.
	repairErr := r.repair()
	if repairErr == nil && fileSize(r.path) > r.sizeLimit() {
		r.shrink()
	}
	return nil
}

// create starts from an empty index, and lets repair write the first file.
func (r *Ring) create() error {
	x := &salvageIndex{Index: boltfile.NewIndex(nil)}
	x.Tables[boltfile.TableMeta] = []boltfile.Record{x.NewRecord(boltfile.TableMeta, keyHead, new(head).encode(), 0)}
	if err := r.load(x); err != nil {
		return err
	}
	r.requestRepair()
	if err := r.repair(); err != nil && !isFull(err) && !errors.Is(err, syscall.EROFS) {
		return err
	}
	return nil
}

// read loads the ring from the file's tree if that is intact, and otherwise from what can
// be salvaged. It checks the whole backlog only if thorough is set.
func (r *Ring) read(thorough bool) (err error) {
	r.metaPages, err = boltfile.ReadMetaPages(r.file)
	if err != nil {
		return err
	}
	m, valid, err := r.metaPages.Newest()
	if err != nil {
		return err
	}
	t := &boltfile.Tree{File: r.file, Meta: m}
	cause := errMetaPage
	if valid == len(r.metaPages) {
		cause = r.checkLength(m)
		if cause == nil {
			cause = t.Check()
		}
	} else if fileSize(r.path) == 0 {
		cause = boltfile.Damaged("it is empty")
	}
	if cause == nil && thorough {
		var done int64
		cause = t.Walk(boltfile.TableBlocks, func(n *boltfile.Node, i int) {
			done += boltfile.RecordSize(n.Key(i), n.Value(i))
			r.progress(done, m.Pages.Offset())
		})
	}
	// bbolt cannot write a file of the other byte order, so that one is salvaged too.
	if cause == nil && (m.Order == boltfile.ByteOrders[0] || r.readOnly) {
		cause = r.load(t)
		if cause == nil {
			return nil
		}
	}
	if cause != nil && !errors.Is(cause, ErrDamaged) {
		return cause
	}
	x, err := r.salvage(cause)
	if err == nil {
		err = r.load(x)
	}
	if err == nil && cause != nil {
		r.repairs.Add(1)
	}
	return err
}

func (r *Ring) load(c boltfile.Contents) error {
	return boltfile.Guard(func() error {
		identity, err := readLabel(c)
		if err != nil {
			return err
		}
		var h head
		if payload, ok := boltfile.TableMeta.Get(c, keyHead); !ok || !h.decode(payload) {
			return boltfile.Damaged("its head record is unreadable")
		}
		r.identity = cmp.Or(identity, r.options.Identity, Identity(random()))
		r.layouts = newLayoutTable(min(r.options.MaxSize/32, MiB))
		r.layouts.load(c, h.next)
		r.loadCursors(c)
		r.batch = Batch{ring: r, head: h, changes: map[changeKey]change{}}
		r.contents = c
		r.head.Store(&h)
		return nil
	})
}

// setAsideIfRandom renames the file, and reports true, if it is a whole number of pages
// and starts with what seem to be random bytes. Failing flash can leave a file like that.
// It could also be someone's encrypted file, so the ring never deletes or overwrites the
// renamed file.
func (r *Ring) setAsideIfRandom() bool {
	page := make([]byte, pageSize)
	seen := map[byte]bool{}
	if _, err := r.file.ReadAt(page, 0); err != nil || fileSize(r.path)%pageSize != 0 {
		return false
	}
	for _, b := range page {
		seen[b] = true
	}
	aside := r.path + ".unknown"
	if len(seen) < 256 || !isAt(nil, aside) {
		return false
	}
	if err := os.Rename(r.path, aside); err != nil {
		return false
	}
	_ = r.close() // Nothing was written.
	r.repairs.Add(1)
	r.report(Event{Kind: Damaged, Copy: aside, Message: "the buffer's file holds only random bytes, " +
		"and any readings in it are lost; it is kept as " + aside + ", and a new one takes its place; check the storage"})
	return true
}
