package collect

import (
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/buffer"
)

const (
	// cachedMeters is how many meters have their state in memory. The others are
	// read back from the buffer, and lose only their sequence and duplicate history.
	cachedMeters = 16384
	// cachedWeight bounds their templates, which take many times their stored size.
	cachedWeight = 6 * buffer.MiB
	// templateWeight is about the memory of a template, less its shape.
	templateWeight = 24
)

// meterCache holds the meters that were heard last.
type meterCache struct {
	*simplelru.LRU[Sender, *meter]
	// users counts the templates that have each shape, which is weighed only once.
	users  map[*Shape]int
	weight buffer.Size
}

func newMeterCache() *meterCache {
	c := &meterCache{users: map[*Shape]int{}}
	c.LRU, _ = simplelru.NewLRU(cachedMeters, func(_ Sender, m *meter) { c.weigh(m, nil) }) // The size is positive.
	return c
}

// put adds a meter, or notes that its templates have changed.
func (c *meterCache) put(m *meter) {
	c.weigh(m, m.templates)
	c.Add(m.sender, m)
	for c.weight > cachedWeight && c.Len() > 1 {
		c.RemoveOldest()
	}
}

// weigh counts the given templates for a meter, in place of its earlier ones.
func (c *meterCache) weigh(m *meter, templates []template) {
	for _, t := range templates {
		if c.users[t.shape]++; c.users[t.shape] == 1 {
			c.weight += t.shape.weight()
		}
	}
	for _, t := range m.weighed {
		if c.users[t.shape]--; c.users[t.shape] == 0 {
			c.weight -= t.shape.weight()
			delete(c.users, t.shape)
		}
	}
	c.weight += buffer.Size(len(templates)-len(m.weighed)) * templateWeight
	m.weighed = templates
}

// weight returns about how much memory a shape, which may be nil, takes.
func (s *Shape) weight() buffer.Size {
	if s == nil {
		return 0
	}
	return buffer.Size(400 + 24*len(s.wire.Fields()) + 4*len(s.wire.Encoding()))
}
