package decode

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/tinyipfix/concentrator/internal/util/plural"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

func (p *printer) sets(m message, parsed tinyipfix.Message, d tinyipfix.Dialect) {
	sets, err := parsed.Sets(d)
	if err != nil {
		p.failOn(err)
		p.rest("")
		return
	}
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		switch {
		case set.ID == tinyipfix.TemplateSetID:
			p.templateSet(m, set, d)
		case set.ID < tinyipfix.MinTemplateID:
			p.setHeader(set, "reserved set, skipped")
			p.row(len(set.Body), "")
		default:
			p.dataSet(m, set)
		}
	}
}

func (p *printer) setHeader(set tinyipfix.Set, meaning string) {
	if set.Offset == p.at {
		p.note(meaning + " (no set header)")
		return
	}
	p.row(tinyipfix.SetHeaderSize, fmt.Sprintf("set %d, length %d: %s", set.ID, tinyipfix.SetHeaderSize+len(set.Body), meaning))
}

// brokenSet shows only a set's bytes, because decoded values might be wrong.
func (p *printer) brokenSet(set tinyipfix.Set, err error) {
	p.failOn(err)
	p.row(len(set.Body), "")
	if p.pendingErr != nil {
		p.printError(0)
	}
}

func (p *printer) templateSet(m message, set tinyipfix.Set, d tinyipfix.Dialect) {
	p.setHeader(set, "templates")
	templates, err := set.Templates(d)
	if err != nil {
		p.brokenSet(set, err)
		return
	}
	for _, t := range templates {
		key := templateKey{m.From, t.ID}
		old := p.senders.templates[key]
		p.senders.define(m, t, d)
		p.template(t, d)
		now := p.senders.templates[key]
		if old.layout != nil && now.layout != nil && old.layout.Encoding() != now.layout.Encoding() {
			p.note(fmt.Sprintf("  this replaces the different template %d of message %d", t.ID, old.message))
		}
	}
	p.row(set.Offset+len(set.Body)-p.at, "  padding")
}

func (p *printer) template(t tinyipfix.Template, d tinyipfix.Dialect) {
	// The encoder knows how wide each dialect writes these.
	headerSize := len(tinyipfix.Template{}.AppendRecord(nil, d))
	specifierSize := len(tinyipfix.Template{Fields: make([]reading.Field, 1)}.AppendRecord(nil, d)) - headerSize
	usable := true
	check := func(fields int) {
		if err := (tinyipfix.Template{ID: t.ID, Fields: t.Fields[:fields]}).Check(); err != nil && usable {
			usable = false
			p.fail(p.at, fmt.Errorf("at byte %d: %w", p.at, err))
		}
	}
	if len(t.Fields) == 0 {
		check(0)
	}
	recordSize := 0
	for _, f := range t.Fields {
		recordSize += int(f.Length)
	}
	junk := 0
	if d == tinyipfix.Vermont {
		junk = headerSize - len(tinyipfix.Template{}.AppendRecord(nil, tinyipfix.Compressed))
	}
	p.row(headerSize-junk, fmt.Sprintf("  template %d: %s, %s a record",
		t.ID, plural.Count(len(t.Fields), "field"), plural.Count(recordSize, "byte")))
	p.row(junk, "    junk, skipped")
	columns := p.columns(t, d)
	for i, f := range t.Fields {
		check(i + 1)
		const enterpriseBit, enterpriseSize = 0x80, 4
		size := specifierSize
		if p.data[p.at]&enterpriseBit != 0 {
			size += enterpriseSize
		}
		text := fmt.Sprintf("    element %s, %s", f.Key, plural.Count(int(f.Length), "byte"))
		var own []reading.Column
		if columns != nil {
			own = columns[i:]
		} else { // The valid fields of an unusable template are named one by one.
			own = p.columns(tinyipfix.Template{ID: t.ID, Fields: t.Fields[i : i+1]}, d)
		}
		if own != nil && named(own[0].Element) {
			text += fmt.Sprintf(": %s (%s)", own[0].Element.Name, own[0].Element.Type)
		}
		p.row(size, text)
	}
}

// columns names a template's fields as a node would, or is nil if it is unusable.
// What an element means can depend on the fields beside it.
func (p *printer) columns(t tinyipfix.Template, d tinyipfix.Dialect) []reading.Column {
	layout, err := reading.NewLayout(reading.Stamp{}, t.Fields)
	if err != nil {
		return nil
	}
	// Only the template's ID tells an ESP32's humidity from its temperature. A node
	// adds that ID as a field, and the catalogue uses it to choose the name.
	const humidityTemplate, templateID = 128, 145
	if d == tinyipfix.ESP32 && t.ID == humidityTemplate {
		tag := reading.Field{Key: reading.Key{ID: templateID}, Length: 2}
		if tagged, err := reading.NewLayout(reading.Stamp{}, append(slices.Clip(t.Fields), tag)); err == nil {
			layout = tagged
		}
	}
	return p.catalogue.Columns(layout)[:len(t.Fields)]
}

func named(element reading.Element) bool { return element.Name != element.Key.String() }

func (p *printer) dataSet(m message, set tinyipfix.Set) {
	t, known := p.senders.templates[templateKey{m.From, set.ID}]
	if !known {
		p.setHeader(set, "data")
		p.noTemplate(m, len(set.Body), fmt.Sprintf("template %d", set.ID))
		return
	}
	meaning := fmt.Sprintf("data, by template %d of message %d", set.ID, t.message)
	if t.message > m.number {
		meaning += ", which comes later"
	}
	p.setHeader(set, meaning)
	size := t.layout.Size()
	n, err := set.Count(size)
	if err != nil {
		p.brokenSet(set, err)
		return
	}
	columns := p.columns(tinyipfix.Template{ID: set.ID, Fields: t.layout.Fields()}, t.dialect)
	for i := range n {
		p.note(fmt.Sprintf("  record %d of %d", i+1, n))
		for _, c := range columns {
			p.unnamed = p.unnamed || !named(c.Element)
			p.row(c.Length, "    "+c.Name+" = "+value(c.Element, c.In(set.Body[i*size:])))
		}
	}
	p.records += n
	p.row(len(set.Body)-n*size, "  padding")
}

func value(element reading.Element, field []byte) string {
	text := string(element.AppendJSON(nil, field))
	if element.Unit != "" {
		text += " " + element.Unit
	}
	if element.Type == reading.OctetArray && !bytes.ContainsFunc(field, func(c rune) bool { return c < ' ' || c > '~' }) {
		text += fmt.Sprintf(", as text %q", field)
	}
	return text
}

func (p *printer) noTemplate(m message, size int, which string) {
	p.undecoded = true
	p.row(size, "")
	p.note("not decoded: the input has no usable " + which + " from this sender; add the message that defines it")
	if port, ok := p.senders.ports[m.From.Addr()]; ok && port != m.From.Port() {
		p.note(fmt.Sprintf("port %d of this address sent a template; a meter whose port changes needs identify_by: address", port))
	}
}
