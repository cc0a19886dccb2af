package boltfile

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"io"
	"maps"
	"slices"
	"sync"
)

const (
	// maxDepth is far deeper than any valid tree. It stops a walk that is in a cycle.
	maxDepth = 24
	// maxCached is enough nodes for the paths of a few readers.
	maxCached = 16
	// WriterCacheSize keeps a commit of many entries from reading each page again.
	WriterCacheSize = 256
)

// Tree reads the tables as one commit left them, and checks each page that it reads. It is
// safe for concurrent use.
type Tree struct {
	File io.ReaderAt
	Meta

	// Load fills these when they are first needed. Free lists the free pages in order.
	loadOnce sync.Once
	loadErr  error
	Free     []uint32
	Buckets  map[Table]Bucket

	// CacheSize is the most nodes to cache. Zero means a few.
	CacheSize int
	mu        sync.Mutex
	cache     map[PageID]*Node
}

// Bucket is a table's entry in the root.
type Bucket struct {
	rootPage PageID
	// digest is the bucket's sequence number; see Writer.
	digest uint64
	value  []byte
	// At is where the entry's value starts in the file.
	At int64
}

// Size returns the total RecordSize of a table's records. It does not work for TableBlocks.
func (b Bucket) Size() int64 { return int64(uint32(b.digest)) }

// Load reads the freelist and the list of tables, once.
func (t *Tree) Load() error {
	t.loadOnce.Do(func() {
		t.Free, t.loadErr = t.readFreelist(t.File)
		if t.loadErr == nil {
			_, t.loadErr = t.loadBuckets()
		}
	})
	return t.loadErr
}

// loadBuckets reads what it can of the root, and returns the commit that wrote it.
func (t *Tree) loadBuckets() (commit uint32, err error) {
	t.Buckets = map[Table]Bucket{}
	var sum uint64
	err = t.Walk(TableRoot, func(n *Node, i int) {
		table := Table(n.Key(i)[0])
		v := n.Value(i)
		b := Bucket{rootPage: PageID(t.Order.Uint64(v)), digest: t.Order.Uint64(v[8:]), value: v, At: n.ValueAt(i)}
		if table != TableRoot {
			t.Buckets[table] = b
		}
		sum += weightedDigest(table, b.digest)
	})
	var stored []byte
	err = cmp.Or(err, t.Walk(TableMeta, func(n *Node, i int) {
		if bytes.Equal(n.Key(i), KeySum) {
			stored = n.Value(i)
		}
	}))
	if err != nil {
		return 0, err
	}
	if len(stored) != RecordHeaderSize+8 || binary.BigEndian.Uint64(stored[RecordHeaderSize:]) != sum {
		return 0, Damaged("its list of tables is wrong")
	}
	return recordCommit(stored), nil
}

func isFree(free []uint32, id PageID) bool {
	_, found := slices.BinarySearch(free, uint32(id))
	return found
}

func (t *Tree) readNode(id PageID, table Table) (*Node, error) {
	t.mu.Lock()
	n := t.cache[id]
	t.mu.Unlock()
	if n != nil && n.Table == table {
		return n, nil
	}
	page, err := t.readPage(t.File, id, maxSpan)
	if err != nil {
		return nil, err
	}
	for i := range PageID(len(page) / PageSize) {
		if isFree(t.Free, id+i) {
			return nil, Damaged("page %d is both in use and free", id+i)
		}
	}
	n, err = parseNode(page, id.Offset(), t.Order, table)
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.cache == nil || len(t.cache) == cmp.Or(t.CacheSize, maxCached) {
		t.cache = map[PageID]*Node{}
	}
	t.cache[id] = n
	return n, nil
}

// Step is one node on a path from a table's root, and a position in that node.
type Step struct {
	*Node
	index int
	// limit is the first key after the node, or nil.
	limit []byte
	depth int
}

// Top returns a table's root. Its Node is nil if there is no such table.
func (t *Tree) Top(table Table) (s Step, err error) {
	switch b, ok := t.Buckets[table]; {
	case table == TableRoot:
		s.Node, err = t.readNode(t.Root, table)
	case ok && len(b.value) == BucketHeaderSize:
		s.Node, err = t.readNode(b.rootPage, table)
	case ok && b.rootPage != 0:
		err = Damaged("page %d is garbled", b.At/PageSize)
	case ok:
		s.Node, err = parseNode(b.value[BucketHeaderSize:], b.At+BucketHeaderSize, t.Order, table)
	}
	return s, err
}

// Child returns child i of a branch, after checking that its keys fit there.
func (t *Tree) Child(parent Step, i int) (s Step, err error) {
	s.limit = parent.limit
	s.depth = parent.depth + 1
	if i+1 < parent.Count {
		s.limit = parent.Key(i + 1)
	}
	s.Node, err = t.readNode(parent.child(i), parent.Table)
	if err != nil {
		return s, err
	}
	overlapsNext := s.limit != nil && bytes.Compare(s.Key(s.Count-1), s.limit) >= 0
	if s.depth > maxDepth || !bytes.Equal(s.Key(0), parent.Key(i)) || overlapsNext {
		return s, misplaced(s)
	}
	return s, nil
}

func misplaced(s Step) error { return Damaged("page %d is out of place", s.At/PageSize) }

// Walk visits every record of a table that it can reach. It continues past damage, and
// returns the first that it found.
func (t *Tree) Walk(table Table, visit func(n *Node, i int)) error {
	s, first := t.Top(table)
	if first != nil || s.Node == nil {
		return first
	}
	var digest digester
	leafDepth := -1
	var descend func(Step)
	descend = func(s Step) {
		if s.Leaf && leafDepth >= 0 && leafDepth != s.depth {
			first = cmp.Or(first, misplaced(s))
		}
		for i := range s.Count {
			if s.Leaf {
				leafDepth = s.depth
				visit(s.Node, i)
				digest.add(table, s.Key(i), s.Value(i))
			} else if child, err := t.Child(s, i); err == nil {
				descend(child)
			} else {
				first = cmp.Or(first, err)
			}
		}
	}
	descend(s)
	if first == nil && table != TableRoot && digest.sum != t.Buckets[table].digest {
		return incomplete(table)
	}
	return first
}

func incomplete(table Table) error { return Damaged("table %q is incomplete", rune(table)) }

// Check reads every table in full, except that of the blocks, where it calls CheckEnds.
// Its time therefore does not depend on the backlog.
func (t *Tree) Check() error {
	if err := t.Load(); err != nil {
		return err
	}
	for _, table := range slices.Sorted(maps.Keys(t.Buckets)) {
		if table != TableBlocks {
			if err := t.Walk(table, func(*Node, int) {}); err != nil {
				return err
			}
		}
	}
	return t.CheckEnds()
}

// CheckEnds compares the first and last key of the blocks with their digest.
func (t *Tree) CheckEnds() error {
	return Guard(func() error {
		c := t.Cursor(TableBlocks)
		first, _ := c.First()
		if last, _ := c.Last(); endsDigest(first, last) != t.Buckets[TableBlocks].digest {
			return incomplete(TableBlocks)
		}
		return nil
	})
}
