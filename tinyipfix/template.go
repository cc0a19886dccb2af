package tinyipfix

import (
	"encoding/binary"
	"fmt"

	"github.com/tinyipfix/concentrator/reading"
)

const (
	enterpriseBit  = 0x8000
	variableLength = 0xffff
)

// Template describes the records of the data sets that carry its ID.
type Template struct {
	ID     SetID
	Fields []reading.Field
}

// Check reports whether records of the template can be read: it needs a field,
// and every field needs a fixed length. The error wraps ErrTemplate.
func (t Template) Check() error {
	if len(t.Fields) == 0 {
		return fmt.Errorf("%w: template %d has no fields, and TinyIPFIX has no withdrawals", ErrTemplate, t.ID)
	}
	size := 0
	for _, f := range t.Fields {
		if f.Key.ID > reading.MaxElementID {
			return fmt.Errorf("%w: element %s has an ID above %d", ErrTemplate, f.Key, reading.MaxElementID)
		}
		switch f.Length {
		case variableLength:
			return fmt.Errorf("%w: element %s has variable length, which TinyIPFIX forbids", ErrTemplate, f.Key)
		case 0:
			return fmt.Errorf("%w: element %s has length 0", ErrTemplate, f.Key)
		}
		size += int(f.Length)
	}
	if size > reading.MaxValueSize {
		return fmt.Errorf("%w: a record of %d bytes fits no message", ErrTemplate, size)
	}
	return nil
}

// Templates parses a template set of dialect d. It checks the structure only;
// call Check on each template before use.
func (s Set) Templates(d Dialect) ([]Template, error) {
	p := templateParser{set: s, dialect: d}
	var templates []Template
	for {
		t, err := p.template()
		if err != nil {
			return nil, err
		}
		templates = append(templates, t)
		// Only the specifications allow padding, shorter than the smallest template.
		if rest := s.Body[p.at:]; len(rest) == 0 || (d == Standard || d == Compressed) && len(rest) < 6 && allZero(rest) {
			return templates, nil
		}
	}
}

type templateParser struct {
	set     Set
	dialect Dialect
	at      int
	short   bool
}

// number reads a big-endian number of the given size. If the set ends first, it sets
// p.short and returns 0.
func (p *templateParser) number(size int) uint32 {
	p.short = p.short || p.at+size > len(p.set.Body)
	if p.short {
		return 0
	}
	p.at += size
	return uint32(reading.Uint(p.set.Body[p.at-size : p.at]))
}

func (p *templateParser) template() (Template, error) {
	headerWidth, lengthWidth := p.dialect.widths()
	start := p.set.Offset + p.at
	t := Template{ID: SetID(p.number(headerWidth))}
	count := int(p.number(headerWidth))
	if p.dialect == Vermont {
		p.number(vermontJunkSize)
	}
	if p.short {
		return t, &Error{start, ErrTemplate, "the template header is cut short"}
	}
	if !p.dialect.allows(t.ID) {
		return t, &Error{start, ErrTemplate, fmt.Sprintf("template ID %d is not one of the %s dialect", t.ID, p.dialect)}
	}
	for i := range count {
		start = p.set.Offset + p.at
		id := p.number(2)
		f := reading.Field{Key: reading.Key{ID: reading.ElementID(id &^ enterpriseBit)}}
		f.Length = uint16(p.number(lengthWidth))
		if id&enterpriseBit != 0 {
			f.Key.Enterprise = reading.Enterprise(p.number(4))
		}
		if p.short {
			return t, &Error{start, ErrTemplate, fmt.Sprintf("field %d of %d is cut short", i+1, count)}
		}
		t.Fields = append(t.Fields, f)
	}
	return t, nil
}

// widths returns the size in bytes of each of the two numbers in a template header, and
// of a field's length.
func (d Dialect) widths() (header, length int) {
	switch d {
	case Bare:
		return 2, 2
	case ESP32:
		return 1, 1
	default:
		return 1, 2
	}
}

func (d Dialect) allows(id SetID) bool {
	if d == Bare {
		return id == BareTemplateID
	}
	return id >= MinTemplateID && id <= MaxTemplateID
}

// AppendRecord appends the template as a template record of dialect d, without a set
// header. The caller must make sure that its numbers fit the dialect's fields.
func (t Template) AppendRecord(dst []byte, d Dialect) []byte {
	headerWidth, lengthWidth := d.widths()
	if headerWidth == 2 {
		dst = binary.BigEndian.AppendUint16(dst, uint16(t.ID))
		dst = binary.BigEndian.AppendUint16(dst, uint16(len(t.Fields)))
	} else {
		dst = append(dst, byte(t.ID), byte(len(t.Fields)))
	}
	if d == Vermont {
		dst = append(dst, make([]byte, vermontJunkSize)...)
	}
	for _, f := range t.Fields {
		at := len(dst)
		dst = f.AppendSpecifier(dst)
		if lengthWidth == 1 {
			dst = append(dst[:at+2], dst[at+3:]...)
		}
	}
	return dst
}
