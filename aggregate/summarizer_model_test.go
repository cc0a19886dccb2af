package aggregate_test

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"math/big"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/reading"
)

// noon is aligned to every window in these tests.
const noon = 1_800_014_400

func temperature(id reading.ElementID, t reading.Type, scale, offset float64) reading.Element {
	return reading.Element{Key: own(id, 0).Key, Name: "temperature", Type: t, Scale: scale, Offset: offset, Unit: "Cel"}
}

func own(id reading.ElementID, length uint16) reading.Field {
	return reading.Field{Key: reading.Key{Enterprise: reading.DefaultEnterprise, ID: id}, Length: length}
}

func mote(id reading.ElementID, length uint16) reading.Field {
	return reading.Field{Key: reading.Key{Enterprise: 0xf0aa00aa, ID: id}, Length: length}
}

func layoutOf(fields ...reading.Field) *reading.Layout {
	l, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, fields)
	must(err)
	return l
}

var (
	catalogue = reading.NewCatalogue(
		temperature(100, reading.Signed64, 0, 0), temperature(101, reading.Unsigned64, 0, 0),
		temperature(102, reading.Signed16, 0.01, 0), temperature(103, reading.Unsigned16, 0.01, -39.7),
		temperature(104, reading.Signed32, -0.5, 20), temperature(105, reading.Float64, 0, 0),
		temperature(106, reading.Float64, -2, 1),
	)
	// thermometers have a temperature as their first field. The last two are a
	// TelosB and an IRIS, which share a key.
	thermometers = []*reading.Layout{
		layoutOf(own(100, 8)), layoutOf(own(100, 1)), layoutOf(own(100, 3)), layoutOf(own(101, 8)), layoutOf(own(101, 2)),
		layoutOf(own(102, 2)), layoutOf(own(103, 2)), layoutOf(own(104, 4)),
		layoutOf(own(105, 4)), layoutOf(own(105, 8)), layoutOf(own(106, 8)),
		layoutOf(mote(160, 2), mote(165, 4)), layoutOf(mote(160, 2), mote(165, 2)),
	}
)

// hop is a summarizer with the storage and the clock that a node gives it.
type hop struct {
	*aggregate.Summarizer
	options aggregate.SummarizerOptions
	stored  map[string][]byte
	now     aggregate.Moment
}

func newHop(maxWindows int, specs ...aggregate.Spec) *hop {
	h := &hop{
		options: aggregate.SummarizerOptions{Specs: specs, Catalogue: catalogue, Enterprise: reading.DefaultEnterprise, MaxWindows: maxWindows},
		stored:  map[string][]byte{}, now: aggregate.Moment{At: time.Unix(1, 0), Unix: noon},
	}
	h.Summarizer = aggregate.NewSummarizer(h.options)
	return h
}

func (h *hop) pass(seconds int) {
	h.now = aggregate.Moment{At: h.now.At.Add(time.Duration(seconds) * time.Second), Unix: h.now.Unix + uint32(seconds)}
}

func (h *hop) save() (puts int) {
	h.Save(func(key, value []byte) {
		puts++
		if value == nil {
			delete(h.stored, string(key))
		} else {
			h.stored[string(key)] = value
		}
	})
	return puts
}

func (h *hop) restart() {
	h.save()
	h.Summarizer = aggregate.NewSummarizer(h.options)
	for _, key := range slices.Sorted(maps.Keys(h.stored)) {
		h.Restore(h.now, []byte(key), h.stored[key])
	}
}

// due closes the windows as a node does: only when told that it is time.
func (h *hop) due() (closed []reading.Reading) {
	if at, ok := h.Due(); ok && !at.After(h.now.At) {
		h.Close(h.now.At, func(r reading.Reading) bool { closed = append(closed, r); return true })
	}
	return closed
}

func (h *hop) all() (closed []reading.Reading) {
	h.CloseAll(func(r reading.Reading) bool { closed = append(closed, r); return true })
	return closed
}

type summaryLine struct {
	Start  time.Time
	Count  int
	Values map[string]json.Number
}

func lineOf(r reading.Reading) (l summaryLine) {
	must(json.Unmarshal(jsonl.NewEncoder(jsonl.Options{Catalogue: catalogue, Enterprise: reading.DefaultEnterprise}).Append(nil, r), &l))
	return l
}

// sample is a reading's true value.
type sample struct {
	at      uint32
	value   *big.Rat
	element reading.Element
}

func rational(text string) *big.Rat {
	x, ok := new(big.Rat).SetString(text)
	if !ok {
		panic("not a number: " + text)
	}
	return x
}

