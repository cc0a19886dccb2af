package tinyipfix

import (
	"fmt"
	"slices"

	"github.com/tinyipfix/concentrator/reading"
)

// Detect returns the dialect of a message that holds templates. For a message that may
// hold data it returns Unknown and no error. Unlike Message.Detect it also recognises
// Compressed IPFIX, whose first byte looks like that of TinyIPFIX with the E1 bit set.
//
// known is the dialect of the sender's earlier templates, or Unknown. A message that is
// valid data in that dialect is never mistaken for a template with the other kind of
// header. Any other message that can be parsed in two ways gives ErrAmbiguous.
func Detect(b []byte, known Dialect) (Dialect, error) {
	first := firstCompressedSet(b)
	if first >= MinTemplateID && known.IsCompressed() {
		return Unknown, nil
	}
	tiny := Unknown
	m, err := Parse(b)
	if err == nil {
		tiny, err = m.Detect()
	}
	_, begins := compressedForm(b)
	switch {
	case first >= MinTemplateID && tiny != Unknown && tiny != known:
		return Unknown, ambiguous(tiny.String()+" templates", "compressed data")
	case first >= MinTemplateID:
		return tiny, nil
	case first != TemplateSetID && err != nil && begins && known.IsCompressed():
		_, err = known.Parse(b)
		return Unknown, err
	case first != TemplateSetID:
		return tiny, err
	}

	// A Bare record can hold any bytes, but the header before it repeats its Lookup.
	bareData := m.Header.Lookup == LookupData && m.Header.SetID == uint8(LookupData)
	if bareData && known == Bare {
		return Unknown, nil
	}
	d, best, compressedErr := detectVariant(b)
	switch {
	case best == usable && tiny != Unknown:
		return Unknown, ambiguous(tiny.String()+" templates", "compressed templates")
	case best == usable && bareData:
		return Unknown, ambiguous("bare data", "compressed templates")
	case tiny != Unknown, err == nil && !known.IsCompressed() && (best == malformed || bareData):
		return tiny, nil
	}
	return d, compressedErr
}

func ambiguous(one, other string) error {
	return &Error{0, ErrAmbiguous, fmt.Sprintf("it reads as %s and as %s", one, other)}
}

// firstCompressedSet returns the ID of the first set if b is a Compressed IPFIX header
// followed by whole, non-empty sets. Otherwise it returns 0. It builds no errors,
// because it runs for every message of TinyIPFIX meters that set E1.
func firstCompressedSet(b []byte) SetID {
	h, ok := compressedForm(b)
	at := h.size()
	if !ok || len(b) <= at || int(b[1]) != len(b) {
		return 0
	}
	for at+1 < len(b) && b[at+1] > SetHeaderSize {
		at += int(b[at+1])
	}
	if at != len(b) {
		return 0
	}
	return SetID(b[h.size()])
}

// parseResult says how well a message's templates parse in one dialect.
type parseResult uint8

const (
	malformed parseResult = iota
	// unusable templates are well formed, but can describe no data.
	unusable
	usable
)

// detectVariant tells Compressed from Vermont. Their templates can be equally
// long: junk and an IANA field take as many bytes as an enterprise field.
func detectVariant(b []byte) (Dialect, parseResult, error) {
	draft, err := Compressed.tryTemplates(b)
	vermont, _ := Vermont.tryTemplates(b)
	switch {
	case draft == usable && vermont == usable:
		return Unknown, usable, ambiguous("compressed templates", "vermont templates with other fields")
	case vermont > draft:
		return Vermont, vermont, nil
	case err != nil:
		return Unknown, malformed, err
	}
	return Compressed, draft, nil
}

// tryTemplates parses the templates of a message in dialect d. firstCompressedSet must
// have checked its sets.
func (d Dialect) tryTemplates(b []byte) (parseResult, error) {
	m, _ := d.Parse(b)
	sets, _ := m.Sets(d)
	result := usable
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		if set.ID != TemplateSetID {
			continue
		}
		templates, err := set.Templates(d)
		if err != nil {
			return malformed, err
		}
		for _, t := range templates {
			// IANA has no element 0. It is the upper half of an enterprise number.
			if d == Vermont && slices.ContainsFunc(t.Fields, func(f reading.Field) bool { return f.Key == reading.Key{} }) {
				return malformed, nil
			}
			size := compressedFixedSize + SetHeaderSize
			for _, f := range t.Fields {
				size += int(f.Length)
			}
			if size > MaxCompressedSize || t.Check() != nil {
				result = unusable
			}
		}
	}
	return result, nil
}
