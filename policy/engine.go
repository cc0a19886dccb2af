package policy

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/internal/plans"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	// maxMemories bounds what deadbands and rate caps remember. A meter that is
	// forgotten has its next reading kept.
	maxMemories = 1 << 16
	// maxTrims bounds the trimmed forms of one layout.
	maxTrims = 16
)

// Engine applies rules in order. It is not safe for concurrent use.
type Engine struct {
	rules     []Rule
	stats     []RuleStats
	catalogue *reading.Catalogue
	plans     *plans.Cache[*plan]
	memories  *simplelru.LRU[memoryKey, *memory]

	// These serve one call of Apply.
	news    []news
	removed []byte
	value   []byte
}

// plan is a layout as rules see it.
type plan struct {
	columns []reading.Column
	byName  map[string]int
	// trims maps a set of removed columns to the layout that is left, or nil.
	trims map[string]*reading.Layout
}

// memoryKey names a deadband's field, or with band -1 a rate cap.
type memoryKey struct {
	meter      reading.MeterID
	rule, band int32
}

type memory struct {
	value     float64
	at        time.Time
	allowance Allowance
}

// news is a value that a deadband will remember if the reading is kept.
type news struct {
	key   memoryKey
	value float64
}

// NewEngine returns an engine that has seen no reading.
func NewEngine(rules []Rule, catalogue *reading.Catalogue) *Engine {
	e := &Engine{rules: rules, catalogue: catalogue, stats: make([]RuleStats, len(rules))}
	for i, r := range rules {
		e.stats[i].Name = r.Name
	}
	e.plans = plans.New(func(l *reading.Layout) *plan {
		p := &plan{columns: catalogue.Columns(l), byName: map[string]int{}, trims: map[string]*reading.Layout{}}
		for i, c := range slices.Backward(p.columns) {
			p.byName[c.Name], p.byName[c.Element.Key.String()] = i, i
		}
		return p
	})
	e.memories, _ = simplelru.NewLRU[memoryKey, *memory](maxMemories, nil) // The size is positive.
	return e
}

// Stats returns what each rule has done.
func (e *Engine) Stats() []RuleStats { return slices.Clone(e.stats) }

// number returns a field's value, which is NaN if it has none, or false if the
// reading has no such field.
func (p *plan) number(r reading.Reading, field string) (float64, bool) {
	i, ok := p.byName[field]
	if !ok {
		return 0, false
	}
	x, ok := p.columns[i].Element.Number(p.columns[i].In(r.Value))
	if !ok {
		x = math.NaN()
	}
	return x, true
}

// Apply returns the reading as the rules leave it, valid until the next call.
// With the verdict Unchanged it is still a true reading, which summaries need.
func (e *Engine) Apply(r reading.Reading, from Source) (reading.Reading, Verdict) {
	if len(e.rules) == 0 {
		return r, Keep
	}
	p := e.plans.For(r.Layout)
	e.news, e.removed = e.news[:0], e.removed[:0]
	taken := from.Arrived
	if r.Time.Unix != 0 {
		taken = time.Unix(int64(r.Time.Unix), 0)
	}
	urgent, unchanged := false, -1
	for i := range e.rules {
		rule, stats := &e.rules[i], &e.stats[i]
		if !rule.Match.holds(p, r, from) {
			continue
		}
		stats.Matched++
		if verdict := rule.admit(p, r); verdict != Keep {
			stats.Dropped++
			return r, verdict
		}
		if rule.Urgent {
			urgent, unchanged = true, -1
			stats.Urgent++
		}
		if !e.changed(i, p, r, taken) && !urgent && unchanged < 0 {
			unchanged = i
		}
		if unchanged < 0 && !e.withinRate(i, r.Meter, from, taken) {
			stats.Dropped++
			return r, OverRate
		}
		if e.mark(p, rule.DropFields) {
			stats.Trimmed++
		}
	}
	r, left := e.trim(p, r)
	switch {
	case !left:
		return r, Unwanted
	case unchanged >= 0:
		e.stats[unchanged].Dropped++
		return r, Unchanged
	}
	for _, n := range e.news {
		m := e.memory(n.key)
		m.value, m.at = n.value, taken
	}
	if urgent {
		return r, KeepUrgent
	}
	return r, Keep
}

