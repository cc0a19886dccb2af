package ipfix

import (
	"encoding/binary"
	"slices"
)

// RFC 7011 section 3.
const (
	version         = 10
	headerSize      = 16
	setHeaderSize   = 4
	templateSetID   = 2
	optionsSetID    = 3
	firstTemplateID = 256
	variableLength  = 65535
)

var be = binary.BigEndian

// domain is one observation domain of a session.
type domain struct {
	id uint32
	// sequence counts its data records, those of options templates included.
	sequence uint32
	messages uint32
	defined  []definition
}

// definition says in which of its domain's messages a template was last sent.
type definition struct {
	template *template
	message  uint32
}

func (d *domain) find(t *template) int {
	return slices.IndexFunc(d.defined, func(known definition) bool { return known.template == t })
}

func (e *Encoder) domain(id uint32) *domain {
	d := e.session.domains[id]
	if d == nil {
		d = &domain{id: id}
		e.session.domains[id] = d
	}
	return d
}

// message is the IPFIX message that is being written.
type message struct {
	domain  *domain
	bytes   []byte
	records uint32
	// open is the template of the last set if that holds records, and setAt where
	// that set starts.
	open  *template
	setAt int
}

func (e *Encoder) begin(domain uint32) {
	e.message = message{domain: e.domain(domain), bytes: slices.Grow(e.message.bytes[:0], headerSize)[:headerSize]}
}

// send emits the message, unless it is empty, and begins the domain's next.
func (e *Encoder) send(readings int) {
	m, d := &e.message, e.message.domain
	if len(m.bytes) == headerSize {
		return
	}
	e.session.time = e.options.Now()
	be.PutUint16(m.bytes, version)
	be.PutUint16(m.bytes[2:], uint16(len(m.bytes)))
	be.PutUint32(m.bytes[4:], e.session.time)
	be.PutUint32(m.bytes[8:], d.sequence)
	be.PutUint32(m.bytes[12:], d.id)
	d.sequence += m.records
	d.messages++
	e.emit(m.bytes, readings)
	e.begin(d.id)
}

func (e *Encoder) fits(size int) bool { return len(e.message.bytes)+size <= e.options.Size }

// write writes the entries of one domain, and leaves its last message open. New
// templates are sent first, in messages of their own (RFC 7011 section 8.4).
func (e *Encoder) write(entries []entry) {
	e.begin(entries[0].domain)
	for i, en := range entries {
		if i == 0 || en.template != entries[i-1].template {
			e.define(en.template)
		}
	}
	e.send(0)
	for _, en := range entries {
		e.writeRecord(en.template, e.batch.values[en.from:en.to])
	}
}

// define writes a template and its options records, unless the domain already has them.
// Type records come first, because collectors look elements up when they read the
// template.
func (e *Encoder) define(t *template) {
	d := e.message.domain
	if d.find(t) >= 0 {
		return
	}
	e.writeTypes(t)
	e.writeTemplate(t)
	d.defined = append(d.defined, definition{t, d.messages})
	e.session.defined++
	e.writeMeanings(t)
	e.writeInvalid(t)
	e.writeAnonymization(t)
}

func (e *Encoder) writeTemplate(t *template) {
	if !e.fits(len(t.sets)) {
		e.send(0)
	}
	e.message.bytes = append(e.message.bytes, t.sets...)
	e.message.open = nil
}

func (e *Encoder) writeOption(t *template, record []byte) {
	e.admit(t) // Our own elements have one meaning.
	e.define(t)
	e.writeRecord(t, record)
}

func (e *Encoder) writeRecord(t *template, record []byte) {
	m := &e.message
	if m.open != t || !e.fits(len(record)) {
		e.openSet(t, len(record))
	}
	m.bytes = append(m.bytes, record...)
	m.records++
	be.PutUint16(m.bytes[m.setAt+2:], uint16(len(m.bytes)-m.setAt))
}

// openSet begins a set with room for a record, after its template if that is due.
func (e *Encoder) openSet(t *template, recordSize int) {
	m, d := &e.message, e.message.domain
	known := &d.defined[d.find(t)]
	need := setHeaderSize + recordSize
	due := func() bool {
		return e.options.TemplateEvery > 0 && d.messages-known.message >= uint32(e.options.TemplateEvery)
	}
	if !e.fits(need) || due() && !e.fits(len(t.sets)+need) {
		e.send(0)
	}
	if due() {
		e.writeTemplate(t)
		known.message = d.messages
		if !e.fits(need) {
			e.send(0)
		}
	}
	m.open, m.setAt = t, len(m.bytes)
	m.bytes = be.AppendUint16(be.AppendUint16(m.bytes, t.id), setHeaderSize)
}

// appendText appends a field of variable length (RFC 7011 section 7).
func appendText(dst []byte, text string) []byte {
	if len(text) < 255 {
		return append(append(dst, byte(len(text))), text...)
	}
	return append(be.AppendUint16(append(dst, 255), uint16(len(text))), text...)
}
