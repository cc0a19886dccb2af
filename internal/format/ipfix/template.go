package ipfix

import (
	"hash/fnv"
	"slices"

	"github.com/tinyipfix/concentrator/reading"
)

const (
	// maxTemplates leaves IDs for those that one batch may still need.
	maxTemplates = 4096
	// savedTemplates is how many IDs outlast a restart. They fit a cursor's note.
	savedTemplates = 1000
	markSize       = 8
)

// template is a template or options template, with the templates of its lists.
type template struct {
	id uint16
	// sets defines it on the wire.
	sets   []byte
	fields []reading.Field
	// elements has the meaning of each of fields, then those of the fields of its
	// lists and of what it summarises.
	elements []reading.Element
	lists    []*template
	// size is that of a record, if it has no field of variable length.
	size int
	// admitted is the serial of the last session that agreed with its meanings.
	admitted int

	// These are for readings. means holds the offsets in the value where a mean goes.
	withMeter bool
	means     []int
	invalid   []invalidField
}

// invalidField is a meter's field that goes as idInvalid.
type invalidField struct {
	// index is its place in the template, and key the element that the meter declared.
	index int
	key   reading.Key
}

// templateTable gives IDs to templates. An ID means the same in every domain.
type templateTable struct {
	byKey map[string]*template
	// marks has a hash for each ID that is taken, and restored the IDs of an
	// earlier run that no template has claimed yet.
	marks    []uint64
	restored map[uint64]uint16
	// meanings holds every meaning that each element has had.
	meanings map[reading.Key][]reading.Element
}

func (tt *templateTable) full() bool { return len(tt.marks) >= maxTemplates }

func (tt *templateTable) take(key string, specifiers []byte) uint16 {
	h := fnv.New64a()
	_, _ = h.Write(append([]byte(key), specifiers...)) // It never fails.
	if id, ok := tt.restored[h.Sum64()]; ok {
		delete(tt.restored, h.Sum64())
		return id
	}
	tt.marks = append(tt.marks, h.Sum64())
	return uint16(firstTemplateID + len(tt.marks) - 1)
}

// AppendTemplateIDs appends what RestoreTemplateIDs needs. Some collectors keep
// templates by the sender's address alone, and must not misread a later run.
func (e *Encoder) AppendTemplateIDs(dst []byte) []byte {
	for _, mark := range e.templates.marks[:min(len(e.templates.marks), savedTemplates)] {
		dst = be.AppendUint64(dst, mark)
	}
	return dst
}

// RestoreTemplateIDs must be called before any reading is added.
func (e *Encoder) RestoreTemplateIDs(saved []byte) {
	tt := &e.templates
	*tt = templateTable{restored: map[uint64]uint16{}}
	for ; len(saved) >= markSize && len(tt.marks) < savedTemplates; saved = saved[markSize:] {
		tt.restored[be.Uint64(saved)] = uint16(firstTemplateID + len(tt.marks))
		tt.marks = append(tt.marks, be.Uint64(saved))
	}
}

// newTemplate makes the template for a key. Its first fields, so many, are scopes.
func (e *Encoder) newTemplate(key string, scopes int, fields ...reading.Field) *template {
	t := &template{fields: fields}
	setID, body := uint16(templateSetID), be.AppendUint16(nil, uint16(len(fields)))
	if scopes > 0 {
		setID, body = optionsSetID, be.AppendUint16(body, uint16(scopes))
	}
	for _, f := range fields {
		body, t.size = f.AppendSpecifier(body), t.size+int(f.Length)
		t.elements = append(t.elements, e.element(f))
	}
	tt := &e.templates
	t.id = tt.take(key, body)
	t.sets = be.AppendUint16(be.AppendUint16(nil, setID), uint16(setHeaderSize+2+len(body)))
	t.sets = append(be.AppendUint16(t.sets, t.id), body...)
	if tt.byKey == nil {
		tt.byKey, tt.meanings = map[string]*template{}, map[reading.Key][]reading.Element{}
	}
	tt.byKey[key] = t
	return t
}

// template returns one of our own templates, which is made on first use. Unlike
// the key of a reading's template, the name starts with a letter.
func (e *Encoder) template(name string, scopes int, fields ...reading.Field) *template {
	if t := e.templates.byKey[name]; t != nil {
		return t
	}
	return e.newTemplate(name, scopes, slices.Clone(fields)...)
}

// addList makes the template of a list's entries part of t, so that they travel together.
func (t *template) addList(entries *template) {
	t.lists, t.sets = append(t.lists, entries), slices.Concat(entries.sets, t.sets)
	t.elements = append(t.elements, entries.elements...)
}

// element returns the meaning of a field that no profile applies to.
func (e *Encoder) element(f reading.Field) reading.Element {
	for _, c := range []*reading.Catalogue{e.options.Catalogue, e.builtIn} {
		if element, ok := c.Lookup(f.Key, 0); ok && element.Type.Fits(int(f.Length)) {
			return element
		}
	}
	return reading.Element{Key: f.Key, Name: f.Key.String()}
}

// known reports whether the element is more than a key.
func known(e reading.Element) bool { return e.Name != e.Key.String() }
