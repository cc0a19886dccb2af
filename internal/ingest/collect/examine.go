package collect

import (
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Examine checks a TinyIPFIX message from a line without checksums, and does not receive it.
// fits says that the message agrees with what is known of its sender. checked says that it has
// enough structure for noise to be unlikely to fit by chance.
func (c *Collector) Examine(b *buffer.Batch, sender Sender, data []byte) (fits, checked bool) {
	msg, err := tinyipfix.Parse(data)
	if err != nil || len(msg.Body) == 0 {
		return false, false
	}
	rule := c.rules.find(sender)
	m := c.meter(b, sender, rule)
	if m == nil {
		m = c.newMeter(sender, rule)
	}
	dialect := rule.Dialect
	if dialect == tinyipfix.Unknown {
		dialect, err = msg.Detect()
		if err != nil {
			return false, false
		}
	}
	if dialect == tinyipfix.Unknown {
		_, dialect = m.parse(data)
	}
	switch lookup := msg.Header.Lookup; {
	case dialect != tinyipfix.Unknown && msg.Fits(dialect):
		return m.examine(msg, dialect)
	case m.dialect != tinyipfix.Unknown, lookup == tinyipfix.LookupTemplate:
		return false, false
	case lookup == tinyipfix.LookupData:
		_, checked = m.examine(msg, tinyipfix.Standard)
		return true, checked // If not, it may be Bare, in which any bytes are valid.
	}
	return m.examine(msg, tinyipfix.Standard) // All other data is in sets.
}

func (m *meter) examine(msg tinyipfix.Message, dialect tinyipfix.Dialect) (fits, checked bool) {
	sets, err := msg.Sets(dialect)
	if err != nil {
		return false, false
	}
	defines, checked := false, true
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		switch shape := m.shape(set.ID); {
		case set.ID == tinyipfix.TemplateSetID:
			templates, err := set.Templates(dialect)
			if err != nil || slices.ContainsFunc(templates, func(t tinyipfix.Template) bool { return t.Check() != nil }) {
				return false, false
			}
			defines = true
		case set.ID < tinyipfix.MinTemplateID, len(set.Body) == 0:
			return false, false
		case defines: // The set may be of the new template.
		case shape == nil:
			checked = checked && dialect != tinyipfix.Bare && len(m.templates) == 0
		default:
			if _, err := set.Count(shape.RecordSize()); err != nil {
				return false, false
			}
			checked = checked && dialect != tinyipfix.Bare
		}
	}
	return true, checked
}
