package boltfile

import (
	"bytes"
	"cmp"
	"sort"
)

// Contents is what a file has committed: a Tree, or an Index while the file needs repair.
type Contents interface {
	Cursor(Table) Cursor
}

// Cursor moves through a table's stored values in the order of their keys. If there is no
// record to move to, the key is nil and the cursor stays where it was. It panics on what
// it cannot read, so use it inside Guard.
type Cursor interface {
	First() (key, value []byte)
	Last() (key, value []byte)
	Next() (key, value []byte)
	Prev() (key, value []byte)
	// Floor moves to the last key at or before the given one, or else to the first.
	Floor([]byte) (key, value []byte)
}

// Get returns the payload under a key, or false if it is absent or damaged.
func (t Table) Get(c Contents, key []byte) ([]byte, bool) {
	if k, v := c.Cursor(t).Floor(key); bytes.Equal(k, key) {
		return DecodeRecord(t, k, v)
	}
	return nil, false
}

// Each visits the table's undamaged records in order.
func (t Table) Each(c Contents, visit func(key, payload []byte)) {
	records := c.Cursor(t)
	for k, v := records.First(); k != nil; k, v = records.Next() {
		if payload, ok := DecodeRecord(t, k, v); ok {
			visit(k, payload)
		}
	}
}

// Cursor returns a cursor on a table.
func (t *Tree) Cursor(table Table) Cursor {
	Must(t.Load())
	return &treeCursor{tree: t, table: table}
}

// treeCursor is the Cursor of a Tree.
type treeCursor struct {
	tree  *Tree
	table Table
	path  []Step
	// height is the length of every path to a leaf, once one is known.
	height int
}

func firstIndex(*Node) int  { return 0 }
func lastIndex(n *Node) int { return n.Count - 1 }

// descend extends the path to a leaf, from the root if it is empty.
func (c *treeCursor) descend(choose func(*Node) int) (key, value []byte) {
	for len(c.path) == 0 || !c.last().Leaf {
		var s Step
		var err error
		if len(c.path) == 0 {
			s, err = c.tree.Top(c.table)
		} else {
			s, err = c.tree.Child(*c.last(), c.last().index)
		}
		Must(err)
		if s.Node == nil || s.Count == 0 {
			return nil, nil
		}
		s.index = choose(s.Node)
		c.path = append(c.path, s)
	}
	s := c.last()
	c.height = cmp.Or(c.height, len(c.path))
	if c.height != len(c.path) {
		Must(misplaced(*s))
	}
	return s.Key(s.index), s.Value(s.index)
}

func (c *treeCursor) last() *Step { return &c.path[len(c.path)-1] }

func (c *treeCursor) restart(choose func(*Node) int) (key, value []byte) {
	c.path = c.path[:0]
	return c.descend(choose)
}

func (c *treeCursor) First() (key, value []byte) { return c.restart(firstIndex) }
func (c *treeCursor) Last() (key, value []byte)  { return c.restart(lastIndex) }
func (c *treeCursor) Next() (key, value []byte)  { return c.move(1, firstIndex) }
func (c *treeCursor) Prev() (key, value []byte)  { return c.move(-1, lastIndex) }

func (c *treeCursor) Floor(want []byte) (key, value []byte) {
	return c.restart(func(n *Node) int {
		return max(0, sort.Search(n.Count, func(i int) bool { return bytes.Compare(n.Key(i), want) > 0 })-1)
	})
}

func (c *treeCursor) move(by int, choose func(*Node) int) (key, value []byte) {
	for i := len(c.path) - 1; i >= 0; i-- {
		if s := &c.path[i]; s.index+by >= 0 && s.index+by < s.Count {
			s.index += by
			c.path = c.path[:i+1]
			return c.descend(choose)
		}
	}
	return nil, nil
}

// checkSiblings checks the neighbours of the nodes on the path to a key. bbolt may merge
// with them when the key is deleted.
func (t *Tree) checkSiblings(table Table, key []byte) {
	c := treeCursor{tree: t, table: table}
	for _, by := range []int{-1, 1} {
		if k, _ := c.Floor(key); k == nil {
			return
		}
		for _, s := range c.path[:len(c.path)-1] {
			if s.index+by >= 0 && s.index+by < s.Count {
				_, err := t.Child(s, s.index+by)
				Must(err)
			}
		}
		// The next leaf may have another parent.
		if s := c.last(); by < 0 {
			s.index = 0
			c.Prev()
		} else {
			s.index = s.Count - 1
			c.Next()
		}
	}
}
