package ipfix

import (
	"bytes"
	"slices"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// collector is a strict reader of what an encoder emits.
type collector struct {
	*Encoder
	t failer

	now    uint32
	losses Losses

	sequence  map[uint32]uint32
	templates map[[2]uint32]decodedTemplate
	// byID and types hold for the whole session.
	byID  map[uint16][]reading.Field
	types map[string]string

	messages []decodedMessage
	records  []decodedRecord
	// completed sums what emit was told.
	completed int
}

type decodedTemplate struct {
	fields  []reading.Field
	options bool
}

type decodedMessage struct {
	sequence, domain         uint32
	size, templates, records int
}

type decodedRecord struct {
	decodedTemplate
	domain uint32
	id     uint16
	values [][]byte
}

func (r decodedRecord) get(key reading.Key) []byte {
	if i := slices.IndexFunc(r.fields, func(f reading.Field) bool { return f.Key == key }); i >= 0 {
		return r.values[i]
	}
	return nil
}

func newCollector(t failer, o Options) *collector {
	c := &collector{t: t, now: 1700000000}
	o.Catalogue, o.Enterprise = reading.NewCatalogue(), reading.DefaultEnterprise
	o.Now, o.Losses = func() uint32 { return c.now }, func() Losses { return c.losses }
	o.Meter = func(reading.MeterID) records.Announcement { return records.Announcement{} }
	c.Encoder = NewEncoder(o, c.take)
	c.reconnect()
	return c
}

func (c *collector) reconnect() {
	c.sequence, c.templates = map[uint32]uint32{}, map[[2]uint32]decodedTemplate{}
	c.byID, c.types = map[uint16][]reading.Field{}, map[string]string{}
}

// add does what a caller must, and reports whether that took a new session.
func (c *collector) add(r reading.Reading) (renewed bool) {
	if c.Add(r) == nil {
		return false
	}
	c.Flush()
	c.Forget()
	c.reconnect()
	if err := c.Add(r); err != nil {
		c.t.Fatalf("a new session refuses a reading: %v", err)
	}
	return true
}

func (c *collector) readings() []decodedRecord {
	return slices.DeleteFunc(slices.Clone(c.records), func(r decodedRecord) bool { return r.options })
}

// declared returns a record's fields as the meter declared them.
func (c *collector) declared(r decodedRecord) []reading.Field {
	fields := slices.Clone(r.fields)
	for _, o := range c.records {
		id := o.get(reading.Key{ID: idElement})
		if o.options && o.domain == r.domain && id != nil && reading.Uint(o.get(reading.Key{ID: idTemplate})) == uint64(r.id) {
			fields[reading.Uint(o.get(reading.Key{ID: idElementIndex}))].Key = reading.Key{
				Enterprise: reading.Enterprise(reading.Uint(o.get(reading.Key{ID: idEnterprise}))), ID: reading.ElementID(reading.Uint(id)),
			}
		}
	}
	return fields
}

func (c *collector) take(b []byte, readings int) {
	b = bytes.Clone(b)
	m := decodedMessage{sequence: be.Uint32(b[8:]), domain: be.Uint32(b[12:]), size: len(b)}
	if be.Uint16(b) != 10 || int(be.Uint16(b[2:])) != len(b) || be.Uint32(b[4:]) != c.now || m.sequence != c.sequence[m.domain] {
		c.t.Fatalf("bad header %x; the sequence number should be %d", b[:16], c.sequence[m.domain])
	}
	for b = b[16:]; len(b) > 0; b = b[be.Uint16(b[2:]):] {
		if id, body := be.Uint16(b), b[4:be.Uint16(b[2:])]; id < 256 {
			c.define(m.domain, id == 3, body)
			m.templates++
		} else {
			m.records += c.decode(m.domain, id, body)
		}
	}
	c.sequence[m.domain] += uint32(m.records)
	c.messages, c.completed = append(c.messages, m), c.completed+readings
}

func (c *collector) define(domain uint32, options bool, body []byte) {
	id, count, rest := be.Uint16(body), be.Uint16(body[2:]), body[4:]
	if options {
		rest = rest[2:]
	}
	var fields []reading.Field
	for range count {
		f, enterprise := iana(reading.ElementID(be.Uint16(rest)&0x7fff), be.Uint16(rest[2:])), rest[0] >= 0x80
		rest = rest[4:]
		if enterprise {
			f.Key.Enterprise, rest = reading.Enterprise(be.Uint32(rest)), rest[4:]
		}
		record, described := c.types[string(be.AppendUint16(be.AppendUint32(nil, uint32(f.Key.Enterprise)), uint16(f.Key.ID)))]
		if described && !reading.Type(record[6]).Fits(int(f.Length)) {
			c.t.Fatalf("field %v does not fit its type record %q", f, record)
		}
		fields = append(fields, f)
	}
	if earlier, ok := c.byID[id]; len(rest) > 0 || count == 0 || id < 256 || ok && !slices.Equal(earlier, fields) {
		c.t.Fatalf("template %d is %x; before, it was %v", id, body, earlier)
	}
	c.byID[id], c.templates[[2]uint32{domain, uint32(id)}] = fields, decodedTemplate{fields, options}
}

func (c *collector) decode(domain uint32, id uint16, body []byte) (count int) {
	t, ok := c.templates[[2]uint32{domain, uint32(id)}]
	if !ok {
		c.t.Fatalf("domain %d lacks template %d", domain, id)
	}
	for ; len(body) > 0; count++ {
		r := decodedRecord{decodedTemplate: t, domain: domain, id: id}
		for _, f := range t.fields {
			length := int(f.Length)
			if length == 65535 {
				length, body = int(body[0]), body[1:]
				if length == 255 {
					length, body = int(be.Uint16(body)), body[2:]
				}
			}
			r.values, body = append(r.values, body[:length]), body[length:]
		}
		if r.get(reading.Key{ID: 339}) != nil {
			key, all := string(slices.Concat(r.values[:2]...)), string(slices.Concat(r.values...))
			if earlier, ok := c.types[key]; ok && earlier != all {
				c.t.Fatalf("type record %q contradicts %q", all, earlier)
			}
			c.types[key] = all
		}
		c.records = append(c.records, r)
	}
	return count
}
