package tinyipfix

import "fmt"

// SetID says what a set holds. A data set's is the ID of its template.
type SetID uint16

const (
	// TemplateSetID marks a set of templates. IDs from 3 to 127 are reserved.
	TemplateSetID SetID = 2
	// MinTemplateID is the lowest ID of a template or data set.
	MinTemplateID SetID = 128
	// MaxTemplateID is the highest ID that a set header can hold.
	MaxTemplateID SetID = 255
	// BareTemplateID is the only template ID of the Bare dialect.
	BareTemplateID SetID = 256
)

// Set is a run of templates or of data records. Where a dialect has no set
// header, the whole body is one Set.
type Set struct {
	ID   SetID
	Body []byte
	// Offset is the index of Body in the message. Encoders ignore it.
	Offset int
}

// SetReader iterates over the sets of one message.
type SetReader struct {
	rest   []byte
	offset int
	// implied is the ID of a body that has no set header, or 0.
	implied SetID
}

// Sets checks that the body, read as dialect d, divides into sets, and returns
// a reader of them.
func (m Message) Sets(d Dialect) (SetReader, error) {
	r := SetReader{rest: m.Body, offset: m.Header.Size()}
	switch {
	case (d == Bare || d == Arduino) && m.Header.Lookup == LookupTemplate:
		r.implied = TemplateSetID
		return r, nil
	case d == Bare:
		r.implied = BareTemplateID
		return r, nil
	}
	for at := 0; at < len(m.Body); {
		left := len(m.Body) - at
		if left < SetHeaderSize {
			return SetReader{}, &Error{r.offset + at, ErrSet, "one byte is left, and a set header takes two"}
		}
		length := int(m.Body[at+1])
		if length < SetHeaderSize || length > left {
			return SetReader{}, &Error{r.offset + at + 1, ErrSet, fmt.Sprintf("set length %d with %d bytes left", length, left)}
		}
		at += length
	}
	return r, nil
}

// Next returns the next set, or false after the last.
func (r *SetReader) Next() (Set, bool) {
	if len(r.rest) == 0 {
		return Set{}, false
	}
	if r.implied != 0 {
		set := Set{ID: r.implied, Body: r.rest, Offset: r.offset}
		r.rest = nil
		return set, true
	}
	length := int(r.rest[1])
	set := Set{ID: SetID(r.rest[0]), Body: r.rest[SetHeaderSize:length], Offset: r.offset + SetHeaderSize}
	r.rest, r.offset = r.rest[length:], r.offset+length
	return set, true
}

// Count returns how many records of the given size a data set holds. Zero
// padding shorter than a record may follow them. Bare has no sets and so no
// padding: there, spare bytes mean that the template is the wrong one.
func (s Set) Count(recordSize int) (int, error) {
	if recordSize <= 0 {
		return 0, &Error{s.Offset, ErrRecord, "the template has no fields"}
	}
	n := len(s.Body) / recordSize
	spare := s.Body[n*recordSize:]
	if len(spare) > 0 && (n == 0 || s.ID == BareTemplateID || !allZero(spare)) {
		return 0, &Error{s.Offset + n*recordSize, ErrRecord,
			fmt.Sprintf("%d bytes of data, but a record of template %d takes %d", len(s.Body), s.ID, recordSize)}
	}
	return n, nil
}

func allZero(b []byte) bool {
	for _, c := range b {
		if c != 0 {
			return false
		}
	}
	return true
}
