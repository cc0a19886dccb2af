package location

import (
	"encoding/hex"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/reading"
)

const (
	own  = reading.DefaultEnterprise
	noon = 1797768000
)

var (
	nancy   = Position{Time: noon, Latitude: 48.690855, Longitude: 6.172851}
	sphere  = Position{Time: noon - 5, Latitude: -34.407, Longitude: 150.8883, Altitude: -3.5, HasAltitude: true, Radius: 850.24}
	address = []Civic{{21, "Inria Nancy-Grand Est"}, {25, "Building B"}, {28, "Büro 123"}}
	places  = map[string]Place{
		"point":    {Method: DHCP, Positions: []Position{nancy}},
		"sphere":   {Method: GPS, Positions: []Position{sphere}},
		"track":    {Method: GPS, Positions: []Position{sphere, {Time: noon - 2, Radius: 4}, nancy}},
		"room":     {Method: Manual, Civic: address[2:], CivicTime: noon},
		"civic":    {Method: DHCP, Civic: address, CivicTime: noon},
		"compound": {Method: GPS, Positions: []Position{sphere, nancy}, Civic: address, CivicTime: noon},
	}
)

func readings(p Place, meter reading.MeterID, now uint32) (list []reading.Reading) {
	for _, r := range p.Records(own, now) {
		list = append(list, reading.Reading{Meter: meter, Time: reading.Time{Unix: now}, Layout: r.Layout, Value: r.Value})
	}
	return list
}

func completed(b *LatestCache, list ...reading.Reading) (found []Place) {
	for _, r := range list {
		if p, ok := b.Observe(r); ok {
			found = append(found, p)
		}
	}
	return found
}

