package records

import (
	"bytes"
	"net/netip"

	"github.com/tinyipfix/concentrator/reading"
)

const (
	// MaxName is the most bytes in the name of a node or a meter.
	MaxName = 64
	// Names are padded to a multiple of nameStep bytes, so that they need few layouts.
	nameStep = 16
)

// Announcement tells upstreams the name and address of the meter behind an ID.
type Announcement struct {
	Node, Name string
	// Addr is where the meter sends from, if it has an address. Its port is 0
	// unless the port is part of what the ID stands for.
	Addr netip.AddrPort
}

// Reading returns the announcement as a record.
func (a Announcement) Reading(own reading.Enterprise, meter reading.MeterID, at reading.Time) (reading.Reading, error) {
	b := builder{own: own}
	if addr := a.Addr.Addr(); addr.IsValid() {
		id := idExporterIPv6
		if addr.Is4() {
			id = idExporterIPv4
		}
		b.bytes(0, id, addr.AsSlice())
		b.number(0, idExporterPort, uint64(a.Addr.Port()), 2)
	}
	b.bytes(own, IDNodeName, padded(a.Node))
	if a.Name != "" {
		b.bytes(own, IDMeterName, padded(a.Name))
	}
	return b.reading(meter, at)
}

func padded(name string) []byte {
	name = name[:min(len(name), MaxName)]
	field := make([]byte, max(len(name)+nameStep-1, nameStep)/nameStep*nameStep)
	copy(field, name)
	return field
}

// IsAnnouncement reports whether readings of the layout are announcements.
func IsAnnouncement(own reading.Enterprise, l *reading.Layout) bool {
	_, ok := ParseAnnouncement(own, reading.Reading{Layout: l})
	return ok
}

// ParseAnnouncement decodes an announcement, and reports false for any other record.
// The names come from the network, so they are untrusted text.
func ParseAnnouncement(own reading.Enterprise, r reading.Reading) (a Announcement, ok bool) {
	s := scan(r.Layout, r.Value)
	field := s.take(0, idExporterIPv4, 4)
	if field == nil {
		field = s.take(0, idExporterIPv6, 16)
	}
	if addr, ok := netip.AddrFromSlice(field); ok {
		a.Addr = netip.AddrPortFrom(addr, uint16(reading.Uint(s.take(0, idExporterPort, 2))))
	}
	node := s.take(own, IDNodeName, MaxName)
	a.Node = text(node)
	a.Name = text(s.take(own, IDMeterName, MaxName))
	return a, len(node) >= nameStep && len(s.fields) == 0
}

func text(field []byte) string { return string(bytes.ToValidUTF8(bytes.TrimRight(field, "\x00"), nil)) }
