package policy_test

import (
	"bytes"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

func key(id reading.ElementID) reading.Key { return reading.Key{Enterprise: 9, ID: id} }

var catalogue = reading.NewCatalogue(
	reading.Element{Key: key(1), Name: "level", Type: reading.Signed32, Scale: 0.1},
	reading.Element{Key: key(2), Name: "flow", Type: reading.Float32},
	reading.Element{Key: key(3), Name: "door", Type: reading.Boolean},
	reading.Element{Key: key(4), Name: "state", Type: reading.String, Length: 1},
)

// readingOf returns a reading of meter 1 in which each named field has the value.
func readingOf(t *testing.T, value float64, names ...string) reading.Reading {
	t.Helper()
	r := reading.Reading{Meter: 1}
	var fields []reading.Field
	var err error
	for _, name := range names {
		e, _ := catalogue.Named(name)
		fields = append(fields, reading.Field{Key: e.Key, Length: uint16(e.Size())})
		switch {
		case math.IsNaN(value):
			r.Value = append(r.Value, 0x7f, 0xc0, 0, 0)
		case !e.Type.Numeric():
			r.Value = append(r.Value, byte(value))
		default:
			r.Value, err = e.AppendNumber(r.Value, value, e.Size())
			if err != nil {
				t.Fatal(err)
			}
		}
	}
	r.Layout, err = reading.NewLayout(reading.Stamp{}, fields)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func band(field string, change float64) []policy.Band {
	return []policy.Band{{Field: field, Change: change}}
}

func TestRules(t *testing.T) {
	t.Parallel()
	type rules = []policy.Rule
	nan, twoAnHour := math.NaN(), policy.RateCap{Count: 2, Per: time.Hour}
	high := policy.Rule{Match: policy.Match{Field: "level", Above: new(50.0)}, Urgent: true}
	// Readings are a second apart. A verdict is written as its letter here.
	const letters = "k!=xrc"
	for name, c := range map[string]struct {
		rules  rules
		field  string
		values []float64
		want   string
	}{
		"no rules":              {nil, "level", []float64{1}, "k"},
		"limits are exclusive":  {rules{{Match: policy.Match{Field: "level", Above: new(1.0), Below: new(2.0)}, Drop: true}}, "level", []float64{1, 1.1, 2}, "kxk"},
		"equal to a float32":    {rules{{Match: policy.Match{Field: "flow", Equals: new(21.1)}, Drop: true}}, "flow", []float64{21.1, 21.2, nan}, "xkk"},
		"equal to an integer":   {rules{{Match: policy.Match{Field: "9/1", Equals: new(16777217.0)}, Drop: true}}, "level", []float64{16777216, 16777217}, "kx"},
		"equal to a boolean":    {rules{{Match: policy.Match{Field: "door", Equals: new(1.0)}, Urgent: true}}, "door", []float64{1, 2, 0}, "!kk"},
		"has a text":            {rules{{Match: policy.Match{Field: "state"}, Drop: true}}, "state", []float64{'a'}, "x"},
		"a text meets no limit": {rules{{Match: policy.Match{Field: "state", Below: new(1.0)}, Drop: true}}, "state", []float64{'a'}, "k"},
		"lacks the field":       {rules{{Match: policy.Match{Field: "flow"}, Drop: true}, {Ranges: []policy.Range{{Field: "flow"}}, Deadband: band("flow", 1)}}, "level", []float64{5, 5}, "kk"},
		"range":                 {rules{{Ranges: []policy.Range{{Field: "flow", Min: -0.1, Max: 21.1}}}}, "flow", []float64{-0.2, -0.1, 21.1, 21.2, nan}, "rkkrr"},
		"range of a text":       {rules{{Ranges: []policy.Range{{Field: "state", Max: 1}}}}, "state", []float64{'a'}, "k"},
		"deadband sees drift":   {rules{{Deadband: band("level", 0.2)}}, "level", []float64{21.5, 21.6, 21.7, 21.6, 21.5}, "k=k=k"},
		"deadband of a float":   {rules{{Deadband: band("flow", 0.2)}}, "flow", []float64{21.1, 21.3, nan, nan, 21.3}, "kkk=k"},
		"deadband of a boolean": {rules{{Deadband: band("door", 0)}}, "door", []float64{1, 1, 2, 2, 1}, "k=k=k"},
		"deadband of a text":    {rules{{Deadband: band("state", 5)}}, "state", []float64{'a', 'a', 'b'}, "k=k"},
		"heartbeat":             {rules{{Deadband: band("level", 1), Heartbeat: 3 * time.Second}}, "level", []float64{1, 1, 1, 1, 5, 5, 5, 5}, "k==kk==k"},
		"rate cap":              {rules{{RateCap: policy.RateCap{Count: 2, Per: 8 * time.Second}}}, "level", make([]float64, 9), "kkcckccck"},
		"urgent beats deadband": {rules{{Deadband: band("level", 5)}, high}, "level", []float64{49, 49, 51, 51}, "k=!!"},
		"range beats urgent":    {rules{high, {Ranges: []policy.Range{{Field: "level", Max: 80}}}}, "level", []float64{60, 85}, "!r"},
		"cap beats urgent":      {rules{{Deadband: band("level", 5), RateCap: twoAnHour}, high}, "level", []float64{60, 60, 60, 60}, "!!cc"},
		"drops spare the cap":   {rules{{RateCap: twoAnHour}, {Deadband: band("level", 5)}}, "level", []float64{1, 1, 1, 9, 20}, "k==kc"},
		"capped news stays news": {
			rules{{Deadband: band("level", 5), RateCap: policy.RateCap{Count: 1, Per: 2 * time.Second}}}, "level", []float64{1, 9, 9, 9}, "kck=",
		},
		"no field is left": {rules{{DropFields: []string{"level"}}}, "level", []float64{1}, "x"},
	} {
		engine, got := policy.NewEngine(c.rules, catalogue), ""
		for i, x := range c.values {
			_, verdict := engine.Apply(readingOf(t, x, c.field), policy.Source{Arrived: boot.Add(time.Duration(i) * time.Second)})
			got += letters[verdict : verdict+1]
		}
		kept, urgent := bytes.Count([]byte(got), []byte("k")), bytes.Count([]byte(got), []byte("!"))
		var sum policy.RuleStats
		for _, s := range engine.Stats() {
			sum.Dropped, sum.Urgent = sum.Dropped+s.Dropped, sum.Urgent+s.Urgent
		}
		if got != c.want || int(sum.Urgent) != urgent || int(sum.Dropped) != len(got)-kept-urgent {
			t.Errorf("%s: got %s, want %s; counted %+v", name, got, c.want, sum)
		}
	}
}

func TestMatchOnMeterAndAddress(t *testing.T) {
	t.Parallel()
	engine := policy.NewEngine([]policy.Rule{{Drop: true, Match: policy.Match{
		Meters: policy.Meters{IDs: []reading.MeterID{7}, Names: []string{"lab-*", "odd["}}, Addresses: []netip.Prefix{netip.MustParsePrefix("fe80::/64")},
	}}}, catalogue)
	r, near := readingOf(t, 1, "level"), netip.MustParseAddr("fe80::1%lowpan0")
	for _, c := range []struct {
		meter reading.MeterID
		from  policy.Source
		want  policy.Verdict
	}{
		{7, policy.Source{Addr: near}, policy.Unwanted},
		{8, policy.Source{Addr: near, Name: "lab-2"}, policy.Unwanted},
		{8, policy.Source{Addr: near, Name: "odd["}, policy.Unwanted},
		{8, policy.Source{Addr: near, Name: "hall"}, policy.Keep},
		{7, policy.Source{Addr: netip.MustParseAddr("fd00::1")}, policy.Keep},
		{7, policy.Source{}, policy.Keep},
	} {
		r.Meter = c.meter
		if _, got := engine.Apply(r, c.from); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestDropFields(t *testing.T) {
	t.Parallel()
	for field, left := range map[string][]string{"level": {"flow"}, "9/1": {"flow"}, "level_2": {"level", "flow"}, "door": {"level", "flow", "level"}} {
		engine := policy.NewEngine([]policy.Rule{{DropFields: []string{field}}, {Match: policy.Match{Field: "level"}, Urgent: true}}, catalogue)
		got, verdict := engine.Apply(readingOf(t, 3, "level", "flow", "level"), policy.Source{})
		want := readingOf(t, 3, left...)
		if verdict != policy.KeepUrgent || !bytes.Equal(got.Value, want.Value) || !slices.Equal(got.Layout.Fields(), want.Layout.Fields()) ||
			(engine.Stats()[0].Trimmed == 1) != (len(left) < 3) {
			t.Errorf("%s: got %d, %v, %x, %+v", field, verdict, got.Layout.Fields(), got.Value, engine.Stats())
		}
	}
}

func TestAChildsBacklogIsCappedByItsOwnTimes(t *testing.T) {
	t.Parallel()
	engine := policy.NewEngine([]policy.Rule{{RateCap: policy.RateCap{Count: 2, Per: time.Minute}}}, catalogue)
	r := readingOf(t, 1, "level")
	for i := range uint32(100) {
		for meter, gap := range map[reading.MeterID]uint32{1: 30, 2: 0} {
			r.Meter, r.Time.Unix = meter, 1_600_000_000+i*gap
			if _, verdict := engine.Apply(r, policy.Source{Arrived: boot, Relayed: true}); (verdict == policy.Keep) != (gap > 0 || i < 2) {
				t.Fatalf("reading %d of meter %d: %d", i, meter, verdict)
			}
		}
	}
}

func TestTheLastKeptValueIsNeverABandAway(t *testing.T) {
	t.Parallel()
	engine := policy.NewEngine([]policy.Rule{{Deadband: band("level", 0.5), Heartbeat: time.Minute}}, catalogue)
	random := rand.New(rand.NewPCG(1, 2))
	var meters [5]struct{ tenths, kept, keptAt int }
	for second := 60; second < 5000; second++ {
		id := random.IntN(len(meters))
		m := &meters[id]
		m.tenths += random.IntN(5) - 2
		r := readingOf(t, float64(m.tenths)/10, "level")
		r.Meter = reading.MeterID(id)
		_, verdict := engine.Apply(r, policy.Source{Arrived: boot.Add(time.Duration(second) * time.Second)})
		if news := max(m.tenths-m.kept, m.kept-m.tenths) >= 5 || second-m.keptAt >= 60; news != (verdict == policy.Keep) {
			t.Fatalf("at %d: %+v gives %d", second, *m, verdict)
		} else if news {
			m.kept, m.keptAt = m.tenths, second
		}
	}
}
