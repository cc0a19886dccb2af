package explain

import (
	"bytes"
	"fmt"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

func (e *explainer) sets(m message, parsed tinyipfix.Message, d tinyipfix.Dialect) {
	sets, err := parsed.Sets(d)
	if err != nil {
		e.failOn(err)
		e.rest("")
		return
	}
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		switch {
		case set.ID == tinyipfix.TemplateSetID:
			e.templateSet(m, set, d)
		case set.ID < tinyipfix.MinTemplateID:
			e.setHeader(set, "reserved set, skipped")
			e.row(len(set.Body), "")
		default:
			e.dataSet(m, set)
		}
	}
}

func (e *explainer) setHeader(set tinyipfix.Set, meaning string) {
	if set.Offset == e.at {
		e.note(meaning + " (no set header)")
		return
	}
	e.row(tinyipfix.SetHeaderSize, fmt.Sprintf("set %d, length %d: %s", set.ID, tinyipfix.SetHeaderSize+len(set.Body), meaning))
}

// brokenSet shows a set's bytes and no values, which might be wrong.
func (e *explainer) brokenSet(set tinyipfix.Set, err error) {
	e.failOn(err)
	e.row(len(set.Body), "")
	if e.fault != nil {
		e.point(0)
	}
}

func (e *explainer) templateSet(m message, set tinyipfix.Set, d tinyipfix.Dialect) {
	e.setHeader(set, "templates")
	templates, err := set.Templates(d)
	if err != nil {
		e.brokenSet(set, err)
		return
	}
	for _, t := range templates {
		key := templateKey{m.From, t.ID}
		old := e.senders.templates[key]
		e.senders.define(m, t)
		e.template(t, d)
		if now := e.senders.templates[key]; old.layout != nil && now.layout != nil && old.layout.Encoding() != now.layout.Encoding() {
			e.note(fmt.Sprintf("  this replaces the different template %d of message %d", t.ID, old.message))
		}
	}
	e.row(set.Offset+len(set.Body)-e.at, "  padding")
}

func (e *explainer) template(t tinyipfix.Template, d tinyipfix.Dialect) {
	// The encoder knows how wide each dialect writes these.
	headerSize := len(tinyipfix.Template{}.AppendRecord(nil, d))
	specifierSize := len(tinyipfix.Template{Fields: make([]reading.Field, 1)}.AppendRecord(nil, d)) - headerSize
	usable := true
	check := func(fields int) {
		if err := (tinyipfix.Template{ID: t.ID, Fields: t.Fields[:fields]}).Check(); err != nil && usable {
			usable = false
			e.fail(e.at, fmt.Errorf("at byte %d: %w", e.at, err))
		}
	}
	if len(t.Fields) == 0 {
		check(0)
	}
	recordSize := 0
	for _, f := range t.Fields {
		recordSize += int(f.Length)
	}
	e.row(headerSize, fmt.Sprintf("  template %d: %s, %s a record", t.ID, count(len(t.Fields), "field"), count(recordSize, "byte")))
	for i, f := range t.Fields {
		check(i + 1)
		const enterpriseBit, enterpriseSize = 0x80, 4
		size := specifierSize
		if e.data[e.at]&enterpriseBit != 0 {
			size += enterpriseSize
		}
		e.row(size, "    "+e.describe(f))
	}
}

func (e *explainer) describe(f reading.Field) string {
	text := fmt.Sprintf("element %s, %s", f.Key, count(int(f.Length), "byte"))
	if layout, err := reading.NewLayout(reading.Stamp{}, []reading.Field{f}); err == nil {
		if element := e.catalogue.Columns(layout)[0].Element; named(element) {
			text += fmt.Sprintf(": %s (%s)", element.Name, element.Type)
		}
	}
	return text
}

func named(element reading.Element) bool { return element.Name != element.Key.String() }

func (e *explainer) dataSet(m message, set tinyipfix.Set) {
	t, known := e.senders.templates[templateKey{m.From, set.ID}]
	if !known {
		e.setHeader(set, "data")
		e.noTemplate(m, len(set.Body), fmt.Sprintf("template %d", set.ID))
		return
	}
	meaning := fmt.Sprintf("data, by template %d of message %d", set.ID, t.message)
	if t.message > m.number {
		meaning += ", which comes later"
	}
	e.setHeader(set, meaning)
	size := t.layout.Size()
	n, err := set.Count(size)
	if err != nil {
		e.brokenSet(set, err)
		return
	}
	columns := e.catalogue.Columns(t.layout)
	for i := range n {
		e.note(fmt.Sprintf("  record %d of %d", i+1, n))
		for _, c := range columns {
			e.unnamed = e.unnamed || !named(c.Element)
			e.row(c.Length, "    "+c.Name+" = "+value(c.Element, c.In(set.Body[i*size:])))
		}
	}
	e.records += n
	e.row(len(set.Body)-n*size, "  padding")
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

func (e *explainer) noTemplate(m message, size int, which string) {
	e.undecoded = true
	e.row(size, "")
	e.note("not decoded: the input has no usable " + which + " from this sender; add the message that defines it")
	if port, ok := e.senders.ports[m.From.Addr()]; ok && port != m.From.Port() {
		e.note(fmt.Sprintf("port %d of this address sent a template; a meter whose port changes needs identify_by: address", port))
	}
}
