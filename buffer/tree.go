package buffer

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"io"
	"maps"
	"slices"
	"sort"
	"sync"
)

const (
	// maxDepth is far more than a sound tree has, and ends a cycle.
	maxDepth = 24
	// maxCached is enough nodes for the paths of a few readers.
	maxCached = 16
	// maxCachedByWriter spares a commit of many entries reading each page again.
	maxCachedByWriter = 256
)

// tree reads the tables of one commit, and checks each page as it gets there.
type tree struct {
	file io.ReaderAt
	meta

	// load fills these when they are first needed.
	loadOnce sync.Once
	loadErr  error
	free     []uint32
	buckets  map[Table]bucket

	// cacheSize is maxCached if it is 0.
	cacheSize int
	mu        sync.Mutex
	cache     map[pageID]*node
}

// bucket is a table's entry in the root.
type bucket struct {
	root pageID
	// digest is described at writer.
	digest uint64
	value  []byte
	at     int64
}

func (t *tree) load() error {
	t.loadOnce.Do(func() {
		if t.free, t.loadErr = t.readFreelist(t.file); t.loadErr == nil {
			_, t.loadErr = t.loadBuckets()
		}
	})
	return t.loadErr
}

// loadBuckets reads what it can of the root, and returns the commit that wrote it.
func (t *tree) loadBuckets() (commit uint32, err error) {
	t.buckets = map[Table]bucket{}
	var sum uint64
	err = t.walk(tableRoot, func(n *node, i int) {
		v, table := n.value(i), Table(n.key(i)[0])
		b := bucket{root: pageID(t.order.Uint64(v)), digest: t.order.Uint64(v[8:]), value: v, at: n.valueAt(i)}
		if table != tableRoot {
			t.buckets[table] = b
		}
		sum += weigh(table, b.digest)
	})
	var stored []byte
	err = cmp.Or(err, t.walk(tableMeta, func(n *node, i int) {
		if bytes.Equal(n.key(i), keySum) {
			stored = n.value(i)
		}
	}))
	if err != nil {
		return 0, err
	}
	if len(stored) != recordHeaderSize+8 || binary.BigEndian.Uint64(stored[recordHeaderSize:]) != sum {
		return 0, damaged("its list of tables is wrong")
	}
	return recordCommit(stored), nil
}

func isFree(free []uint32, id pageID) bool {
	_, found := slices.BinarySearch(free, uint32(id))
	return found
}

func (t *tree) node(id pageID, table Table) (*node, error) {
	t.mu.Lock()
	n := t.cache[id]
	t.mu.Unlock()
	if n != nil && n.table == table {
		return n, nil
	}
	page, err := t.readPage(t.file, id, maxSpan)
	if err != nil {
		return nil, err
	}
	for i := range pageID(len(page) / pageSize) {
		if isFree(t.free, id+i) {
			return nil, damaged("page %d is both in use and free", id+i)
		}
	}
	if n, err = parseNode(page, id.offset(), t.order, table); err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.cache == nil || len(t.cache) == cmp.Or(t.cacheSize, maxCached) {
		t.cache = map[pageID]*node{}
	}
	t.cache[id] = n
	return n, nil
}

// step is a place in a node.
type step struct {
	*node
	index int
	// limit is the first key after the node, or nil.
	limit []byte
	depth int
}

// top returns a table's root, whose node is nil if there is no such table.
func (t *tree) top(table Table) (s step, err error) {
	switch b, ok := t.buckets[table]; {
	case table == tableRoot:
		s.node, err = t.node(t.root, table)
	case ok && len(b.value) == bucketHeaderSize:
		s.node, err = t.node(b.root, table)
	case ok && b.root != 0:
		err = damaged("page %d is garbled", b.at/pageSize)
	case ok:
		s.node, err = parseNode(b.value[bucketHeaderSize:], b.at+bucketHeaderSize, t.order, table)
	}
	return s, err
}

// below returns a child of a branch.
func (t *tree) below(parent step, i int) (s step, err error) {
	s.limit, s.depth = parent.limit, parent.depth+1
	if i+1 < parent.count {
		s.limit = parent.key(i + 1)
	}
	if s.node, err = t.node(parent.child(i), parent.table); err != nil {
		return s, err
	}
	if s.depth > maxDepth || !bytes.Equal(s.key(0), parent.key(i)) || s.limit != nil && bytes.Compare(s.key(s.count-1), s.limit) >= 0 {
		return s, misplaced(s)
	}
	return s, nil
}

func misplaced(s step) error { return damaged("page %d is out of place", s.at/pageSize) }

