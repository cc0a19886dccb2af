package location

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/tinyipfix/concentrator/reading"
)

// The radii, in metres, to which a position can be coarsened.
const (
	MinCoarsening = 10
	MaxCoarsening = 1000000
)

const maxPlans = 128

// Privacy says how much of a location an upstream gets. The zero value is all of it.
type Privacy struct {
	Omit bool
	// Radius is in metres.
	Radius float64
}

// Filter applies a Privacy. It is not safe for concurrent use.
type Filter struct {
	omit   bool
	radius uint32
	own    reading.Enterprise
	plans  map[string]*plan
	value  []byte
}

// NewFilter returns a filter.
func NewFilter(p Privacy, own reading.Enterprise) *Filter {
	f := &Filter{omit: p.Omit, own: own, plans: map[string]*plan{}}
	if p.Radius > 0 && !p.Omit {
		f.radius = uint32(min(max(math.Ceil(p.Radius), MinCoarsening), MaxCoarsening))
	}
	return f
}

// Apply returns the part of a reading that may be sent, or false if there is none. The
// result depends on this reading alone, so it is the same when it is sent again. A
// changed value is valid until the next call.
func (f *Filter) Apply(r reading.Reading) (out reading.Reading, keep bool) {
	if !f.omit && f.radius == 0 || !slices.ContainsFunc(r.Layout.Fields(), isLocationField) {
		return r, true
	}
	p := f.plan(r.Layout)
	if p.layout == nil {
		return reading.Reading{}, false
	}
	if p.record {
		// The last part is the latest position. It is sent as a whole location, so that the
		// receiver does not wait for other parts.
		if part, parts := PartNumber(r, f.own); part != parts {
			return reading.Reading{}, false
		}
	}
	f.value = f.value[:0]
	for _, s := range p.kept {
		f.value = append(f.value, s.in(r.Value)...)
	}
	if len(p.latitudes) > 0 && !f.appendCircles(p, r) && p.record {
		return reading.Reading{}, false
	}
	r.Layout, r.Value = p.layout, f.value
	return r, true
}

// appendCircles appends the coarsened positions to f.value. It reports false if one is
// invalid. Such a position cannot be coarsened, so it is replaced by NaN.
func (f *Filter) appendCircles(p *plan, r reading.Reading) bool {
	var uncertainty float32
	for _, s := range p.radii {
		if x := float32(float(s.in(r.Value))); x > uncertainty {
			uncertainty = x
		}
	}
	crs := find(r, draft(IDCRS))
	earlier := uint32(reading.Uint(find(r, reading.Key{Enterprise: f.own, ID: IDCoarsening})))
	coarsening, ok := max(earlier, f.radius), true
	f.value = binary.BigEndian.AppendUint16(f.value, CRS2D)
	for i, latitude := range p.latitudes {
		at := Position{Latitude: float(latitude.in(r.Value)), Longitude: float(p.longitudes[i].in(r.Value)), Radius: uncertainty}
		switch {
		case !at.Valid() || len(crs) > 0 && !wgs84(crs):
			at, ok = Position{Latitude: math.NaN(), Longitude: math.NaN(), Radius: float32(math.NaN())}, false
		case earlier < f.radius || !onGrid(at, earlier):
			at, coarsening = coarsen(at, f.radius), f.radius
		}
		f.value = binary.BigEndian.AppendUint32(f.value, math.Float32bits(at.Radius))
		f.value = binary.BigEndian.AppendUint64(f.value, math.Float64bits(at.Latitude))
		f.value = binary.BigEndian.AppendUint64(f.value, math.Float64bits(at.Longitude))
	}
	f.value = binary.BigEndian.AppendUint32(f.value, coarsening)
	return ok
}

// onGrid reports whether the position is the centre of a grid cell, as it must be if an
// earlier hop coarsened it to this radius.
func onGrid(at Position, radius uint32) bool {
	centre := coarsen(at, radius)
	return centre.Latitude == at.Latitude && centre.Longitude == at.Longitude
}

func isLocationField(f reading.Field) bool { return f.Key.Enterprise == Enterprise }

type span struct{ from, to int }

func (s span) in(value []byte) []byte { return value[s.from:s.to] }

// plan describes the filtered form of one layout: the kept fields, then a circle for
// each pair of latitude and longitude.
type plan struct {
	// layout is nil if nothing is left.
	layout                             *reading.Layout
	record                             bool
	kept, latitudes, longitudes, radii []span
}

func (f *Filter) plan(l *reading.Layout) *plan {
	p := f.plans[l.Encoding()]
	if p == nil {
		if len(f.plans) >= maxPlans {
			clear(f.plans)
		}
		p = newPlan(l, f.own, !f.omit)
		if p.layout == nil && !f.omit {
			p = newPlan(l, f.own, false) // The circles may have made it too long.
		}
		f.plans[l.Encoding()] = p
	}
	return p
}

func newPlan(l *reading.Layout, own reading.Enterprise, circles bool) *plan {
	p := &plan{record: IsRecord(l, own)}
	var fields []reading.Field
	var s span
	hasData := false
	for _, f := range l.Fields() {
		s = span{s.to, s.to + int(f.Length)}
		switch id := f.Key.ID; {
		case f.Key.Enterprise == own && (id == IDPart || id == idParts || id == IDCoarsening):
		case !isLocationField(f):
			hasData = hasData || !isMeterOrTime(f.Key)
			fields = append(fields, f)
			p.kept = append(p.kept, s)
		case !circles:
		case id == IDMethod || id == IDTime:
			fields = append(fields, f)
			p.kept = append(p.kept, s)
		case id == IDLatitude:
			p.latitudes = append(p.latitudes, s)
		case id == IDLongitude:
			p.longitudes = append(p.longitudes, s)
		case id == IDRadius:
			p.radii = append(p.radii, s)
		}
	}
	p.latitudes = p.latitudes[:min(len(p.latitudes), len(p.longitudes))]
	if len(p.latitudes) > 0 {
		fields = append(fields, field(Enterprise, IDCRS, 2))
		for range p.latitudes {
			fields = append(fields,
				field(Enterprise, IDRadius, 4), field(Enterprise, IDLatitude, 8), field(Enterprise, IDLongitude, 8))
		}
		fields = append(fields, field(own, IDCoarsening, 4))
		hasData = true
	}
	if hasData {
		p.layout, _ = reading.NewLayout(l.Stamp(), fields) // It is nil if they are too long.
	}
	return p
}

func isMeterOrTime(k reading.Key) bool {
	const observationTimeNanoseconds = 325
	return k.Enterprise == 0 &&
		(k.ID == reading.OriginalObservationDomainID || k.ID >= reading.ObservationTimeSeconds && k.ID <= observationTimeNanoseconds)
}
