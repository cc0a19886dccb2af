package tinyipfix

import (
	"errors"
	"fmt"
	"math"
)

// HeaderFor returns h with the Lookup and Ext. SetID that dialect d puts on a
// message whose first set has the given ID. The sequence number is kept, and so
// is a request for E1. The dialects of Compressed IPFIX keep only h.Compressed.
func (d Dialect) HeaderFor(h Header, first SetID) Header {
	if d.IsCompressed() {
		return Header{Compressed: h.Compressed, variant: d}
	}
	h.Compressed, h.variant = CompressedHeader{}, Unknown
	switch {
	case d == ESP32:
		h.Lookup = LookupShifted
	case first == TemplateSetID:
		h.Lookup = LookupTemplate
	case d == Arduino:
		h.Lookup = lookupArduinoData
	case d == Bare || first == MinTemplateID:
		h.Lookup = LookupData
	default:
		h.HasSetID = true
	}
	switch {
	case !h.HasSetID:
		h.SetID = 0
	case d == Standard:
		h.Lookup, h.SetID = LookupExtended, uint8(first)
	default:
		h.SetID = uint8(h.Lookup)
	}
	return h
}

// AppendTemplates appends a message of dialect d that defines the templates.
// The header is d.HeaderFor(h). On error dst is returned as it was.
func AppendTemplates(dst []byte, d Dialect, h Header, templates ...Template) ([]byte, error) {
	sets := make([]Set, len(templates))
	for i, t := range templates {
		if err := t.Check(); err != nil {
			return dst, err
		}
		if !d.allows(t.ID) || d != Bare && len(t.Fields) > math.MaxUint8 {
			return dst, fmt.Errorf("the %s dialect has no template with ID %d and %d fields", d, t.ID, len(t.Fields))
		}
		for _, f := range t.Fields {
			if d == ESP32 && f.Length > math.MaxUint8 {
				return dst, fmt.Errorf("the %s dialect has no field of %d bytes", d, f.Length)
			}
		}
		sets[i] = Set{ID: TemplateSetID, Body: t.AppendRecord(nil, d)}
	}
	return appendMessage(dst, d, h, sets, d == Bare || d == Arduino)
}

// AppendData appends a message of dialect d that holds the data sets. The header
// is d.HeaderFor(h). On error dst is returned as it was.
func AppendData(dst []byte, d Dialect, h Header, sets ...Set) ([]byte, error) {
	for _, s := range sets {
		if !d.allows(s.ID) {
			return dst, fmt.Errorf("the %s dialect has no data set with ID %d", d, s.ID)
		}
	}
	return appendMessage(dst, d, h, sets, d == Bare)
}

func appendMessage(dst []byte, d Dialect, h Header, sets []Set, noSetHeaders bool) ([]byte, error) {
	if len(sets) == 0 {
		return dst, errors.New("a message needs at least one set")
	}
	h = d.HeaderFor(h, sets[0].ID)
	if !h.Compressed.valid() {
		return dst, errors.New("an export time or a sequence number takes 0, 1, 2 or 4 bytes")
	}
	size := 0
	maxSize := MaxMessageSize
	if d.IsCompressed() {
		maxSize = MaxCompressedSize
	}
	for _, s := range sets {
		size += len(s.Body)
		if noSetHeaders {
			continue
		}
		size += SetHeaderSize
		if SetHeaderSize+len(s.Body) > MaxSetSize {
			return dst, fmt.Errorf("a set holds at most %d bytes, not %d", MaxSetSize-SetHeaderSize, len(s.Body))
		}
	}
	if h.Size()+size > maxSize {
		return dst, fmt.Errorf("a message takes at most %d bytes, not %d", maxSize, h.Size()+size)
	}
	dst = h.Append(dst, size)
	for _, s := range sets {
		if !noSetHeaders {
			dst = append(dst, byte(s.ID), byte(SetHeaderSize+len(s.Body)))
		}
		dst = append(dst, s.Body...)
	}
	return dst, nil
}
