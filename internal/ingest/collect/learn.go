package collect

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/shape"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// learn applies a template set, and releases the data that was held for it.
func (c *Collector) learn(b *buffer.Batch, m *meter, dialect tinyipfix.Dialect, set tinyipfix.Set, arrival Arrival) {
	templates, err := set.Templates(dialect)
	if err != nil {
		c.reject(m.sender, err)
		return
	}
	changed := false
	for _, t := range templates {
		old := m.shape(t.ID)
		if old != nil && dialect == m.dialect && slices.Equal(old.Wire.Fields(), t.Fields) {
			continue
		}
		stale := old != nil || dialect != m.dialect && len(m.templates) > 0
		if dialect != m.dialect {
			c.setDialect(m, dialect)
		}
		// On a noisy line a changed template may be corrupt. The old one is withdrawn, and the next
		// template message defines the new one.
		if suspect := stale && arrival.Noisy; !suspect && c.define(b, m, t, arrival) {
			changed = true
		} else if stale {
			// The old template no longer applies, so the meter's data must be held.
			m.withdraw(t.ID)
			c.store(b, m, arrival)
		}
		if old != nil {
			clear(m.recent[:]) // The same bytes are now another reading.
		}
	}
	if changed {
		c.release(b, m)
	}
}

// define adds or replaces a template. If it cannot, the meter stays as it was.
func (c *Collector) define(b *buffer.Batch, m *meter, t tinyipfix.Template, arrival Arrival) bool {
	recordShape, err := c.shapeOf(t, m.rule)
	if err != nil {
		c.reject(m.sender, err)
		return false
	}
	old, kept := m.templates, m.without(t.ID)
	if len(kept) >= maxTemplates && !m.rule.Concentrator {
		c.report(drop.LayoutLimit, m.sender,
			fmt.Errorf("a meter may have %d templates; if this is a concentrator, say 'concentrator: true' under 'meters'", maxTemplates))
		return false
	}
	kept = append(kept, template{id: t.ID, shape: recordShape})
	m.templates = kept
	if !c.store(b, m, arrival) {
		m.templates = old
		c.report(drop.MeterLimit, m.sender, nil)
		return false
	}
	if !m.rule.Concentrator && m.rule.Stamp.MeterLength > 0 && t.Fields[0].Key == shape.MeterKey && c.childLogLimit.Take(arrival.At) {
		c.log.Warn().Str("sender", m.sender.String()).
			Msg("this sender's records carry their own meter IDs, which are ignored, " +
				"so they all count as one meter; if it is a concentrator, give it 'delivery: acknowledged', " +
				"or say 'concentrator: true' for it under 'meters' here")
	}
	return true
}

// hold keeps a copy of data, which is msg or a part of it, until its template comes.
func (c *Collector) hold(b *buffer.Batch, msg *message, data []byte) {
	sender := msg.sender
	if len(c.held.bySender[sender]) == 0 && c.heldLogLimit.Take(msg.arrival.At) {
		if c.registry.entries[sender] == nil && sender.Addr.Port() != 0 && c.registry.at(sender.Addr.Addr()) != nil {
			c.log.Warn().Str("sender", sender.String()).Msg("holding data until its template comes; the same address sent a template " +
				"from another port, so if this is one meter whose port changes, set 'identify_by: address' for it")
		} else {
			c.log.Info().Str("sender", sender.String()).Msg("holding data until its template comes")
		}
	}
	held := &heldMessage{
		firstNumber: msg.firstNumber, sender: sender, arrival: msg.arrival,
		observed: msg.observed, data: bytes.Clone(data),
	}
	c.held.add(b, held, func(victim Sender) { c.report(drop.NoTemplate, victim, nil) })
}

// release reads the meter's held messages that now have a template, each with
// the time at which it arrived.
func (c *Collector) release(b *buffer.Batch, m *meter) {
	ready := func(held *heldMessage) bool {
		msg, dialect := m.parse(held.data)
		if dialect == tinyipfix.Unknown || !m.mayRead(held) {
			return false
		}
		sets, err := msg.Sets(dialect)
		return err != nil || !m.classify(sets).mustHold()
	}
	taken := c.held.take(b, m.sender, ready)
	late := m.sequence.begun() || len(c.held.bySender[m.sender]) > 0
	for _, held := range taken {
		msg := message{
			raw: held.data, sender: m.sender, arrival: held.arrival,
			firstNumber: held.firstNumber, observed: held.observed, late: late,
		}
		var dialect tinyipfix.Dialect
		msg.Message, dialect = m.parse(held.data)
		if dialect != tinyipfix.Unknown {
			c.read(b, m, dialect, &msg)
		} else { // An earlier held message has changed the dialect.
			c.hold(b, &msg, msg.raw)
		}
	}
}

// mergePorts moves held data to a meter that is now identified by its address alone. The data
// was held by address and port before the config changed.
func (c *Collector) mergePorts(b *buffer.Batch, sender Sender, rule *Rule) {
	for _, former := range c.heldPorts[sender.Addr.Addr()] {
		if c.rules.find(former) == rule {
			c.held.move(b, former, sender)
		}
	}
	delete(c.heldPorts, sender.Addr.Addr())
	if m := c.meter(b, sender, rule); m != nil {
		c.release(b, m)
	}
}