// drawReading returns a sample without a value for NaN, or an open thermistor.
func drawReading(t *rapid.T, l *reading.Layout) ([]byte, sample) {
	c := catalogue.Columns(l)[0]
	e, s := c.Element, sample{element: c.Element}
	bits := rapid.OneOf(rapid.Uint64(), rapid.SampledFrom([]uint64{0, math.MaxUint64, math.MaxInt64, 1 << 63})).Draw(t, "bits")
	switch {
	case !e.Linear():
		bits = bits % 1024 << 48
	case !e.Type.Integer():
		x := rapid.OneOf(rapid.Float64Range(-1e30, 1e30), rapid.SampledFrom([]float64{21.1, math.NaN(), math.Inf(1)})).Draw(t, "float")
		bits = math.Float64bits(x)
		if c.Length == 4 {
			bits = uint64(math.Float32bits(float32(x))) << 32
		}
	}
	value := make([]byte, l.Size())
	copy(value[:c.Length], binary.BigEndian.AppendUint64(nil, bits))
	if !e.Type.Integer() || !e.Linear() {
		if x, ok := e.Number(c.In(value)); ok {
			s.value = new(big.Rat).SetFloat64(x)
		}
		return value, s
	}
	n := new(big.Int).SetBytes(c.In(value))
	if e.Type.Signed() && value[0] >= 0x80 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*c.Length)))
	}
	s.value = new(big.Rat).SetInt(n)
	if e.Scale != 0 {
		s.value.Add(s.value.Mul(s.value, rational(fmt.Sprint(e.Scale))), rational(fmt.Sprint(e.Offset)))
	}
	return value, s
}

// expectDirect compares a summary with a direct computation. Unscaled integers of
// one element must agree in every digit.
func expectDirect(t *rapid.T, r reading.Reading, functions aggregate.Functions, samples []sample) {
	got := lineOf(r)
	if got.Count != len(samples) {
		t.Fatalf("%+v counts %d readings", got, len(samples))
	}
	sum, size, exact := new(big.Rat), new(big.Rat), true
	for _, s := range samples {
		sum.Add(sum, s.value)
		size.Add(size, new(big.Rat).Abs(s.value))
		exact = exact && s.element == samples[0].element && s.element.Type.Integer() && s.element.Linear() && s.element.Scale == 0
	}
	byValue := func(a, b sample) int { return a.value.Cmp(b.value) }
	byTime := slices.SortedStableFunc(slices.Values(samples), func(a, b sample) int { return cmp.Compare(a.at, b.at) })
	shown := 0
	for _, f := range []struct {
		function aggregate.Functions
		name     string
		want     *big.Rat
	}{
		{aggregate.Min, "min", slices.MinFunc(samples, byValue).value}, {aggregate.Max, "max", slices.MaxFunc(samples, byValue).value},
		{aggregate.Sum, "sum", sum}, {aggregate.Mean, "mean", new(big.Rat).Quo(sum, big.NewRat(int64(len(samples)), 1))},
		{aggregate.First, "first", byTime[0].value}, {aggregate.Last, "last", byTime[len(byTime)-1].value},
	} {
		if functions&f.function == 0 {
			continue
		}
		shown++
		slack := new(big.Rat).Mul(new(big.Rat).Abs(f.want), rational("1e-7")) // The digits of a float32.
		switch {
		case exact && f.function != aggregate.Mean:
			slack.SetInt64(0)
		case f.function&(aggregate.Sum|aggregate.Mean) != 0:
			slack.Mul(size, rational("1e-13"))
			fallthrough
		default:
			slack.Add(slack, rational("1e-11"))
		}
		miss := rational(string(got.Values["temperature_"+f.name]))
		if miss.Abs(miss.Sub(miss, f.want)).Cmp(slack) > 0 {
			t.Fatalf("%+v: the %s is %s", got, f.name, f.want.FloatString(6))
		}
	}
	if len(got.Values) != shown {
		t.Fatalf("%+v should have %d values", got, shown)
	}
}

type slot struct {
	meter reading.MeterID
	end   uint32
}

// twoHops summarises each meter by the minute, and all of those by three minutes.
// It keeps the samples that each open window should hold.
type twoHops struct {
	child, parent     *hop
	inChild, inParent map[slot][]sample
	functions         aggregate.Functions
}

const groupID = 99

func (m *twoHops) fromChild(t *rapid.T, closed []reading.Reading) {
	for _, r := range closed {
		from, to := slot{r.Meter, r.Time.Unix}, slot{groupID, (r.Time.Unix + 179) / 180 * 180}
		expectDirect(t, r, m.functions, m.inChild[from])
		if !m.parent.Add(m.parent.now, r, "") {
			t.Fatalf("the parent refuses %+v", lineOf(r))
		}
		m.inParent[to] = append(m.inParent[to], m.inChild[from]...)
		delete(m.inChild, from)
		m.fromParent(t, m.parent.due())
	}
}

func (m *twoHops) fromParent(t *rapid.T, closed []reading.Reading) {
	for _, r := range closed {
		expectDirect(t, r, m.functions, m.inParent[slot{r.Meter, r.Time.Unix}])
		delete(m.inParent, slot{r.Meter, r.Time.Unix})
	}
}

