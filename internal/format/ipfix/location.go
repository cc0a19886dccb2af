package ipfix

import (
	"bytes"
	"maps"
	"math"
	"slices"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/reading"
)

// maxHeldBytes bounds the parts that wait for the rest of their locations. Each
// counts as partOverhead more than its value.
const (
	maxHeldBytes = 256 << 10
	partOverhead = 64
)

// assembly is the first parts of a location, in order.
type assembly struct {
	parts []reading.Reading
	total int
	// spilled counts those that have gone out as they are.
	spilled int
}

// addPart takes a location record. The cursor passes a part once its batch is
// emitted, so a part whose location is still open by then goes out as it is. So
// does one that does not follow on from the part before.
func (e *Encoder) addPart(r reading.Reading) {
	s := &e.session
	part, total := 1, 1
	if offset, length := r.Layout.Find(e.own(location.IDPart, 1).Key); length > 0 {
		part, total = int(r.Value[offset]), int(r.Value[offset+1])
	}
	a := s.places[r.Meter]
	if a != nil && (part != len(a.parts)+1 || total != a.total || r.Time != a.parts[0].Time) {
		e.abandon(r.Meter)
		a = nil
	}
	if a == nil {
		if part != 1 || total < 1 {
			e.addReading(e.templateOf(r), r)
			return
		}
		a = &assembly{total: total}
		s.places[r.Meter] = a
	}
	r.Value = bytes.Clone(r.Value)
	a.parts, s.heldBytes = append(a.parts, r), s.heldBytes+len(r.Value)+partOverhead
	if part == total {
		if e.addWhole(a.parts) {
			a.spilled = total
		}
		e.abandon(r.Meter)
	}
	if s.heldBytes > maxHeldBytes {
		for _, meter := range slices.Sorted(maps.Keys(s.places)) {
			e.abandon(meter)
		}
	}
}

func (e *Encoder) spill(a *assembly) {
	for _, r := range a.parts[a.spilled:] {
		e.addReading(e.templateOf(r), r)
	}
	a.spilled = len(a.parts)
}

func (e *Encoder) abandon(meter reading.MeterID) {
	s := &e.session
	e.spill(s.places[meter])
	for _, r := range s.places[meter].parts {
		s.heldBytes -= len(r.Value) + partOverhead
	}
	delete(s.places, meter)
}

func (e *Encoder) spillAll() {
	for meter, a := range e.session.places {
		// Without a time, nothing says that a much later part is of the same location.
		if e.spill(a); a.parts[0].Time.Unix == 0 {
			e.abandon(meter)
		}
	}
}

// addWhole reports false if the parts make no location, or none that fits a message.
func (e *Encoder) addWhole(parts []reading.Reading) (ok bool) {
	book := location.NewBook(e.options.Enterprise, 1)
	var place location.Place
	for _, r := range parts {
		place, ok = book.Observe(r)
	}
	if !ok {
		return false
	}
	meter := parts[0].Meter
	w := placeWriter{Encoder: e, place: place, name: "location ", v: e.batch.values}
	if e.domainOf(meter) == 0 {
		w.name, w.fields, w.v = "location of ", []reading.Field{meterField}, be.AppendUint32(w.v, uint32(meter))
	}
	t := w.write()
	if headerSize+setHeaderSize+len(w.v)-len(e.batch.values) > e.options.Size {
		return false
	}
	e.keep(e.domainOf(meter), t, w.v)
	return true
}

// shape is which of the optional fields a position has.
type shape byte

const (
	withRadius shape = 1 << iota
	withAltitude
)

func shapeOf(p location.Position) (s shape) {
	if p.Radius > 0 {
		s |= withRadius
	}
	if p.HasAltitude {
		s |= withAltitude
	}
	return s
}

func (s shape) String() string { return string(rune('0' + s)) }

// after returns the given fields, and then those of the coordinates.
func (s shape) after(fields ...reading.Field) []reading.Field {
	if s&withRadius != 0 {
		fields = append(fields, draft(location.IDRadius, 4))
	}
	fields = append(fields, draft(location.IDLatitude, 8), draft(location.IDLongitude, 8))
	if s&withAltitude != 0 {
		fields = append(fields, draft(location.IDAltitude, 8))
	}
	return fields
}

var (
	methodField     = draft(location.IDMethod, 1)
	placeTimeField  = draft(location.IDTime, 4)
	crsField        = draft(location.IDCRS, 2)
	civicTypeField  = draft(location.IDCivicType, 1)
	civicValueField = draft(location.IDCivicValue, variableLength)
)

// placeWriter appends a place to v, by one of the templates of section 6 of
// draft-festor-ipfix-metering-process-location-02.
type placeWriter struct {
	*Encoder
	place location.Place
	// name and fields are how the template begins.
	name   string
	fields []reading.Field
	v      []byte
}

func (w *placeWriter) write() *template {
	p := w.place
	var shapes []shape
	for _, at := range p.Positions {
		shapes = append(shapes, shapeOf(at))
	}
	slices.Sort(shapes)
	switch shapes = slices.Compact(shapes); {
	case len(shapes) == 0:
		return w.civic()
	case len(p.Civic) > 0 || len(shapes) > 1:
		return w.compound(shapes)
	case len(p.Positions) > 1:
		return w.list(shapes[0])
	}
	return w.point(shapes[0])
}

