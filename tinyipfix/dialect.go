// Package tinyipfix reads and writes TinyIPFIX (RFC 8272), the dialects of it that real
// firmware sends, and its predecessor Compressed IPFIX. It does no I/O and keeps no
// state: parsed values alias the caller's bytes, and encoders append to the caller's
// buffer.
//
// A data message does not say which dialect it is in. Learn that from the sender's
// template with Detect, and never guess it from data.
package tinyipfix

// Dialect is one way in which senders lay out a message.
type Dialect uint8

const (
	// Unknown is the dialect of a sender whose template has not been seen.
	Unknown Dialect = iota
	// Standard is RFC 8272.
	Standard
	// Bare has no set headers and one template, 256, with a 4-byte record
	// header. Contiki, TinyOS and UCLouvain firmware send it.
	Bare
	// ESP32 has SetID Lookup 0 and one-byte field lengths.
	ESP32
	// Arduino has no set header around templates, and Lookup 3 for data.
	Arduino
	// Compressed is Compressed IPFIX (draft-braun-core-compressed-ipfix-00): the
	// sets of Standard under another header.
	Compressed
	// Vermont is Compressed with four bytes of junk after each template's header,
	// and a little-endian export time that follows the sequence number.
	Vermont
)

// Dialects returns every dialect but Unknown.
func Dialects() []Dialect { return []Dialect{Standard, Bare, ESP32, Arduino, Compressed, Vermont} }

// IsCompressed reports whether the dialect has the header of Compressed IPFIX.
func (d Dialect) IsCompressed() bool { return d == Compressed || d == Vermont }

// String returns the name that configs and commands use for the dialect.
func (d Dialect) String() string {
	switch d {
	case Standard:
		return "rfc8272"
	case Bare:
		return "bare"
	case ESP32:
		return "esp32"
	case Arduino:
		return "arduino"
	case Compressed:
		return "compressed"
	case Vermont:
		return "vermont"
	default:
		return "unknown"
	}
}

// Detect returns the dialect of a TinyIPFIX message that holds templates, and
// Unknown, without an error, for any other message.
func (m Message) Detect() (Dialect, error) {
	if len(m.Body) == 0 || m.Header.variant != Unknown {
		return Unknown, nil
	}
	var candidates []Dialect
	switch lookup := m.Header.Lookup; {
	case lookup == LookupTemplate && m.Body[0] == byte(BareTemplateID>>8):
		candidates = []Dialect{Bare}
	case lookup == LookupTemplate && SetID(m.Body[0]) >= MinTemplateID:
		candidates = []Dialect{Arduino}
	case lookup == LookupTemplate || lookup == LookupExtended:
		candidates = []Dialect{Standard}
	case lookup == LookupShifted && m.Header.SetID == 0:
		// A sender that follows the RFC would have put the set's ID in Ext. SetID.
		candidates = []Dialect{ESP32, Standard}
	case lookup == LookupShifted:
		candidates = []Dialect{Standard, ESP32}
	}
	var first error
	for _, d := range candidates {
		found, err := m.holdsTemplates(d)
		switch {
		case err == nil && found:
			return d, nil
		case err == nil:
			return Unknown, nil
		case first == nil:
			first = err
		}
	}
	return Unknown, first
}

// holdsTemplates reports whether the message has a template when read as d.
func (m Message) holdsTemplates(d Dialect) (bool, error) {
	sets, err := m.Sets(d)
	if err != nil {
		return false, err
	}
	found := false
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		if set.ID == TemplateSetID {
			if _, err := set.Templates(d); err != nil {
				return false, err
			}
			found = true
		}
	}
	return found, nil
}

// Fits reports whether a sender of dialect d uses the message's kind of header
// and its SetID Lookup.
func (m Message) Fits(d Dialect) bool {
	if m.Header.variant != Unknown {
		return d == m.Header.variant
	}
	lookup := m.Header.Lookup
	switch d {
	case Standard:
		return lookup <= LookupData || lookup == LookupExtended
	case Bare:
		return lookup == LookupTemplate || lookup == LookupData
	case ESP32:
		return lookup == LookupShifted
	case Arduino:
		return lookup == LookupTemplate || lookup == lookupArduinoData
	default:
		return false
	}
}