// walk visits every record of a table that it can reach, and returns the first
// damage that it met on the way.
func (t *tree) walk(table Table, visit func(n *node, i int)) error {
	s, first := t.top(table)
	if first != nil || s.node == nil {
		return first
	}
	var digest digester
	leaves := -1
	var descend func(step)
	descend = func(s step) {
		if s.leaf && leaves >= 0 && leaves != s.depth {
			first = cmp.Or(first, misplaced(s))
		}
		for i := range s.count {
			if s.leaf {
				leaves = s.depth
				visit(s.node, i)
				digest.add(table, s.key(i), s.value(i))
			} else if child, err := t.below(s, i); err == nil {
				descend(child)
			} else {
				first = cmp.Or(first, err)
			}
		}
	}
	if descend(s); first == nil && table != tableRoot && digest.sum != t.buckets[table].digest {
		return incomplete(table)
	}
	return first
}

func incomplete(table Table) error { return damaged("table %q is incomplete", rune(table)) }

// check reads all but the backlog, of which it reads both ends.
func (t *tree) check() error {
	if err := t.load(); err != nil {
		return err
	}
	for _, table := range slices.Sorted(maps.Keys(t.buckets)) {
		if table != tableBlocks {
			if err := t.walk(table, func(*node, int) {}); err != nil {
				return err
			}
		}
	}
	return t.checkEnds()
}

func (t *tree) checkEnds() error {
	return guard(func() error {
		c := t.cursor(tableBlocks)
		first, _ := c.First()
		if last, _ := c.Last(); endsDigest(first, last) != t.buckets[tableBlocks].digest {
			return incomplete(tableBlocks)
		}
		return nil
	})
}

func (t *tree) cursor(table Table) tableCursor {
	must(t.load())
	return &treeCursor{tree: t, table: table}
}

// treeCursor is a tableCursor.
type treeCursor struct {
	tree  *tree
	table Table
	path  []step
	// height is the length of every path to a leaf, once one is known.
	height int
}

func firstIndex(*node) int  { return 0 }
func lastIndex(n *node) int { return n.count - 1 }

// descend extends the path to a leaf, from the root if it is empty.
func (c *treeCursor) descend(choose func(*node) int) (key, value []byte) {
	for len(c.path) == 0 || !c.leaf().leaf {
		var s step
		var err error
		if len(c.path) == 0 {
			s, err = c.tree.top(c.table)
		} else {
			s, err = c.tree.below(*c.leaf(), c.leaf().index)
		}
		if must(err); s.node == nil || s.count == 0 {
			return nil, nil
		}
		s.index = choose(s.node)
		c.path = append(c.path, s)
	}
	s := c.leaf()
	if c.height = cmp.Or(c.height, len(c.path)); c.height != len(c.path) {
		must(misplaced(*s))
	}
	return s.key(s.index), s.value(s.index)
}

func (c *treeCursor) leaf() *step { return &c.path[len(c.path)-1] }

func (c *treeCursor) restart(choose func(*node) int) (key, value []byte) {
	c.path = c.path[:0]
	return c.descend(choose)
}

func (c *treeCursor) First() (key, value []byte) { return c.restart(firstIndex) }
func (c *treeCursor) Last() (key, value []byte)  { return c.restart(lastIndex) }
func (c *treeCursor) Next() (key, value []byte)  { return c.move(1, firstIndex) }
func (c *treeCursor) Prev() (key, value []byte)  { return c.move(-1, lastIndex) }

func (c *treeCursor) Floor(want []byte) (key, value []byte) {
	return c.restart(func(n *node) int {
		return max(0, sort.Search(n.count, func(i int) bool { return bytes.Compare(n.key(i), want) > 0 })-1)
	})
}

func (c *treeCursor) move(by int, choose func(*node) int) (key, value []byte) {
	for i := len(c.path) - 1; i >= 0; i-- {
		if s := &c.path[i]; s.index+by >= 0 && s.index+by < s.count {
			s.index += by
			c.path = c.path[:i+1]
			return c.descend(choose)
		}
	}
	return nil, nil
}

// checkAround reads the nodes that bbolt may merge with those on the way to a key.
func (t *tree) checkAround(table Table, key []byte) {
	c := treeCursor{tree: t, table: table}
	for _, by := range []int{-1, 1} {
		if k, _ := c.Floor(key); k == nil {
			return
		}
		for _, s := range c.path[:len(c.path)-1] {
			if s.index+by >= 0 && s.index+by < s.count {
				_, err := t.below(s, s.index+by)
				must(err)
			}
		}
		// The next leaf may have another parent.
		if s := c.leaf(); by < 0 {
			s.index = 0
			c.Prev()
		} else {
			s.index = s.count - 1
			c.Next()
		}
	}
}
