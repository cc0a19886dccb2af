package location

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tinyipfix/concentrator/reading"
)

func filtered(p Privacy, list ...reading.Reading) (kept []reading.Reading) {
	f := NewFilter(p, own)
	for _, r := range list {
		if r, keep := f.Apply(r); keep {
			r.Value = bytes.Clone(r.Value)
			kept = append(kept, r)
		}
	}
	return kept
}

// chord is the straight line between two positions on the WGS 84 ellipsoid.
func chord(a, b Position) float64 {
	space := func(p Position) (x, y, z float64) {
		const axis, eccentricity2 = 6378137, 6.69437999014e-3
		sin, cos := math.Sincos(p.Latitude * degree)
		n := axis / math.Sqrt(1-eccentricity2*sin*sin)
		return n * cos * math.Cos(p.Longitude*degree), n * cos * math.Sin(p.Longitude*degree), n * (1 - eccentricity2) * sin
	}
	x1, y1, z1 := space(a)
	x2, y2, z2 := space(b)
	return math.Hypot(math.Hypot(x1-x2, y1-y2), z1-z2)
}

func TestCoarseCircleHoldsThePosition(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, radius := range []uint32{MinCoarsening, 11, 500, 2000, 77777, MaxCoarsening} {
		// pick favours the edges and the middle of a range.
		pick := func(limit float64) float64 {
			near := min(random.Float64()*4*float64(radius)/111000, limit)
			return []float64{limit, -limit, 0, limit - near, near - limit, near, -near, (2*random.Float64() - 1) * limit}[random.IntN(8)]
		}
		for range 20000 {
			at := Position{Latitude: pick(90), Longitude: pick(180), Radius: float32(random.IntN(3)*random.IntN(100)) * float32(radius) / 100}
			c := coarsen(at, radius)
			if !c.Valid() || chord(at, c)+float64(at.Radius) > float64(c.Radius) || !onGrid(c, radius) ||
				at.Radius == 0 && c.Radius != float32(radius) {
				t.Fatalf("%+v became %+v at %d m", at, c, radius)
			}
		}
	}
}

func TestGridCellsAreWideEverywhere(t *testing.T) {
	for _, latitude := range []float64{0, 48.69, -78, 89.9, 89.995, -89.9999} {
		centre := coarsen(Position{Latitude: latitude, Longitude: 179.9999}, 500)
		var west, south float64
		for at := centre; coarsen(Position{Latitude: at.Latitude, Longitude: at.Longitude}, 500) == centre; at.Longitude -= 1e-5 / math.Cos(latitude*degree) {
			west = chord(at, centre)
		}
		for at := centre; at.Valid() && coarsen(Position{Latitude: at.Latitude, Longitude: at.Longitude}, 500) == centre; at.Latitude -= 1e-5 {
			south = chord(at, centre)
		}
		if west < 120 || south < 300 {
			t.Errorf("at %g the cell reaches %.0f m west and %.0f m south", latitude, west, south)
		}
	}
	if coarsen(Position{Latitude: 5, Longitude: 180}, 500) != coarsen(Position{Latitude: 5, Longitude: -180}, 500) {
		t.Error("the date line has two cells")
	}
}

func TestFilteredPlacesStillComplete(t *testing.T) {
	for name, p := range places {
		t.Run(name, func(t *testing.T) {
			list := readings(p, 7, noon)
			expectPlaces(t, completed(NewLatestCache(own, 1), filtered(Privacy{}, list...)...), p)
			if left := filtered(Privacy{Omit: true}, list...); len(left) > 0 {
				t.Errorf("%v is left", left[0].Layout.Fields())
			}
			coarse := filtered(Privacy{Radius: 500}, list...)
			if len(coarse) != min(len(p.Positions), 1) {
				t.Fatalf("%d records are left", len(coarse))
			}
			if len(coarse) == 0 {
				return
			}
			latest := p.Positions[len(p.Positions)-1]
			want := Place{Method: p.Method, Positions: []Position{coarsen(latest, 500)}, Coarsening: 500}
			want.Positions[0].Time = latest.Time
			expectPlaces(t, completed(NewLatestCache(own, 1), coarse...), want)
			expectPlaces(t, completed(NewLatestCache(own, 1), readings(want, 7, noon)...), want)
		})
	}
}

