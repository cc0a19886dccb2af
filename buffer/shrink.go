package buffer

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
)

// shrink deletes from a file that is over MaxSize until the rest fits, and then replaces
// it with a compact copy. Only Open calls it. After a crash, the next Open continues.
func (r *Ring) shrink() {
	from := fileSize(r.path)
	if fileSize(r.path+damagedSuffixes[0])+fileSize(r.path+damagedSuffixes[1]) > r.options.MaxSize {
		r.deleteDamagedFiles()
	}
	var err error
	for range 2 {
		err = r.trimAndCopy()
		if !errors.Is(err, ErrDamaged) {
			break
		}
		err = cmp.Or(r.switchToSalvageLocked(err), r.repair())
		if err != nil {
			break
		}
	}
	evicted := r.overwritten
	for _, c := range r.cursors {
		evicted = max(evicted, c.state.evicted)
	}
	outcome := fmt.Sprintf("it now has %s", fileSize(r.path))
	if err != nil {
		outcome = fmt.Sprintf("it grows no more, but shrinking it must wait for the next start (%v)", err)
	}
	r.report(Event{Kind: Shrunk, Readings: evicted, Message: fmt.Sprintf(
		"the buffer's file had %s, over its limit of %s; %d readings were evicted, and %s", from, r.sizeLimit(), evicted, outcome)})
}

func (r *Ring) trimAndCopy() error {
	if err := r.shrinkState(); err != nil {
		return err
	}
	if err := r.makeRoom(commitOverhead); err != nil {
		return err
	}
	// The limit on layouts is lower now too, so copy only those in use. If the copy fails,
	// the old file still has all of them, and the full table is restored.
	used := map[layoutNumber]bool{r.layouts.highest: true}
	err := r.view(func(c boltfile.Contents) {
		var b blockReader
		blocks := c.Cursor(boltfile.TableBlocks)
		for k, v := blocks.Floor(r.tailLocked().key()); k != nil; k, v = blocks.Next() {
			if ok := b.open(k, v, r.layouts); !ok {
				continue
			}
			b.readAll(func(position) bool {
				used[b.group.layout] = true
				return true
			})
		}
	})
	if err != nil {
		return err
	}
	all := r.layouts
	r.layouts = newLayoutTable(all.limit)
	for _, e := range all.byEncoding {
		if used[e.number] {
			r.layouts.insert(e)
		}
	}
	_, err = r.replaceFile(false)
	if isFull(err) {
		if found := r.deleteDamagedFiles(); found {
			_, err = r.replaceFile(false)
		}
	}
	if err != nil {
		r.layouts = all
	}
	return err
}
