package ipfix

import (
	"math"
	"slices"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// The bits of the first byte of the key of a reading's template.
const (
	keyShared  = 1
	keySummary = 2
)

// templateOf returns the template of a reading. If the reading is a summary, it also
// parses it into e.summary.
func (e *Encoder) templateOf(r reading.Reading) *template {
	own := e.options.Enterprise
	shared := e.domainOf(r.Meter) == 0
	key := e.key[:0]
	key = append(key, 0)
	if shared {
		key[0] |= keyShared
	}
	summary := records.IsSummary(own, r.Layout) && e.summary.Parse(own, r)
	if summary {
		// The summarised elements are named in the value, not the layout. They need type
		// records too, so they are part of the key.
		key[0] |= keySummary
		key = be.AppendUint16(append(key, byte(e.summary.Profile), byte(e.summary.Functions)), uint16(len(e.summary.Fields)))
		for _, f := range e.summary.Fields {
			key = be.AppendUint16(be.AppendUint32(key, uint32(f.Key.Enterprise)), uint16(f.Key.ID))
		}
	}
	key = append(key, r.Layout.Encoding()...)
	e.key = key
	if t := e.templates.byKey[string(e.key)]; t != nil {
		return t
	}
	return e.newReadingTemplate(string(e.key), r.Layout, shared, summary)
}

func (e *Encoder) newReadingTemplate(key string, l *reading.Layout, shared, summary bool) *template {
	var fields []reading.Field
	// Without a stamp, a meter ID among the meter's own fields is the one that counts.
	// A layout that has nothing but the ID keeps it, for a record cannot be empty.
	_, ownID := l.Find(meterField.Key)
	hasID := ownID > 0 && ownID <= int(meterField.Length)
	withMeter := shared && (l.Stamp().MeterLength > 0 || !hasID) || l.Size() == 0 && !l.Stamp().Time
	if withMeter {
		fields = append(fields, meterField)
	}
	if l.Stamp().Time {
		fields = append(fields, timeField)
	}
	var means []int
	var invalid []invalidField
	meanings := map[int]reading.Element{}
	mean := summary && e.summary.Functions&records.Mean != 0
	started := false
	for i, c := range e.options.Catalogue.Columns(l) {
		f := l.Fields()[i]
		switch {
		case !valid(f):
			invalid = append(invalid, invalidField{len(fields), f.Key})
			f = e.own(idInvalid, f.Length)
		case known(c.Element) || !known(e.element(f)):
			meanings[len(fields)] = c.Element
		}
		fields = append(fields, f)
		// The statistics of each summarised field begin with its enterprise number.
		started = started || c.Element.Key == reading.Key{ID: idEnterprise}
		if mean && started && (i+1 == len(l.Fields()) || l.Fields()[i+1].Key == reading.Key{ID: idEnterprise}) {
			fields = append(fields, e.own(idMean, 8))
			means = append(means, c.Offset+c.Length)
		}
	}
	t := e.newTemplate(key, 0, slices.Clip(fields)...)
	t.withMeter, t.means, t.invalid = withMeter, means, invalid
	for i, element := range meanings {
		t.elements[i] = element
	}
	for i := 0; summary && i < len(e.summary.Fields); i++ {
		if element := e.summary.Element(&e.summary.Fields[i], e.options.Catalogue); known(element) {
			t.elements = append(t.elements, element)
		}
	}
	return t
}

// addReading adds a reading to the batch. It uses e.summary, so it must directly follow
// the call of templateOf that returned t.
func (e *Encoder) addReading(t *template, r reading.Reading) {
	v := e.batch.values
	if t.withMeter {
		v = be.AppendUint32(v, uint32(r.Meter))
	}
	if r.Layout.Stamp().Time {
		v = be.AppendUint32(v, r.Time.Unix)
	}
	done := 0
	for i, offset := range t.means {
		s, f := &e.summary, &e.summary.Fields[i]
		mean := f.Value(records.Sum, s.Count, s.Element(f, e.options.Catalogue)) / float64(s.Count)
		v = be.AppendUint64(append(v, r.Value[done:offset]...), math.Float64bits(mean))
		done = offset
	}
	e.addRecord(e.domainOf(r.Meter), t, append(v, r.Value[done:]...))
}