func expectPlaces(t *testing.T, got []Place, want ...Place) {
	t.Helper()
	if !slices.EqualFunc(got, want, Place.Equal) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func layoutOf(t testing.TB, fields ...reading.Field) *reading.Layout {
	t.Helper()
	l, err := reading.NewLayout(stamp, fields)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestRecordsFollowTheDraftsFigures(t *testing.T) {
	circle := Place{Method: DHCP, Positions: []Position{{Latitude: 42.5, Longitude: -73.25, Radius: 850.25}}}
	r := circle.Records(own, 1234555555)[0]
	want := "03" + "4995d2a3" + "10e6" + "44549000" + "4045400000000000" + "c052500000000000"
	if got := hex.EncodeToString(r.Value); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	var keys []string
	for _, f := range r.Layout.Template() {
		keys = append(keys, f.Key.String())
	}
	if got := strings.Join(keys, " "); got != "0/405 0/322 12559/408 12559/409 12559/401 12559/405 12559/402 12559/403" {
		t.Error(got)
	}
}

func TestPlacesSurviveTheirRecords(t *testing.T) {
	catalogue := reading.NewCatalogue(Elements(own)...)
	for name, p := range places {
		t.Run(name, func(t *testing.T) {
			list := readings(p, 7, noon)
			expectPlaces(t, completed(NewLatestCache(own, 1), list...), p)
			for _, r := range list {
				const headers = 5 + 2
				if template := headers + 2 + 8 + 8*len(r.Layout.Fields()); max(template, headers+r.Layout.RecordSize()) > 102 {
					t.Errorf("%v does not fit 102 bytes", r.Layout.Fields())
				}
				for _, c := range catalogue.Columns(r.Layout) {
					if strings.Contains(c.Name, "/") {
						t.Errorf("%s has no name", c.Name)
					}
				}
			}
		})
	}
}

func TestCivicTextsShareFewLayouts(t *testing.T) {
	layouts := map[string]bool{}
	for n := 1; n <= MaxCivicLength; n++ {
		p := Place{Civic: []Civic{{22, strings.Repeat("x", n)}}, CivicTime: noon}
		list := readings(p, 7, noon)
		layouts[list[0].Layout.Encoding()] = true
		expectPlaces(t, completed(NewLatestCache(own, 1), list...), p)
	}
	if len(layouts) != 4 {
		t.Errorf("%d layouts", len(layouts))
	}
	long := Place{Civic: []Civic{{22, strings.Repeat("€", 100)}}}
	if got := completed(NewLatestCache(own, 1), readings(long, 7, noon)...)[0].Civic[0].Value; got != strings.Repeat("€", 66) {
		t.Errorf("a long text became %q", got)
	}
}

func TestIsRefusesNearMisses(t *testing.T) {
	l := places["compound"].Records(own, noon)[3].Layout
	fields := l.Fields()
	unstamped, _ := reading.NewLayout(reading.Stamp{}, fields)
	if !IsRecord(l, own) || IsRecord(l, own+1) || IsRecord(unstamped, own) {
		t.Error("the enterprise or the stamp is ignored")
	}
	for i := range fields {
		longer := slices.Clone(fields)
		longer[i].Length++
		if IsRecord(layoutOf(t, longer...), own) || IsRecord(layoutOf(t, slices.Insert(slices.Clone(fields), i+1, field(own, 100, 2))...), own) {
			t.Errorf("a change at field %d passes", i)
		}
	}
}

func TestSettleTimeCorrectsOnlyTheNodesClock(t *testing.T) {
	const boot = 600
	p := Place{Method: GPS, Positions: []Position{sphere}, Civic: address[:1]}
	for _, corrected := range []uint32{noon, 0} {
		var list []reading.Reading
		for _, r := range readings(p, 7, boot) {
			if trusted := CorrectTime(r, corrected, nil); &trusted.Value[0] != &r.Value[0] {
				t.Error("a trusted time was changed")
			}
			r.Time.Clock.Boot = 1
			before := string(r.Value)
			list = append(list, CorrectTime(r, corrected, nil))
			if string(r.Value) != before {
				t.Error("the stored value was changed")
			}
		}
		p := p
		p.CivicTime = corrected
		expectPlaces(t, completed(NewLatestCache(own, 1), list...), p)
	}
}

func TestBookAssembles(t *testing.T) {
	first, second := places["track"], places["civic"]
	a, b := readings(first, 7, noon), readings(second, 7, noon+1)
	other, sameSecond := readings(second, 8, noon), readings(second, 7, noon)
	a0, b0 := readings(first, 7, 0), readings(second, 7, 0)
	for name, c := range map[string]struct {
		list []reading.Reading
		want []Place
	}{
		"reordered":            {[]reading.Reading{a[2], a[0], a[1]}, []Place{first}},
		"repeated parts":       {[]reading.Reading{a[0], a[1], a[0], a[1], a[2], a[2]}, []Place{first}},
		"sent again":           {slices.Concat(a, a), []Place{first, first}},
		"two halves":           {[]reading.Reading{a[0], b[1], b[2]}, nil},
		"whole after a half":   {slices.Concat(a[:2], b), []Place{second}},
		"two meters":           {[]reading.Reading{a[0], other[0], a[1], other[1], other[2], a[2]}, []Place{second, first}},
		"one inside another":   {slices.Concat(a[:1], b, a[1:]), []Place{second, first}},
		"within one second":    {slices.Concat(a[:2], sameSecond), []Place{second}},
		"without a known time": {slices.Concat(a0[1:], b0), []Place{second}},
	} {
		t.Run(name, func(t *testing.T) { expectPlaces(t, completed(NewLatestCache(own, 4), c.list...), c.want...) })
	}
}

func TestBookReplaysCopiesOfTheLatest(t *testing.T) {
	cache := NewLatestCache(own, 2)
	list := slices.Concat(
		readings(places["point"], 6, noon), readings(places["point"], 7, noon), readings(places["compound"], 7, noon-9),
		readings(places["room"], 8, noon), readings(places["track"], 8, noon+1)[:2])
	completed(cache, list...)
	for _, r := range list {
		clear(r.Value)
	}
	var again []reading.Reading
	cache.Each(func(r reading.Reading) { again = append(again, r) })
	expectPlaces(t, completed(NewLatestCache(own, 2), again...), places["compound"], places["room"])
	if again[0].Meter != 7 || again[0].Time.Unix != noon-9 {
		t.Errorf("the first is %+v", again[0])
	}
}

func TestBookStaysBoundedUnderDamagedRecords(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	cache := NewLatestCache(own, 50)
	for range 5000 {
		for _, r := range readings(places["compound"], reading.MeterID(random.IntN(80)), noon+random.Uint32N(4)) {
			r.Value[random.IntN(len(r.Value))] = byte(random.IntN(256))
			if p, ok := cache.Observe(r); ok && slices.ContainsFunc(p.Positions, func(at Position) bool { return !at.Valid() }) {
				t.Fatalf("%+v is no place", p)
			}
		}
	}
	parts := 0
	for _, p := range cache.meters.Values() {
		parts += p.size()
	}
	if parts != cache.parts || parts > cache.maxParts || cache.meters.Len() > 50 {
		t.Errorf("%d meters hold %d parts, counted as %d", cache.meters.Len(), parts, cache.parts)
	}
}