func TestSummariesEqualADirectComputation(t *testing.T) {
	t.Parallel()
	// Each layout alone, and then any mixture.
	for i := range len(thermometers) + 3 {
		t.Run(fmt.Sprint(i), rapid.MakeCheck(func(t *rapid.T) {
			layouts := thermometers[min(i, len(thermometers)):min(i+1, len(thermometers))]
			if len(layouts) == 0 {
				layouts = rapid.SliceOfN(rapid.SampledFrom(thermometers), 2+i%3, 4).Draw(t, "layouts")
			}
			functions := aggregate.Functions(rapid.IntRange(0, 127).Draw(t, "functions")) &^ aggregate.Increase
			spec := aggregate.Spec{Fields: []string{"temperature"}, Functions: functions, Window: time.Minute, Wait: 10 * time.Second}
			limit := rapid.SampledFrom([]int{1000, 2}).Draw(t, "limit")
			m := twoHops{child: newHop(limit, spec), inChild: map[slot][]sample{}, inParent: map[slot][]sample{}, functions: functions}
			spec.Window, spec.Groups = 3*time.Minute, []aggregate.Group{{ID: groupID}}
			m.parent = newHop(limit, spec)
			m.run(t, layouts, limit)
		}))
	}
}

func (m *twoHops) run(t *rapid.T, layouts []*reading.Layout, limit int) {
	for range 30 {
		switch rapid.IntRange(0, 9).Draw(t, "step") {
		case 6:
			m.child.restart()
		case 7:
			m.parent.restart()
		case 8:
			m.child.save()
		case 9:
			seconds := rapid.IntRange(1, 120).Draw(t, "seconds")
			m.child.pass(seconds)
			m.parent.pass(seconds)
		default:
			r := reading.Reading{Meter: reading.MeterID(rapid.IntRange(1, 2).Draw(t, "meter")), Layout: rapid.SampledFrom(layouts).Draw(t, "layout")}
			r.Time.Unix = m.child.now.Unix + 50 - uint32(rapid.IntRange(0, 200).Draw(t, "lateness"))
			var s sample
			r.Value, s = drawReading(t, r.Layout)
			taken := m.child.Add(m.child.now, r, "")
			if taken != (s.value != nil) {
				t.Fatalf("value %v, taken %t", s.value, taken)
			}
			s.at = r.Time.Unix
			if taken {
				to := slot{r.Meter, s.at/60*60 + 60}
				m.inChild[to] = append(m.inChild[to], s)
			}
		}
		m.fromChild(t, m.child.due())
		m.fromParent(t, m.parent.due())
		if m.child.Len() != len(m.inChild) || m.child.Len() > limit {
			t.Fatalf("%d windows are open, and %d have readings", m.child.Len(), len(m.inChild))
		}
	}
	m.child.pass(3600)
	m.fromChild(t, m.child.due())
	m.parent.pass(3600)
	m.fromParent(t, m.parent.due())
	m.child.save()
	m.parent.save()
	if left := len(m.inChild) + len(m.inParent) + len(m.child.stored) + len(m.parent.stored); left > 0 {
		t.Fatalf("%d windows are left after an hour", left)
	}
}

func TestIncreaseIsExactForACounterThatWrapsEveryFewReadings(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		length := rapid.SampledFrom([]int{1, 2, 3, 8}).Draw(t, "length")
		spec := aggregate.Spec{Fields: []string{"temperature"}, Functions: aggregate.Increase, Window: time.Minute}
		span := new(big.Int).Lsh(big.NewInt(1), uint(8*length))
		spec.WrapsAt = rapid.SampledFrom([]uint64{0, 200}).Draw(t, "wrapsAt")
		if spec.WrapsAt != 0 {
			span.SetUint64(spec.WrapsAt)
		}
		child := newHop(10, spec)
		spec.Window = 24 * time.Hour
		parent, layout := newHop(10, spec), layoutOf(own(101, uint16(length)))
		quarter := new(big.Int).Rsh(span, 2).Uint64()
		shown, want := new(big.Int), new(big.Int)
		const readings = 40
		for i := range readings {
			step := new(big.Int).SetUint64(quarter - 1 - rapid.Uint64Range(0, quarter/2).Draw(t, "step"))
			shown.Mod(shown.Add(shown, step), span)
			if i > 0 {
				want.Add(want, step)
			}
			child.Add(child.now, reading.Reading{Meter: 1, Time: reading.Time{Unix: child.now.Unix}, Layout: layout, Value: shown.FillBytes(make([]byte, length))}, "")
			child.pass(rapid.IntRange(0, 100).Draw(t, "seconds"))
			if i == readings-1 {
				child.pass(3600)
			}
			for _, r := range child.due() {
				parent.Add(parent.now, r, "")
			}
			if rapid.Bool().Draw(t, "restart") {
				child.restart()
				parent.restart()
			}
		}
		if got := lineOf(parent.all()[0]); got.Count != readings || string(got.Values["temperature_increase"]) != want.String() {
			t.Fatalf("got %+v, want %s", got, want)
		}
	})
}
