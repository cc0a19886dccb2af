// Package layoutcache caches a value computed from a layout, so that the
// work is not done for every reading.
package layoutcache

import "github.com/tinyipfix/concentrator/reading"

// limit bounds a cache. Real meshes have far fewer layouts.
const limit = 1024

// Cache holds one value for each layout. It is not safe for concurrent use.
type Cache[T any] struct {
	build func(*reading.Layout) T
	all   map[string]T
	// last avoids the map lookup when consecutive readings have the same layout.
	last      *reading.Layout
	lastValue T
}

// New returns a cache of what build returns.
func New[T any](build func(*reading.Layout) T) *Cache[T] {
	return &Cache[T]{build: build, all: map[string]T{}}
}

// Get returns the value for a layout, and builds it if it is not cached.
func (c *Cache[T]) Get(l *reading.Layout) T {
	if l == c.last {
		return c.lastValue
	}
	value, ok := c.all[l.Encoding()]
	if !ok {
		if len(c.all) >= limit {
			clear(c.all)
		}
		value = c.build(l)
		c.all[l.Encoding()] = value
	}
	c.last = l
	c.lastValue = value
	return value
}