// templateWith returns the record's template, given those of its lists' entries.
func (w *placeWriter) templateWith(name string, fields []reading.Field, lists ...[]reading.Field) *template {
	name = w.name + name
	t := w.template(name, 0, append(w.fields, fields...)...)
	for i := len(t.lists); i < len(lists); i++ {
		t.addList(w.template(name+"/"+string(rune('a'+i)), 0, lists[i]...))
	}
	return t
}

func (w *placeWriter) coordinates(at location.Position) {
	if at.Radius > 0 {
		w.v = be.AppendUint32(w.v, math.Float32bits(at.Radius))
	}
	w.v = be.AppendUint64(be.AppendUint64(w.v, math.Float64bits(at.Latitude)), math.Float64bits(at.Longitude))
	if at.HasAltitude {
		w.v = be.AppendUint64(w.v, math.Float64bits(at.Altitude))
	}
}

// beginList starts a list of RFC 6313, and returns where for endList.
func (w *placeWriter) beginList() int {
	const allOf = 3
	w.v = append(w.v, 255, 0, 0, allOf)
	return len(w.v) - 1
}

func (w *placeWriter) endList(start int) { be.PutUint16(w.v[start-2:], uint16(len(w.v)-start)) }

// point is a circle too.
func (w *placeWriter) point(s shape) *template {
	at, name, fields := w.place.Positions[0], "point"+s.String(), s.after(methodField, placeTimeField, crsField)
	w.v = be.AppendUint16(be.AppendUint32(append(w.v, byte(w.place.Method)), at.Time), at.CRS())
	w.coordinates(at)
	if w.place.Coarsening > 0 {
		name, fields, w.v = "coarse "+name, append(fields, w.own(location.IDCoarsening, 4)), be.AppendUint32(w.v, w.place.Coarsening)
	}
	return w.templateWith(name, fields)
}

func (w *placeWriter) list(s shape) *template {
	t := w.templateWith("list"+s.String(), []reading.Field{methodField, crsField, iana(idSubTemplateList, variableLength)}, s.after(placeTimeField))
	w.v = be.AppendUint16(append(w.v, byte(w.place.Method)), w.place.Positions[0].CRS())
	start := w.beginList()
	w.v = be.AppendUint16(w.v, t.lists[0].id)
	for _, at := range w.place.Positions {
		w.v = be.AppendUint32(w.v, at.Time)
		w.coordinates(at)
	}
	w.endList(start)
	return t
}

func (w *placeWriter) civic() *template {
	t := w.templateWith("civic", []reading.Field{methodField, placeTimeField, iana(idSubTemplateList, variableLength)},
		[]reading.Field{civicTypeField, civicValueField})
	w.v = be.AppendUint32(append(w.v, byte(w.place.Method)), w.place.CivicTime)
	start := w.beginList()
	w.v = be.AppendUint16(w.v, t.lists[0].id)
	for _, c := range w.place.Civic {
		w.v = appendText(append(w.v, c.Type), c.Value)
	}
	w.endList(start)
	return t
}

// compound also takes a track whose positions differ in shape. In a track each
// position has its own time.
func (w *placeWriter) compound(shapes []shape) *template {
	p, track := w.place, len(w.place.Positions) > 1
	name, head := "compound", []reading.Field{methodField, crsField}
	if track {
		name, head = "track", []reading.Field{methodField, placeTimeField, crsField}
	}
	var lists [][]reading.Field
	for _, s := range shapes {
		name, lists = name+s.String(), append(lists, s.after(slices.Clone(head)...))
	}
	if len(p.Civic) > 0 {
		name, lists = name+" civic", append(lists, []reading.Field{methodField, civicTypeField, civicValueField})
	}
	t := w.templateWith(name, []reading.Field{placeTimeField, iana(idSubTemplateMultiList, variableLength)}, lists...)

	w.v = be.AppendUint32(w.v, p.Positions[len(p.Positions)-1].Time)
	start := w.beginList()
	// Neighbours with one template share a header, whose length includes itself.
	var open *template
	var openAt int
	entry := func(list int, method location.Method, rest func()) {
		if t.lists[list] != open {
			open, openAt = t.lists[list], len(w.v)
			w.v = append(be.AppendUint16(w.v, open.id), 0, 0)
		}
		w.v = append(w.v, byte(method))
		rest()
		be.PutUint16(w.v[openAt+2:], uint16(len(w.v)-openAt))
	}
	for _, at := range p.Positions {
		entry(slices.Index(shapes, shapeOf(at)), p.Method, func() {
			if track {
				w.v = be.AppendUint32(w.v, at.Time)
			}
			w.v = be.AppendUint16(w.v, at.CRS())
			w.coordinates(at)
		})
	}
	for _, c := range p.Civic {
		entry(len(shapes), p.CivicMethod(), func() { w.v = appendText(append(w.v, c.Type), c.Value) })
	}
	w.endList(start)
	return t
}
