package policy

import (
	"hash/crc32"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/internal/util/layoutcache"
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
	plans     *layoutcache.Cache[*plan]
	memories  *simplelru.LRU[memoryKey, *memory]

	// These serve one call of Apply.
	matched []int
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
	e.plans = layoutcache.New(func(l *reading.Layout) *plan {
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

// number returns a field's value, which is NaN if it has none. A boolean is 1 or
// 0. It reports false if the reading has no such field, or one that is no number.
func (p *plan) number(r reading.Reading, name string) (float64, bool) {
	i, ok := p.byName[name]
	if !ok {
		return 0, false
	}
	e, field := &p.columns[i].Element, p.columns[i].In(r.Value)
	x, ok := e.Number(field)
	switch {
	case e.Type == reading.Boolean && (field[0] == 1 || field[0] == 2):
		return float64(2 - field[0]), true
	case !ok:
		return math.NaN(), e.Type.Numeric() || e.Type == reading.Boolean
	case !e.Type.Integer() && len(field) == 4 && math.Abs(x) <= math.MaxFloat32:
		// Limits are written with the digits that JSON shows: 21.1, not 21.10000038.
		var digits [24]byte
		x, _ = strconv.ParseFloat(string(strconv.AppendFloat(digits[:0], x, 'e', -1, 32)), 64)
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
	e.matched, e.news, e.removed = e.matched[:0], e.news[:0], e.removed[:0]
	taken := from.Arrived
	if r.Time.Unix != 0 {
		taken = time.Unix(int64(r.Time.Unix), 0)
	}
	verdict, unchanged, trimmer := Keep, -1, -1
	for i := range e.rules {
		rule := &e.rules[i]
		if !rule.Match.holds(p, r, from) {
			continue
		}
		e.matched = append(e.matched, i)
		e.stats[i].Matched++
		if refusal := rule.admit(p, r); refusal != Keep {
			e.stats[i].Dropped++
			return r, refusal
		}
		if rule.Urgent {
			verdict = KeepUrgent
		}
		if !e.changed(i, p, r, taken) && unchanged < 0 {
			unchanged = i
		}
		if e.mark(p, rule.DropFields) {
			trimmer = i
		}
	}
	r, left := e.trim(p, r)
	switch {
	case !left:
		e.stats[trimmer].Dropped++
		return r, Unwanted
	case unchanged >= 0 && verdict != KeepUrgent:
		e.stats[unchanged].Dropped++
		return r, Unchanged
	}
	// Caps come last, so that they hold for urgent readings, and are not spent on
	// dropped ones.
	for _, i := range e.matched {
		if !e.withinRate(i, r.Meter, from, taken) {
			e.stats[i].Dropped++
			return r, OverRate
		}
	}
	e.kept(p, taken)
	return r, verdict
}

// kept lets the deadbands remember the reading, and counts what was done to it.
func (e *Engine) kept(p *plan, taken time.Time) {
	for _, n := range e.news {
		m := e.memory(n.key)
		m.value, m.at = n.value, taken
	}
	for _, i := range e.matched {
		if e.rules[i].Urgent {
			e.stats[i].Urgent++
		}
		if slices.ContainsFunc(e.rules[i].DropFields, p.has) {
			e.stats[i].Trimmed++
		}
	}
}

func (p *plan) has(field string) bool {
	_, ok := p.byName[field]
	return ok
}

func (m *Match) holds(p *plan, r reading.Reading, from Source) bool {
	if !m.Meters.Has(r.Meter, from.Name) ||
		len(m.Addresses) > 0 && !slices.ContainsFunc(m.Addresses, func(p netip.Prefix) bool { return p.Contains(from.Addr.WithZone("")) }) {
		return false
	}
	if m.Field == "" {
		return true
	}
	x, _ := p.number(r, m.Field) // What is no number meets no limit.
	return p.has(m.Field) && (m.Above == nil || x > *m.Above) && (m.Below == nil || x < *m.Below) && (m.Equals == nil || x == *m.Equals)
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
		column, ok := p.byName[band.Field]
		if !ok {
			continue
		}
		x, isNumber := p.number(r, band.Field)
		if !isNumber { // Any change of a text or an address is news.
			x, band.Change = float64(crc32.ChecksumIEEE(p.columns[column].In(r.Value))), 0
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
