package decode

import (
	"net/netip"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// senders holds each sender's dialect and templates. Input without addresses counts as
// one sender. The size of the input bounds the maps.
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
	layout  *reading.Layout
	dialect tinyipfix.Dialect
	// message is the number of the message that held the template.
	message int
}

// scanTemplates makes a first pass to find each sender's first dialect and the first
// definition of each template, because some firmware sends data before its template.
func scanTemplates(messages []message, pinned tinyipfix.Dialect) *senders {
	s := &senders{pinned, map[netip.AddrPort]tinyipfix.Dialect{}, map[templateKey]definition{}, map[netip.Addr]uint16{}}
	for _, m := range messages {
		d, parsed, err := s.parse(m)
		if err != nil || !parsed.Fits(d) {
			continue
		}
		if s.dialects[m.From] == tinyipfix.Unknown {
			s.dialects[m.From] = d
		}
		// Errors are reported later, when the message is printed.
		sets, _ := parsed.Sets(d)
		for set, ok := sets.Next(); ok; set, ok = sets.Next() {
			if set.ID != tinyipfix.TemplateSetID {
				continue
			}
			templates, _ := set.Templates(d)
			for _, t := range templates {
				if _, known := s.templates[templateKey{m.From, t.ID}]; !known {
					s.define(m, t, d)
				}
			}
		}
	}
	return s
}

// parse parses a message in the dialect given by --dialect. Without that it uses the
// dialect of the message's own templates, or else the sender's.
func (s *senders) parse(m message) (tinyipfix.Dialect, tinyipfix.Message, error) {
	d, known := s.pinned, s.dialects[m.From]
	var detectErr error
	if d == tinyipfix.Unknown {
		d, detectErr = tinyipfix.Detect(m.Data, known)
	}
	// A broken TinyIPFIX template may be of any dialect, but a header of Compressed
	// IPFIX cannot be shown without one.
	if d == tinyipfix.Unknown && (detectErr == nil || known.IsCompressed()) {
		d = known
	}
	parsed, err := d.Parse(m.Data)
	if s.pinned == tinyipfix.Unknown {
		// Detect has checked the header of either kind.
		return d, parsed, detectErr
	}
	return d, parsed, err
}

// define stores a template. An unusable template still removes an earlier definition,
// which no longer describes what the sender sends.
func (s *senders) define(m message, t tinyipfix.Template, d tinyipfix.Dialect) {
	key := templateKey{m.From, t.ID}
	if layout, err := reading.NewLayout(reading.Stamp{}, t.Fields); err == nil {
		s.templates[key] = definition{layout, d, m.number}
		s.ports[m.From.Addr()] = m.From.Port()
	} else if s.templates[key].message <= m.number {
		delete(s.templates, key)
	}
}
