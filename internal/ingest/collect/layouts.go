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

// Each layout that readings come in takes an entry in the buffer's table and a
// template ID at every upstream. All meters share those, so new ones are rationed.
const (
	// layoutInterval is how often a meter that has had maxTemplates layouts, or an
	// address that has had addressLayouts, may bring another.
	layoutInterval = time.Hour
	// addressLayouts is for the unproven senders at one address, which may be one
	// meter whose port changes. It is half of an upstream's template IDs.
	addressLayouts = 512
	// fewLayouts is how many a proven meter may bring into a table that is half full.
	fewLayouts = 8
	// rememberedNovelties bounds the addresses and the layouts in a novelty.
	rememberedNovelties = 1024
)

// layoutHistory is the layouts that one meter's data has come in.
type layoutHistory struct {
	// recent holds their hashes, the last used first.
	recent []uint32
	more   policy.Allowance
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

// spent reports whether the meter may bring no new layout now.
func (h *layoutHistory) spent(now time.Time) bool { return now.Before(h.more.Next()) }

func (h *layoutHistory) add(hash uint32, now time.Time) {
	h.more.Interval, h.more.Burst = layoutInterval, maxTemplates
	h.more.Take(now)
	h.recent = slices.Insert(h.recent[:min(len(h.recent), maxTemplates-1)], 0, hash)
}

// novelty rations, by address, the layouts that no other meter has brought lately.
type novelty struct {
	layouts   *simplelru.LRU[uint32, struct{}]
	addresses *simplelru.LRU[netip.Addr, policy.Allowance]
}

func newNovelty() (n novelty) {
	n.layouts, _ = simplelru.NewLRU[uint32, struct{}](rememberedNovelties, nil) // The size is positive.
	n.addresses, _ = simplelru.NewLRU[netip.Addr, policy.Allowance](rememberedNovelties, nil)
	return n
}

func (n novelty) take(addr netip.Addr, hash uint32, now time.Time) bool {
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

// proven reports whether the meter is past its probation, or has an entry of its
// own in the config.
func (m *meter) proven() bool {
	own := m.rule.Match.Sender
	return m.standing == established || own.Identity != "" || own.Addr.IsValid() && own.Addr.Port() == m.sender.Addr.Port()
}

// history returns the meter's layouts, which outlast its connection.
func (c *Collector) history(b *buffer.Batch, m *meter) *layoutHistory {
	if m.connection != 0 && c.registry.places[m.sender] != nil {
		m = c.meter(b, m.sender, m.rule)
	}
	return &m.layouts
}

// admit reports whether data in one of the meter's templates may be passed on. If
// that is new, what had to wait for it goes first. A child has rationed its own meters.
func (c *Collector) admit(b *buffer.Batch, m *meter, id tinyipfix.SetID) bool {
	t := m.templates[slices.IndexFunc(m.templates, func(t template) bool { return t.id == id })]
	if t.shared || m.rule.Concentrator {
		return true
	}
	history, hash := c.history(b, m), t.shape.Hash
	if history.use(hash) {
		return true
	}
	modest := m.proven() && len(history.recent) < fewLayouts
	if history.spent(c.now) || !modest && !b.Spares(t.shape.Layout) || !m.proven() && !c.novelty.take(m.sender.Addr.Addr(), hash, c.now) {
		return false
	}
	history.add(hash, c.now)
	c.novelty.layouts.Add(hash, struct{}{})
	if len(c.held.bySender[m.sender]) > 0 {
		c.release(b, m)
	}
	return true
}

// turnAway takes a data set that was not admitted. A new meter is not to blame for
// the layouts of others, so its data waits for room or for the end of its probation.
func (c *Collector) turnAway(b *buffer.Batch, m *meter, dialect tinyipfix.Dialect, set tinyipfix.Set, msg *message, readings int) {
	if history := c.history(b, m); !m.proven() && len(history.recent) < fewLayouts {
		c.holdSet(b, dialect, set, msg)
		return
	}
	c.drops.Report(drop.LayoutLimit, readings, func(e *zerolog.Event) { e.Str("sender", m.sender.String()) })
}
