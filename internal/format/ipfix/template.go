package ipfix

import (
	"hash/fnv"
	"slices"

	"github.com/tinyipfix/concentrator/reading"
)

const (
	// maxTemplates leaves IDs for those that one batch may still need.
	maxTemplates = 4096
	// savedTemplates is how many IDs survive a restart. That many fit in the note that is
	// stored with a cursor.
	savedTemplates = 1000
	hashSize       = 8
)

// template is a template or options template, with the templates of its lists.
type template struct {
	id uint16
	// sets holds the encoded template sets that define it.
	sets   []byte
	fields []reading.Field
	// elements has the meaning of each of fields, then those of the fields of its
	// lists and of what it summarises.
	elements []reading.Element
	lists    []*template
	// size is that of a record, if it has no field of variable length.
	size int
	// admitted is the serial of the last session whose type records matched its elements.
	admitted int

	// These are set for the templates of readings. means holds the offsets in the value at
	// which a mean is inserted.
	withMeter bool
	means     []int
	invalid   []invalidField
}

// invalidField is a meter's field that is exported as idInvalid.
type invalidField struct {
	// index is its position in the template, and key is the element that the meter
	// declared.
	index int
	key   reading.Key
}

// templateTable gives IDs to templates. An ID means the same in every domain.
type templateTable struct {
	byKey map[string]*template
	// hashes has the hash of the template of each ID in use. restored has the IDs from an
	// earlier run that no template has claimed yet.
	hashes   []uint64
	restored map[uint64]uint16
	// meanings holds every meaning that each element has had.
	meanings map[reading.Key][]reading.Element
}

func (tt *templateTable) full() bool { return len(tt.hashes) >= maxTemplates }

// assignID returns the ID that the template had in an earlier run, or else a new one.
func (tt *templateTable) assignID(key string, specifiers []byte) uint16 {
	h := fnv.New64a()
	_, _ = h.Write(append([]byte(key), specifiers...)) // It never fails.
	if id, ok := tt.restored[h.Sum64()]; ok {
		delete(tt.restored, h.Sum64())
		return id
	}
	tt.hashes = append(tt.hashes, h.Sum64())
	return uint16(firstTemplateID + len(tt.hashes) - 1)
}

// AppendTemplateIDs appends what RestoreTemplateIDs needs. Some collectors keep
// templates by the sender's address alone, and must not misread a later run.
func (e *Encoder) AppendTemplateIDs(dst []byte) []byte {
	for _, hash := range e.templates.hashes[:min(len(e.templates.hashes), savedTemplates)] {
		dst = be.AppendUint64(dst, hash)
	}
	return dst
}

// RestoreTemplateIDs must be called before any reading is added.
func (e *Encoder) RestoreTemplateIDs(saved []byte) {
	tt := &e.templates
	*tt = templateTable{restored: map[uint64]uint16{}}
	for ; len(saved) >= hashSize && len(tt.hashes) < savedTemplates; saved = saved[hashSize:] {
		tt.restored[be.Uint64(saved)] = uint16(firstTemplateID + len(tt.hashes))
		tt.hashes = append(tt.hashes, be.Uint64(saved))
	}
}

// newTemplate makes the template for a key. scopes is how many of the first fields are
// scope fields.
func (e *Encoder) newTemplate(key string, scopes int, fields ...reading.Field) *template {
	t := &template{fields: fields}
	setID := uint16(templateSetID)
	body := be.AppendUint16(nil, uint16(len(fields)))
	if scopes > 0 {
		setID = optionsSetID
		body = be.AppendUint16(body, uint16(scopes))
	}
	for _, f := range fields {
		body = f.AppendSpecifier(body)
		t.size += int(f.Length)
		t.elements = append(t.elements, e.element(f))
	}
	tt := &e.templates
	t.id = tt.assignID(key, body)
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

// addList makes the template of a list's entries part of t, so that they are sent
// together.
func (t *template) addList(entries *template) {
	t.lists = append(t.lists, entries)
	t.sets = slices.Concat(entries.sets, t.sets)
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

// known reports whether the element has a name, and not only a key.
func known(e reading.Element) bool { return e.Name != e.Key.String() }
