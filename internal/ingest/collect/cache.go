package collect

import (
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/shape"
)

const (
	// cachedMeters is how many meters have their state in memory. The others are
	// read back from the buffer, and lose only their sequence and duplicate history.
	cachedMeters    = 16384
	cachedNewcomers = 2048
	// cachedWeight bounds their templates, which take many times their stored size.
	cachedWeight = 6 * buffer.MiB
	// templateWeight is about the memory of a template, less its shape.
	templateWeight = 24
)

// meterCache holds the meters that were heard last. New senders have a small part
// of their own, so that a flood neither fills the rest nor pushes out the regulars.
type meterCache struct {
	regulars, newcomers *simplelru.LRU[Sender, *meter]
	// users counts the templates that have each shape, which is weighed only once.
	users  map[*shape.Shape]int
	weight buffer.Size
}

func newMeterCache() *meterCache {
	c := &meterCache{users: map[*shape.Shape]int{}}
	evicted := func(_ Sender, m *meter) { c.weigh(m, nil) }
	c.regulars, _ = simplelru.NewLRU(cachedMeters, evicted) // The sizes are positive.
	c.newcomers, _ = simplelru.NewLRU(cachedNewcomers, evicted)
	return c
}

func (c *meterCache) get(sender Sender) (*meter, bool) {
	if m, ok := c.regulars.Get(sender); ok {
		return m, true
	}
	return c.newcomers.Get(sender)
}

func (c *meterCache) remove(sender Sender) {
	c.regulars.Remove(sender)
	c.newcomers.Remove(sender)
}

// put adds a meter, or notes that its templates have changed. A regular is one
// that is established, or has come back after it left the cache.
func (c *meterCache) put(m *meter, regular bool) {
	part := c.newcomers
	if regular || c.regulars.Contains(m.sender) {
		part = c.regulars
		c.newcomers.Remove(m.sender)
	}
	c.weigh(m, m.templates)
	part.Add(m.sender, m)
	for c.weight > cachedWeight && c.newcomers.Len() > 1 {
		c.newcomers.RemoveOldest()
	}
	for c.weight > cachedWeight && c.regulars.Len() > 1 {
		c.regulars.RemoveOldest()
	}
}

// weigh counts the given templates for a meter, in place of its earlier ones.
func (c *meterCache) weigh(m *meter, templates []template) {
	for _, t := range templates {
		if c.users[t.shape]++; c.users[t.shape] == 1 {
			c.weight += weightOf(t.shape)
		}
	}
	for _, t := range m.weighed {
		if c.users[t.shape]--; c.users[t.shape] == 0 {
			c.weight -= weightOf(t.shape)
			delete(c.users, t.shape)
		}
	}
	c.weight += buffer.Size(len(templates)-len(m.weighed)) * templateWeight
	m.weighed = templates
}

// weightOf returns about how much memory a shape, which may be nil, takes.
func weightOf(s *shape.Shape) buffer.Size {
	if s == nil {
		return 0
	}
	return buffer.Size(400 + 24*len(s.Wire.Fields()) + 4*len(s.Wire.Encoding()))
}
