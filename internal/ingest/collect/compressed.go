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

// refuse counts a message whose dialect cannot be told. m is nil for a sender
// that is not known.
func (c *Collector) refuse(b *buffer.Batch, m *meter, msg *message, err error) {
	if !errors.Is(err, tinyipfix.ErrAmbiguous) {
		c.reject(msg.sender, err)
		return
	}
	c.drops.Count(drop.BadTemplate, 1)
	if c.ambiguities.Take(msg.arrival.At) {
		c.log.Warn().Str("reason", string(drop.BadTemplate)).Str("sender", msg.sender.String()).Err(err).
			Msg("dropped a template that reads in two ways; give this meter's 'dialect' under 'meters' in the config")
	}
	if m != nil {
		c.withdrawRedefined(b, m, msg)
	}
}

// withdrawRedefined ends the templates that a refused message would have changed,
// so that their data waits rather than be read the old way.
func (c *Collector) withdrawRedefined(b *buffer.Batch, m *meter, msg *message) {
	parsed, dialect := m.parse(msg.raw)
	if dialect == tinyipfix.Unknown {
		return
	}
	sets, _ := parsed.Sets(dialect) // It has none on an error.
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		if set.ID != tinyipfix.TemplateSetID {
			continue
		}
		templates, _ := set.Templates(dialect) // Likewise.
		for _, t := range templates {
			if old := m.shape(t.ID); old != nil && !slices.Equal(old.Wire.Fields(), t.Fields) {
				m.withdraw(t.ID)
				c.store(b, m, msg.arrival)
			}
		}
	}
}
