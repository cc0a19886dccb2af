package collect

import (
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Each layout of readings takes an entry in the buffer's layout table and a template ID at
// every upstream. All meters share those, so new layouts are rate-limited.
const (
	// layoutInterval is how often a meter may add a layout once it has added maxTemplates, and how
	// often an address may once it has added addressLayouts.
	layoutInterval = time.Hour
	// addressLayouts is the burst for all untrusted senders at one address, which may be one meter
	// whose port changes. It is half of an upstream's template IDs.
	addressLayouts = 512
	// guaranteedLayouts is how many layouts a trusted meter may add even when the table is half
	// full.
	guaranteedLayouts = 8
	// limiterEntries bounds the addresses and the layouts that a layoutLimiter remembers.
	limiterEntries = 1024
)

// layoutHistory is the layouts that one meter's data has come in.
type layoutHistory struct {
	// recent holds their hashes, the most recently used first.
	recent []uint32
	limit  policy.Allowance
}

// use reports whether the layout is a recent one, and makes it the most recent.
func (h *layoutHistory) use(hash uint32) bool {
	i := slices.Index(h.recent, hash)
	if i > 0 {
		copy(h.recent[1:], h.recent[:i])
		h.recent[0] = hash
	}
	return i >= 0
}

// exhausted reports whether the meter has reached its limit of new layouts for now.
func (h *layoutHistory) exhausted(now time.Time) bool { return now.Before(h.limit.Next()) }

func (h *layoutHistory) add(hash uint32, now time.Time) {
	h.limit.Interval, h.limit.Burst = layoutInterval, maxTemplates
	h.limit.Take(now)
	h.recent = slices.Insert(h.recent[:min(len(h.recent), maxTemplates-1)], 0, hash)
}

// layoutLimiter limits the rate at which each address adds layouts. A layout that any meter
// has added recently does not count.
type layoutLimiter struct {
	layouts   *simplelru.LRU[uint32, struct{}]
	addresses *simplelru.LRU[netip.Addr, policy.Allowance]
}

func newLayoutLimiter() (n layoutLimiter) {
	n.layouts, _ = simplelru.NewLRU[uint32, struct{}](limiterEntries, nil) // The size is positive.
	n.addresses, _ = simplelru.NewLRU[netip.Addr, policy.Allowance](limiterEntries, nil)
	return n
}

func (n layoutLimiter) take(addr netip.Addr, hash uint32, now time.Time) bool {
	if !addr.IsValid() || n.layouts.Contains(hash) {
		return true
	}
	allowance, ok := n.addresses.Get(addr)
	if !ok {
		allowance = policy.Allowance{Interval: layoutInterval, Burst: addressLayouts}
	}
	ok = allowance.Take(now)
	n.addresses.Add(addr, allowance)
	return ok
}

// trusted reports whether the meter is established, or has its own entry in the config.
func (m *meter) trusted() bool {
	own := m.rule.Match.Sender
	return m.state == established || own.Identity != "" || own.Addr.IsValid() && own.Addr.Port() == m.sender.Addr.Port()
}

// history returns the meter's layouts, which outlast its connection.
func (c *Collector) history(b *buffer.Batch, m *meter) *layoutHistory {
	if m.connection != 0 && c.registry.entries[m.sender] != nil {
		m = c.meter(b, m.sender, m.rule)
	}
	return &m.layouts
}

// admit reports whether data in one of the meter's templates is within the layout limits. When
// it admits a new layout, it first releases the meter's held data, to keep the order. A child
// is exempt, because it has applied the limits to its own meters.
func (c *Collector) admit(b *buffer.Batch, m *meter, id tinyipfix.SetID) bool {
	t := m.templates[slices.IndexFunc(m.templates, func(t template) bool { return t.id == id })]
	if t.shared || m.rule.Concentrator {
		return true
	}
	history, hash := c.history(b, m), t.shape.Hash
	if history.use(hash) {
		return true
	}
	guaranteed := m.trusted() && len(history.recent) < guaranteedLayouts
	if history.exhausted(c.now) || !guaranteed && !b.Spares(t.shape.Layout) {
		return false
	}
	if !m.trusted() && !c.layoutLimiter.take(m.sender.Addr.Addr(), hash, c.now) {
		return false
	}
	history.add(hash, c.now)
	c.layoutLimiter.layouts.Add(hash, struct{}{})
	if len(c.held.bySender[m.sender]) > 0 {
		c.release(b, m)
	}
	return true
}

// holdOrDrop handles a data set that was not admitted. A new meter may be over the limit only
// because of other senders, so its data is held until there is room or it is established.
// Other data is dropped.
func (c *Collector) holdOrDrop(b *buffer.Batch, m *meter, dialect tinyipfix.Dialect, set tinyipfix.Set, msg *message, readings int) {
	if history := c.history(b, m); !m.trusted() && len(history.recent) < guaranteedLayouts {
		c.holdSet(b, dialect, set, msg)
		return
	}
	c.drops.Report(drop.LayoutLimit, readings, func(e *zerolog.Event) { e.Str("sender", m.sender.String()) })
}
