package collect

import (
	"errors"
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// time returns the time of the message's records that have none of their own.
func (msg *message) time() reading.Time {
	h := msg.Header.Compressed
	if h.ExportTimeSize < 4 || h.ExportTime == 0 {
		return msg.arrival.Time
	}
	return reading.Time{Unix: h.ExportTime}
}

// mayBeCompressed reports whether a message has the sets of Compressed IPFIX.
func mayBeCompressed(data []byte) bool {
	msg, err := tinyipfix.Compressed.Parse(data)
	if err != nil || !msg.Fits(tinyipfix.Compressed) || len(msg.Body) == 0 {
		return false
	}
	_, err = msg.Sets(tinyipfix.Compressed)
	return err == nil
}

// rejectUndetected counts a message whose dialect cannot be detected. m is nil for an unknown
// sender.
func (c *Collector) rejectUndetected(b *buffer.Batch, m *meter, msg *message, err error) {
	if !errors.Is(err, tinyipfix.ErrAmbiguous) {
		c.reject(msg.sender, err)
		return
	}
	c.drops.Count(drop.BadTemplate, 1)
	if c.ambiguousLogLimit.Take(msg.arrival.At) {
		c.log.Warn().Str("reason", string(drop.BadTemplate)).Str("sender", msg.sender.String()).Err(err).
			Msg("dropped a template whose dialect is ambiguous; set this meter's 'dialect' under 'meters' in the config")
	}
	if m != nil {
		c.withdrawRedefined(b, m, msg)
	}
}

// withdrawRedefined withdraws the templates that a rejected message would have changed, so
// that their data is held and not decoded with an outdated template.
func (c *Collector) withdrawRedefined(b *buffer.Batch, m *meter, msg *message) {
	parsed, dialect := m.parse(msg.raw)
	if dialect == tinyipfix.Unknown {
		return
	}
	sets, _ := parsed.Sets(dialect) // On an error there are no sets.
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		if set.ID != tinyipfix.TemplateSetID {
			continue
		}
		templates, _ := set.Templates(dialect) // On an error there are no templates.
		for _, t := range templates {
			if old := m.shape(t.ID); old != nil && !slices.Equal(old.Wire.Fields(), t.Fields) {
				m.withdraw(t.ID)
				c.store(b, m, msg.arrival)
			}
		}
	}
}
