package reading

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
)

// Enterprise is an IANA private enterprise number. Zero stands for IANA itself.
type Enterprise uint32

// DefaultEnterprise is the number that RFC 5612 reserves for documentation. A
// concentrator's own elements use it unless configured otherwise.
const DefaultEnterprise Enterprise = 32473

// ElementID identifies an information element within one enterprise.
type ElementID uint16

// MaxElementID is the largest ElementID. On the wire, the top bit is the enterprise
// bit.
const MaxElementID ElementID = 0x7fff

// Key identifies an information element.
type Key struct {
	Enterprise Enterprise
	ID         ElementID
}

// String returns the key as "enterprise/id".
func (k Key) String() string {
	return strconv.FormatUint(uint64(k.Enterprise), 10) + "/" + strconv.Itoa(int(k.ID))
}

// The IANA elements that hold a reading's meter ID and its time.
const (
	OriginalObservationDomainID ElementID = 405
	ObservationTimeSeconds      ElementID = 322
)

// Field is one element of a record and its length in bytes.
type Field struct {
	Key    Key
	Length uint16
}

// Stamp says whether the meter ID and the time precede a meter's own fields on the
// wire.
type Stamp struct {
	// MeterLength is the length of the meter ID: 0 (left out) to 4 bytes.
	MeterLength uint8
	// Time adds observationTimeSeconds.
	Time bool
}

// MaxValueSize is the most bytes that the fields of one layout may take. It is the
// longest TinyIPFIX message minus the shortest header.
const MaxValueSize = 1020

const (
	timeLength     = 4
	maxMeterLength = 4
	stampTimeBit   = 0x08
	enterpriseBit  = 0x8000
)

// Layout is the shape of a reading: a stamp and an ordered list of fields, in
// which an element may repeat. It is immutable.
type Layout struct {
	stamp      Stamp
	template   []Field
	fields     []Field
	size       int
	recordSize int
	encoding   string
}

// NewLayout returns the layout with the given stamp and a copy of fields.
func NewLayout(stamp Stamp, fields []Field) (*Layout, error) {
	if stamp.MeterLength > maxMeterLength {
		return nil, fmt.Errorf("a meter ID takes at most %d bytes, not %d", maxMeterLength, stamp.MeterLength)
	}
	l := &Layout{stamp: stamp, template: make([]Field, 0, len(fields)+2)}
	encoding := []byte{stamp.MeterLength}
	if stamp.MeterLength > 0 {
		l.template = append(l.template, Field{Key{ID: OriginalObservationDomainID}, uint16(stamp.MeterLength)})
		l.recordSize += int(stamp.MeterLength)
	}
	if stamp.Time {
		l.template = append(l.template, Field{Key{ID: ObservationTimeSeconds}, timeLength})
		l.recordSize += timeLength
		encoding[0] |= stampTimeBit
	}
	for _, f := range fields {
		if f.Length == 0 || f.Key.ID > MaxElementID {
			return nil, fmt.Errorf("element %s with length %d cannot be a field", f.Key, f.Length)
		}
		l.size += int(f.Length)
		if l.size > MaxValueSize {
			return nil, fmt.Errorf("the fields take more than %d bytes", MaxValueSize)
		}
		encoding = f.AppendSpecifier(encoding)
	}
	l.template = slices.Clip(append(l.template, fields...))
	if len(l.template) == 0 {
		return nil, errors.New("a layout needs at least one field")
	}
	l.fields = l.template[len(l.template)-len(fields):]
	l.recordSize += l.size
	l.encoding = string(encoding)
	return l, nil
}

// ParseLayout is the inverse of Layout.Encoding.
func ParseLayout(encoding []byte) (*Layout, error) {
	short := errors.New("the layout is cut short")
	if len(encoding) == 0 {
		return nil, short
	}
	stamp := Stamp{MeterLength: encoding[0] &^ stampTimeBit, Time: encoding[0]&stampTimeBit != 0}
	var fields []Field
	for rest := encoding[1:]; len(rest) > 0; {
		if len(rest) < 4 {
			return nil, short
		}
		id := binary.BigEndian.Uint16(rest)
		f := Field{Key{ID: ElementID(id &^ enterpriseBit)}, binary.BigEndian.Uint16(rest[2:])}
		rest = rest[4:]
		if id&enterpriseBit != 0 {
			if len(rest) < 4 {
				return nil, short
			}
			f.Key.Enterprise = Enterprise(binary.BigEndian.Uint32(rest))
			rest = rest[4:]
		}
		fields = append(fields, f)
	}
	return NewLayout(stamp, fields)
}

// AppendSpecifier appends the field as an IPFIX field specifier (RFC 7011
// section 3.2).
func (f Field) AppendSpecifier(dst []byte) []byte {
	id := uint16(f.Key.ID)
	if f.Key.Enterprise != 0 {
		id |= enterpriseBit
	}
	dst = binary.BigEndian.AppendUint16(dst, id)
	dst = binary.BigEndian.AppendUint16(dst, f.Length)
	if f.Key.Enterprise != 0 {
		dst = binary.BigEndian.AppendUint32(dst, uint32(f.Key.Enterprise))
	}
	return dst
}

// Stamp returns what precedes the meter's fields on the wire.
func (l *Layout) Stamp() Stamp { return l.stamp }

// Fields returns the fields of Reading.Value. The caller must not change them.
func (l *Layout) Fields() []Field { return l.fields }

// Template returns the fields of the record on the wire: the stamp's, then
// those of Fields. The caller must not change them.
func (l *Layout) Template() []Field { return l.template }

// Size returns the length of Reading.Value.
func (l *Layout) Size() int { return l.size }

// RecordSize returns the length of the record on the wire, stamp included.
func (l *Layout) RecordSize() int { return l.recordSize }

// Encoding returns a compact form that is equal for equal layouts, for use as a
// map key or in storage.
func (l *Layout) Encoding() string { return l.encoding }

// Find returns where the first field of the given element lies in
// Reading.Value. The length is 0 if there is no such field.
func (l *Layout) Find(key Key) (offset, length int) {
	for _, f := range l.fields {
		if f.Key == key {
			return offset, int(f.Length)
		}
		offset += int(f.Length)
	}
	return 0, 0
}
