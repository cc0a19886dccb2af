package collect

import (
	"maps"
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Known describes a sender that the collector has templates for.
type Known struct {
	Sender Sender
	// ID is what its readings go under, unless they say it themselves.
	ID      reading.MeterID
	OwnIDs  bool
	Dialect tinyipfix.Dialect
	// Loss is nil if its sequence numbers tell nothing.
	Loss *Loss
}

// Senders returns the senders that the collector knows, in no given order.
func (c *Collector) Senders() []Sender { return slices.Collect(maps.Keys(c.registry.places)) }

// Describe reports false for a sender that the collector does not know.
func (c *Collector) Describe(b *buffer.Batch, sender Sender) (Known, bool) {
	p := c.registry.places[sender]
	if p == nil {
		return Known{}, false
	}
	m, cached := c.cache.get(sender)
	if !cached {
		m = c.load(b, p, c.rules.find(sender))
	}
	k := Known{Sender: sender, ID: m.id, Dialect: m.dialect, OwnIDs: m.rule.Concentrator || m.rule.Fields.ID != ""}
	if loss, ok := m.sequence.loss(m.dialect); ok {
		k.Loss = &loss
	}
	return k, true
}

// InFlood reports whether a sender is one of so many new ones that they may be a
// flood, and are not worth following yet. c may be nil.
func (c *Collector) InFlood(sender Sender) bool {
	if c == nil || c.registry.all.unproven() <= crowd || sender == (Sender{}) {
		return false
	}
	p := c.registry.places[sender]
	return p == nil || p.queue < established
}

// Forget removes a sender's templates, and reports whether it had any. Data that
// waits for a template stays.
func (c *Collector) Forget(b *buffer.Batch, sender Sender) bool {
	p := c.registry.places[sender]
	if p != nil {
		c.registry.remove(p)
		c.forget(b, p)
	}
	return p != nil
}

// Changes returns a number that grows whenever a stored meter changes.
func (c *Collector) Changes() uint64 { return c.changes }

// Export gives put the stored record of each meter that has sent data, less what
// changes while its templates do not.
func Export(b *buffer.Batch, put func(key, record []byte)) error {
	return b.Each(meterTable, func(key, record []byte) {
		if len(record) > meterHeaderSize && standing(record[0]) != stranger {
			record = slices.Clone(record)
			clear(record[2:meterHeaderSize])
			put(slices.Clone(key), record)
		}
	})
}

// Import stores a record from Export, unless the buffer has that meter. Call it
// before New.
func Import(b *buffer.Batch, key, record []byte) {
	if _, ok := ParseSender(string(key)); !ok || len(key) > 255 || len(record) > maxMeterRecord {
		return
	}
	if _, have := b.Get(meterTable, key); !have {
		b.Put(meterTable, key, record)
	}
}