func TestLaterHops(t *testing.T) {
	first := filtered(Privacy{Radius: 500}, readings(places["point"], 7, noon)...)
	coarse := completed(NewLatestCache(own, 1), first...)
	for _, finer := range []float64{0, 100, 500} {
		expectPlaces(t, completed(NewLatestCache(own, 1), filtered(Privacy{Radius: finer}, first...)...), coarse...)
	}
	wider := completed(NewLatestCache(own, 1), filtered(Privacy{Radius: 2000}, first...)...)[0]
	if at := wider.Positions[0]; wider.Coarsening != 2000 || chord(at, nancy) > float64(at.Radius) {
		t.Errorf("got %+v", wider)
	}
	claim := Place{Positions: []Position{{Latitude: nancy.Latitude, Longitude: nancy.Longitude, Radius: 1}}, Coarsening: 9000}
	if got := completed(NewLatestCache(own, 1), filtered(Privacy{Radius: 500}, readings(claim, 7, noon)...)...)[0]; got.Coarsening != 500 || !onGrid(got.Positions[0], 500) {
		t.Errorf("an exact position that claims to be coarse left as %+v", got)
	}
}

func TestFilterOnAMetersOwnFields(t *testing.T) {
	temperature := field(own, 100, 2)
	b := &builder{}
	b.number(field(Enterprise, IDLongitude, 4), uint64(math.Float32bits(6.125)))
	b.number(temperature, 2150)
	b.number(field(Enterprise, IDAltitude, 8), math.Float64bits(212))
	b.number(field(Enterprise, IDLatitude, 4), uint64(math.Float32bits(48.625)))
	b.number(field(Enterprise, IDLatitude, 8), math.Float64bits(48.7))
	b.text("Office 123")
	r := reading.Reading{Meter: 7, Layout: layoutOf(t, b.fields...), Value: b.value}

	got := filtered(Privacy{Omit: true}, r)[0]
	if !slices.Equal(got.Layout.Fields(), []reading.Field{temperature}) || reading.Uint(got.Value) != 2150 || got.Meter != 7 {
		t.Errorf("without location: %v % x", got.Layout.Fields(), got.Value)
	}
	want := &builder{}
	want.number(temperature, 2150)
	want.position(coarsen(Position{Latitude: 48.625, Longitude: 6.125}, 500))
	want.number(field(own, IDCoarsening, 4), 500)
	got = filtered(Privacy{Radius: 500}, r)[0]
	if !slices.Equal(got.Layout.Fields(), want.fields) || !bytes.Equal(got.Value, want.value) {
		t.Errorf("coarsened: %v % x", got.Layout.Fields(), got.Value)
	}

	b.number(field(Enterprise, IDCRS, 2), 2154)
	got = filtered(Privacy{Radius: 500}, reading.Reading{Layout: layoutOf(t, b.fields...), Value: b.value})[0]
	if !math.IsNaN(float(find(got, draft(IDLatitude)))) || !math.IsNaN(float(find(got, draft(IDLongitude)))) {
		t.Errorf("a position in another reference system left as % x", got.Value)
	}

	full := layoutOf(t, field(Enterprise, IDLatitude, 4), field(Enterprise, IDLongitude, 4), field(own, 100, reading.MaxValueSize-8))
	got = filtered(Privacy{Radius: 500}, reading.Reading{Layout: full, Value: make([]byte, full.Size())})[0]
	if len(got.Layout.Fields()) != 1 {
		t.Errorf("a record with no room for a circle left as %v", got.Layout.Fields())
	}
	timed := layoutOf(t, field(0, reading.ObservationTimeSeconds, 4), field(Enterprise, IDLatitude, 8))
	if left := filtered(Privacy{Omit: true}, reading.Reading{Layout: timed, Value: make([]byte, 12)}); len(left) > 0 {
		t.Error("a bare time is sent")
	}
}

func TestOtherReadingsCostNothing(t *testing.T) {
	r := reading.Reading{Layout: layoutOf(t, field(own, 100, 2)), Value: []byte{1, 2}}
	f, cache := NewFilter(Privacy{Radius: 500}, own), NewLatestCache(own, 1)
	allocations := testing.AllocsPerRun(10, func() {
		cache.Observe(r)
		if out, keep := f.Apply(r); !keep || out.Layout != r.Layout || &out.Value[0] != &r.Value[0] {
			t.Error("the reading was changed")
		}
	})
	if allocations > 0 {
		t.Errorf("%g allocations", allocations)
	}
}
