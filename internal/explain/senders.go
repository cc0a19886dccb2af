package explain

import (
	"net/netip"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// senders holds what templates have taught. Input without addresses is one
// sender. The size of the input bounds the maps.
type senders struct {
	pinned    tinyipfix.Dialect
	dialects  map[netip.AddrPort]tinyipfix.Dialect
	templates map[templateKey]definition
	// ports has, for each address, a port that sent a template.
	ports map[netip.Addr]uint16
}

type templateKey struct {
	sender netip.AddrPort
	id     tinyipfix.SetID
}

type definition struct {
	layout *reading.Layout
	// message is the number of the one that held the template.
	message int
}

// preview returns senders that know the first dialect and the first definition
// of each template, because some firmware sends data before its template.
func preview(messages []message, pinned tinyipfix.Dialect) *senders {
	s := &senders{pinned, map[netip.AddrPort]tinyipfix.Dialect{}, map[templateKey]definition{}, map[netip.Addr]uint16{}}
	for _, m := range messages {
		parsed, err := tinyipfix.Parse(m.Data)
		if err != nil {
			continue
		}
		d, err := s.dialect(m, parsed)
		if err != nil || !parsed.Fits(d) {
			continue
		}
		if s.dialects[m.From] == tinyipfix.Unknown {
			s.dialects[m.From] = d
		}
		// What is wrong with a message is reported when its turn comes.
		sets, _ := parsed.Sets(d)
		for set, ok := sets.Next(); ok; set, ok = sets.Next() {
			if set.ID != tinyipfix.TemplateSetID {
				continue
			}
			templates, _ := set.Templates(d)
			for _, t := range templates {
				if _, known := s.templates[templateKey{m.From, t.ID}]; !known {
					s.define(m, t)
				}
			}
		}
	}
	return s
}

// dialect returns the pinned dialect, else that of the message's own templates,
// else the sender's.
func (s *senders) dialect(m message, parsed tinyipfix.Message) (tinyipfix.Dialect, error) {
	if s.pinned != tinyipfix.Unknown {
		return s.pinned, nil
	}
	d, err := parsed.Detect()
	if err != nil || d != tinyipfix.Unknown {
		return d, err
	}
	return s.dialects[m.From], nil
}

// define remembers a template. One that cannot be used still ends an earlier
// definition, which no longer describes what the sender sends.
func (s *senders) define(m message, t tinyipfix.Template) {
	key := templateKey{m.From, t.ID}
	if layout, err := reading.NewLayout(reading.Stamp{}, t.Fields); err == nil {
		s.templates[key] = definition{layout, m.number}
		s.ports[m.From.Addr()] = m.From.Port()
	} else if s.templates[key].message <= m.number {
		delete(s.templates, key)
	}
}
