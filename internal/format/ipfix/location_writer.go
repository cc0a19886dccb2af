package ipfix

import (
	"math"
	"slices"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/reading"
)

// shape says which of the optional fields a position has.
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

// withCoordinates returns the given fields, followed by those of the coordinates.
func (s shape) withCoordinates(fields ...reading.Field) []reading.Field {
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
	// name and fields are the prefixes of the template's name and fields.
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
	shapes = slices.Compact(shapes)
	switch {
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

// beginList starts a list of RFC 6313, and returns the offset to pass to endList.
func (w *placeWriter) beginList() int {
	const allOf = 3
	w.v = append(w.v, 255, 0, 0, allOf)
	return len(w.v) - 1
}

func (w *placeWriter) endList(start int) { be.PutUint16(w.v[start-2:], uint16(len(w.v)-start)) }

// point writes a single position, which is a circle if it has a radius.
func (w *placeWriter) point(s shape) *template {
	at := w.place.Positions[0]
	name := "point" + s.String()
	fields := s.withCoordinates(methodField, placeTimeField, crsField)
	w.v = be.AppendUint16(be.AppendUint32(append(w.v, byte(w.place.Method)), at.Time), at.CRS())
	w.coordinates(at)
	if w.place.Coarsening > 0 {
		name = "coarse " + name
		fields = append(fields, w.own(location.IDCoarsening, 4))
		w.v = be.AppendUint32(w.v, w.place.Coarsening)
	}
	return w.templateWith(name, fields)
}

// list writes a track whose positions all have the same shape.
func (w *placeWriter) list(s shape) *template {
	t := w.templateWith("list"+s.String(), []reading.Field{methodField, crsField, iana(idSubTemplateList, variableLength)},
		s.withCoordinates(placeTimeField))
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

// compound writes positions together with an address, or a track whose positions differ
// in shape. In a track each position has its own time.
func (w *placeWriter) compound(shapes []shape) *template {
	p, track := w.place, len(w.place.Positions) > 1
	name, head := "compound", []reading.Field{methodField, crsField}
	if track {
		name, head = "track", []reading.Field{methodField, placeTimeField, crsField}
	}
	var lists [][]reading.Field
	for _, s := range shapes {
		name += s.String()
		lists = append(lists, s.withCoordinates(slices.Clone(head)...))
	}
	if len(p.Civic) > 0 {
		name += " civic"
		lists = append(lists, []reading.Field{methodField, civicTypeField, civicValueField})
	}
	t := w.templateWith(name, []reading.Field{placeTimeField, iana(idSubTemplateMultiList, variableLength)}, lists...)

	w.v = be.AppendUint32(w.v, p.Positions[len(p.Positions)-1].Time)
	start := w.beginList()
	// Consecutive entries with the same template share a header, whose length includes
	// itself.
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
