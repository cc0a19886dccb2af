package collect

import (
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/shape"
)

const (
	// cachedMeters is how many meters have their state in memory. The others are
	// read back from the buffer, and lose only their sequence and duplicate history.
	cachedMeters     = 16384
	cachedNewSenders = 2048
	// cachedBytes bounds the memory of their templates, which take many times their stored size.
	cachedBytes = 6 * buffer.MiB
	// templateOverhead is about the memory that a template takes without its shape.
	templateOverhead = 24
)

// meterCache holds the most recently heard meters. New senders have a small LRU of their own,
// so that a flood of them cannot evict the meters in the main one.
type meterCache struct {
	main, newSenders *simplelru.LRU[Sender, *meter]
	// refs counts the templates that use each shape, so that its memory is counted once.
	refs map[*shape.Shape]int
	used buffer.Size
}

func newMeterCache() *meterCache {
	c := &meterCache{refs: map[*shape.Shape]int{}}
	evicted := func(_ Sender, m *meter) { c.account(m, nil) }
	c.main, _ = simplelru.NewLRU(cachedMeters, evicted) // The sizes are positive.
	c.newSenders, _ = simplelru.NewLRU(cachedNewSenders, evicted)
	return c
}

func (c *meterCache) get(sender Sender) (*meter, bool) {
	if m, ok := c.main.Get(sender); ok {
		return m, true
	}
	return c.newSenders.Get(sender)
}

func (c *meterCache) remove(sender Sender) {
	c.main.Remove(sender)
	c.newSenders.Remove(sender)
}

// put adds a meter, or notes that its templates have changed. toMain is true for a meter that
// is established, or that has sent again after it was evicted.
func (c *meterCache) put(m *meter, toMain bool) {
	lru := c.newSenders
	if toMain || c.main.Contains(m.sender) {
		lru = c.main
		c.newSenders.Remove(m.sender)
	}
	c.account(m, m.templates)
	lru.Add(m.sender, m)
	for c.used > cachedBytes && c.newSenders.Len() > 1 {
		c.newSenders.RemoveOldest()
	}
	for c.used > cachedBytes && c.main.Len() > 1 {
		c.main.RemoveOldest()
	}
}

// account replaces the memory that is counted for a meter with that of the given templates.
func (c *meterCache) account(m *meter, templates []template) {
	for _, t := range templates {
		c.refs[t.shape]++
		if c.refs[t.shape] == 1 {
			c.used += memoryOf(t.shape)
		}
	}
	for _, t := range m.accounted {
		c.refs[t.shape]--
		if c.refs[t.shape] == 0 {
			c.used -= memoryOf(t.shape)
			delete(c.refs, t.shape)
		}
	}
	c.used += buffer.Size(len(templates)-len(m.accounted)) * templateOverhead
	m.accounted = templates
}

// memoryOf returns about how much memory a shape, which may be nil, takes.
func memoryOf(s *shape.Shape) buffer.Size {
	if s == nil {
		return 0
	}
	return buffer.Size(400 + 24*len(s.Wire.Fields()) + 4*len(s.Wire.Encoding()))
}
