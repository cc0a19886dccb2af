//go:build linux

package integration

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// This is a strict reader of RFC 8272, written from the RFC and its erratum 5959.
// It must stay apart from the product's codec, or the two could share a mistake.

const templateSet = 2

type field struct {
	enterprise uint32
	id, length int
}

func (f field) key() string { return fmt.Sprintf("%d/%d", f.enterprise, f.id) }

var (
	meterField = field{0, 405, 4}
	timeField  = field{0, 322, 4}
)

type value struct {
	field
	data []byte
}

type record []value

// String gives every field's element and bytes, as in "0/405=00000007 32473/100=0866".
func (r record) String() string {
	parts := make([]string, len(r))
	for i, v := range r {
		parts[i] = fmt.Sprintf("%s=%x", v.key(), v.data)
	}
	return strings.Join(parts, " ")
}

// uint returns an element's first value, or 0 if the record has none.
func (r record) uint(f field) (n uint32) {
	if i := slices.IndexFunc(r, func(v value) bool { return v.enterprise == f.enterprise && v.id == f.id }); i >= 0 {
		for _, b := range r[i].data {
			n = n<<8 | uint32(b)
		}
	}
	return n
}

func (r record) meter() uint32 { return r.uint(meterField) }
func (r record) time() uint32  { return r.uint(timeField) }

// own returns the fields after the meter and time that a concentrator puts first.
func (r record) own() record {
	if len(r) > 2 && r[0].field == meterField && r[1].field == timeField {
		return r[2:]
	}
	return r
}

// announcement reports whether the record gives a meter's address, not a reading.
func (r record) announcement() bool {
	return slices.ContainsFunc(r, func(v value) bool { return v.enterprise == 0 && (v.id == 403 || v.id == 404) })
}

// session decodes the messages of one transport session, in order.
type session struct {
	// lossy says that earlier messages may be missing.
	lossy     bool
	templates map[byte][]field
	records   int
}

// decode returns the data records of a message, and none for templates.
func (s *session) decode(message []byte) ([]record, error) {
	if len(message) < 3 {
		return nil, errors.New("shorter than a header")
	}
	e1, e2, lookup := int(message[0]>>7), int(message[0]>>6&1), message[0]>>2&15
	if length := int(binary.BigEndian.Uint16(message) & 0x3ff); length != len(message) {
		return nil, fmt.Errorf("the Length is %d in %d bytes", length, len(message))
	}
	header := 3 + e1 + e2
	if len(message) <= header {
		return nil, errors.New("no set")
	}
	sequence, mask := int(message[2]), 0xff
	if e2 == 1 {
		sequence, mask = sequence<<8|int(message[3]), 0xffff
	}
	if sequence != s.records&mask && !s.lossy {
		return nil, fmt.Errorf("sequence number %d after %d data records", sequence, s.records)
	}
	first := message[header]
	switch {
	case first == templateSet && lookup == 1 && e1 == 0:
	case first == 128 && lookup == 2 && e1 == 0:
	case first > 128 && lookup == 15 && e1 == 1 && message[header-1] == first:
	default:
		return nil, fmt.Errorf("the header does not announce set %d", first)
	}
	records, err := s.sets(message[header:])
	s.records += len(records)
	return records, err
}

func (s *session) sets(rest []byte) (records []record, err error) {
	templates := rest[0] == templateSet
	for len(rest) > 0 && err == nil {
		if len(rest) < 3 || rest[1] < 3 || int(rest[1]) > len(rest) {
			return nil, errors.New("a set is empty or overruns the message")
		}
		id, body := rest[0], rest[2:rest[1]]
		rest = rest[rest[1]:]
		switch {
		case templates != (id == templateSet):
			err = errors.New("templates and data in one message")
		case templates:
			err = s.define(body)
		case s.templates[id] != nil:
			records, err = appendRecords(records, s.templates[id], body)
		case !s.lossy || id < 128:
			err = fmt.Errorf("set %d has no template", id)
		}
	}
	return records, err
}

func (s *session) define(body []byte) error {
	for len(body) > 0 {
		if len(body) < 2 || body[0] < 128 || body[1] == 0 {
			return errors.New("bad template record header")
		}
		id, fields := body[0], make([]field, body[1])
		body = body[2:]
		for i := range fields {
			if len(body) < 4 || body[0] >= 0x80 && len(body) < 8 {
				return fmt.Errorf("template %d is cut short", id)
			}
			f, size := field{0, int(binary.BigEndian.Uint16(body) & 0x7fff), int(binary.BigEndian.Uint16(body[2:]))}, 4
			if body[0] >= 0x80 {
				f.enterprise, size = binary.BigEndian.Uint32(body[4:]), 8
			}
			if f.length == 0 || f.length == 0xffff {
				return fmt.Errorf("template %d has a field without a fixed length", id)
			}
			fields[i], body = f, body[size:]
		}
		if old := s.templates[id]; old != nil && !slices.Equal(old, fields) {
			return fmt.Errorf("template %d is redefined", id)
		}
		if s.templates == nil {
			s.templates = map[byte][]field{}
		}
		s.templates[id] = fields
	}
	return nil
}

func appendRecords(records []record, fields []field, body []byte) ([]record, error) {
	for len(body) > 0 {
		r := make(record, len(fields))
		for i, f := range fields {
			if len(body) < f.length {
				return nil, errors.New("a set ends within a record")
			}
			r[i], body = value{f, body[:f.length]}, body[f.length:]
		}
		records = append(records, r)
	}
	return records, nil
}
