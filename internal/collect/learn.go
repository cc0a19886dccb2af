package collect

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/drop"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// learn takes a template set, and releases the data that waited for it.
func (c *Collector) learn(b *buffer.Batch, m *meter, dialect tinyipfix.Dialect, set tinyipfix.Set, arrival Arrival) {
	templates, err := set.Templates(dialect)
	if err != nil {
		c.reject(m.sender, err)
		return
	}
	changed := false
	for _, t := range templates {
		old := m.shape(t.ID)
		if old != nil && dialect == m.dialect && slices.Equal(old.wire.Fields(), t.Fields) {
			continue
		}
		if c.define(b, m, dialect, t, arrival) {
			changed = true
		} else if old != nil {
			// The meter now means something else by this ID, so its data must
			// wait rather than be read the old way.
			m.templates = m.without(t.ID)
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
func (c *Collector) define(b *buffer.Batch, m *meter, dialect tinyipfix.Dialect, t tinyipfix.Template, arrival Arrival) bool {
	shape, err := c.shapeOf(t, m.rule)
	if err != nil {
		c.reject(m.sender, err)
		return false
	}
	oldDialect, oldTemplates := m.dialect, m.templates
	var kept []template
	if dialect == m.dialect {
		kept = m.without(t.ID)
	}
	if len(kept) >= maxTemplates && !m.rule.Concentrator {
		c.report(drop.LayoutLimit, m.sender,
			fmt.Errorf("a meter may have %d templates; if this is a concentrator, say 'concentrator: true' under 'meters'", maxTemplates))
		return false
	}
	m.dialect, m.templates = dialect, append(kept, template{id: t.ID, shape: shape})
	if !c.store(b, m, arrival) {
		m.dialect, m.templates = oldDialect, oldTemplates
		c.report(drop.MeterLimit, m.sender, nil)
		return false
	}
	return true
}

// hold keeps a copy of data, which is msg or a part of it, until its template comes.
func (c *Collector) hold(b *buffer.Batch, msg *message, data []byte) {
	sender := msg.sender
	if len(c.held.bySender[sender]) == 0 && c.notices.Take(msg.arrival.At) {
		if c.registry.places[sender] == nil && sender.Addr.Port() != 0 && c.registry.byAddress[sender.Addr.Addr()] != nil {
			c.log.Warn().Str("sender", sender.String()).Msg("holding data until its template comes; the same address sent a template " +
				"from another port, so if this is one meter whose port changes, set 'identify_by: address' for it")
		} else {
			c.log.Info().Str("sender", sender.String()).Msg("holding data until its template comes")
		}
	}
	held := &heldMessage{sender: sender, arrival: msg.arrival, observed: msg.observed, data: bytes.Clone(data)}
	c.held.add(b, held, func(victim Sender) { c.report(drop.NoTemplate, victim, nil) })
}

// release reads the meter's held messages that now have a template, each with
// the time at which it arrived.
func (c *Collector) release(b *buffer.Batch, m *meter) {
	ready := func(data []byte) bool {
		msg, err := tinyipfix.Parse(data)
		if err != nil || !msg.Fits(m.dialect) {
			return false
		}
		sets, err := msg.Sets(m.dialect)
		return err != nil || !m.survey(sets).waits()
	}
	for _, held := range c.held.take(b, m.sender, ready) {
		parsed, _ := tinyipfix.Parse(held.data) // It was ready.
		c.read(b, m, m.dialect, &message{parsed, held.data, m.sender, held.arrival, held.observed})
	}
}
