// Package layoutcache remembers what has been worked out for a layout, so that the
// work is not done for every reading.
package layoutcache

import "github.com/tinyipfix/concentrator/reading"

// limit bounds a cache. Real meshes have far fewer layouts.
const limit = 1024

// Cache is not safe for concurrent use.
type Cache[T any] struct {
	build func(*reading.Layout) T
	all   map[string]T
	// last spares the map when readings of one layout follow each other.
	last     *reading.Layout
	lastPlan T
}

// New returns a cache of what build returns.
func New[T any](build func(*reading.Layout) T) *Cache[T] {
	return &Cache[T]{build: build, all: map[string]T{}}
}

// For returns the plan for a layout.
func (c *Cache[T]) For(l *reading.Layout) T {
	if l == c.last {
		return c.lastPlan
	}
	plan, ok := c.all[l.Encoding()]
	if !ok {
		if len(c.all) >= limit {
			clear(c.all)
		}
		plan = c.build(l)
		c.all[l.Encoding()] = plan
	}
	c.last, c.lastPlan = l, plan
	return plan
}