func (m *Match) holds(p *plan, r reading.Reading, from Source) bool {
	if !m.Meters.Has(r.Meter, from.Name) ||
		len(m.Addresses) > 0 && !slices.ContainsFunc(m.Addresses, func(p netip.Prefix) bool { return p.Contains(from.Addr.WithZone("")) }) {
		return false
	}
	if m.Field == "" {
		return true
	}
	x, ok := p.number(r, m.Field)
	return ok && (m.Above == nil || x > *m.Above) && (m.Below == nil || x < *m.Below) &&
		(m.Equals == nil || x == *m.Equals || x == float64(float32(*m.Equals)))
}

func (rule *Rule) admit(p *plan, r reading.Reading) Verdict {
	if rule.Drop {
		return Unwanted
	}
	for _, limits := range rule.Ranges {
		if x, ok := p.number(r, limits.Field); ok && (math.IsNaN(x) || x < limits.Min || x > limits.Max) {
			return OutOfRange
		}
	}
	return Keep
}

func (e *Engine) memory(key memoryKey) *memory {
	m, ok := e.memories.Get(key)
	if !ok {
		m = new(memory)
		e.memories.Add(key, m)
	}
	return m
}

// changed reports whether a rule's deadband lets the reading pass.
func (e *Engine) changed(i int, p *plan, r reading.Reading, taken time.Time) bool {
	rule := &e.rules[i]
	applies, changed := false, false
	for j, band := range rule.Deadband {
		x, ok := p.number(r, band.Field)
		if !ok {
			continue
		}
		key := memoryKey{r.Meter, int32(i), int32(j)}
		last, known := e.memories.Get(key)
		applies, e.news = true, append(e.news, news{key, x})
		// The margin lets 21.7 differ from 21.5 by 0.2.
		changed = changed || !known || math.IsNaN(x) != math.IsNaN(last.value) ||
			x != last.value && math.Abs(x-last.value) >= band.Change*(1-1e-9) ||
			rule.Heartbeat > 0 && taken.Sub(last.at).Abs() >= rule.Heartbeat
	}
	return changed || !applies
}

func (e *Engine) withinRate(i int, meter reading.MeterID, from Source, taken time.Time) bool {
	limit := e.rules[i].RateCap
	if limit.Count == 0 {
		return true
	}
	now, burst := from.Arrived, limit.Count
	if from.Relayed {
		// Times are whole seconds, so a second's readings seem to come at once.
		now, burst = taken, max(burst, int(time.Duration(limit.Count)*time.Second/limit.Per))
	}
	m := e.memory(memoryKey{meter, int32(i), -1})
	if m.at.IsZero() || m.at.Sub(now) > limit.Per { // New, or its time has been set back.
		m.allowance = Allowance{Interval: limit.Per / time.Duration(limit.Count), Burst: burst}
	}
	m.at = now
	return m.allowance.Take(now)
}

// mark notes fields for removal, and reports whether the reading has any of them.
func (e *Engine) mark(p *plan, fields []string) (found bool) {
	for _, field := range fields {
		first, ok := p.byName[field]
		if !ok {
			continue
		}
		if found = true; len(e.removed) == 0 {
			e.removed = append(e.removed, make([]byte, len(p.columns))...)
		}
		// An element's name stands for its repeats too.
		all := field == p.columns[first].Element.Name || field != p.columns[first].Name
		for i, c := range p.columns {
			if i == first || all && c.Element.Key == p.columns[first].Element.Key {
				e.removed[i] = 1
			}
		}
	}
	return found
}

// trim removes the marked fields, and reports false if none is left.
func (e *Engine) trim(p *plan, r reading.Reading) (reading.Reading, bool) {
	if len(e.removed) == 0 {
		return r, true
	}
	layout, ok := p.trims[string(e.removed)]
	if !ok {
		var kept []reading.Field
		for i, f := range r.Layout.Fields() {
			if e.removed[i] == 0 {
				kept = append(kept, f)
			}
		}
		if kept != nil {
			layout, _ = reading.NewLayout(r.Layout.Stamp(), kept) // Part of a valid layout is valid.
		}
		if len(p.trims) >= maxTrims {
			clear(p.trims)
		}
		p.trims[string(e.removed)] = layout
	}
	if layout == nil {
		return r, false
	}
	e.value = e.value[:0]
	for i, c := range p.columns {
		if e.removed[i] == 0 {
			e.value = append(e.value, c.In(r.Value)...)
		}
	}
	r.Layout, r.Value = layout, e.value
	return r, true
}
