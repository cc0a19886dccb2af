package collect

import (
	"maps"
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// SenderInfo describes a sender that the collector has templates for.
type SenderInfo struct {
	Sender Sender
	// ID is the meter ID of its readings, unless OwnIDs says that they carry their own.
	ID      reading.MeterID
	OwnIDs  bool
	Dialect tinyipfix.Dialect
	// Loss is nil if its sequence numbers follow no known scheme.
	Loss *Loss
}

// Senders returns the senders that the collector knows, in no given order.
func (c *Collector) Senders() []Sender { return slices.Collect(maps.Keys(c.registry.entries)) }

// Describe returns what is known of a sender, or false if it is unknown.
func (c *Collector) Describe(b *buffer.Batch, sender Sender) (SenderInfo, bool) {
	p := c.registry.entries[sender]
	if p == nil {
		return SenderInfo{}, false
	}
	m, cached := c.cache.get(sender)
	if !cached {
		m = c.load(b, p, c.rules.find(sender))
	}
	k := SenderInfo{Sender: sender, ID: m.id, Dialect: m.dialect, OwnIDs: m.rule.Concentrator || m.rule.Fields.ID != ""}
	if loss, ok := m.sequence.loss(m.dialect); ok {
		k.Loss = &loss
	}
	return k, true
}

// InFlood reports whether a sender is one of so many new ones that they may be a flood.
// Callers should keep no state for such a sender yet. c may be nil.
func (c *Collector) InFlood(sender Sender) bool {
	if c == nil || c.registry.all.countNew() <= floodThreshold || sender == (Sender{}) {
		return false
	}
	p := c.registry.entries[sender]
	return p == nil || p.queue < established
}

// Forget removes a sender's templates, and reports whether it had any. Data that
// waits for a template stays.
func (c *Collector) Forget(b *buffer.Batch, sender Sender) bool {
	p := c.registry.entries[sender]
	if p != nil {
		c.registry.remove(p)
		c.forget(b, p)
	}
	return p != nil
}

// Changes returns a number that grows whenever a stored meter changes.
func (c *Collector) Changes() uint64 { return c.changes }

// Export calls put with the stored record of each meter that has sent data. It clears the
// last-seen time, which changes even when the templates do not.
func Export(b *buffer.Batch, put func(key, record []byte)) error {
	return b.Each(meterTable, func(key, record []byte) {
		if len(record) > meterHeaderSize && meterState(record[0]) != templatesOnly {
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
