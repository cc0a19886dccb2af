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
	// maxStates limits the entries of state for deadbands and rate caps. If a meter's entry
	// is evicted, its next reading is kept.
	maxStates = 1 << 16
	// maxTrims limits how many trimmed variants of one layout are cached.
	maxTrims = 16
)

// Engine applies rules in order. It is not safe for concurrent use.
type Engine struct {
	rules     []Rule
	stats     []RuleStats
	catalogue *reading.Catalogue
	plans     *layoutcache.Cache[*plan]
	states    *simplelru.LRU[stateKey, *ruleState]

	// These are scratch space for one call of Apply.
	matched []int
	updates []bandUpdate
	removed []byte
	value   []byte
}

// plan caches what the rules need to know about one layout.
type plan struct {
	columns []reading.Column
	byName  map[string]int
	// trims maps a set of removed columns to the layout that is left, or nil.
	trims map[string]*reading.Layout
}

// stateKey identifies the state of one deadband field of a meter. With band -1 it
// identifies that of a rate cap.
type stateKey struct {
	meter      reading.MeterID
	rule, band int32
}

// ruleState holds a deadband's last kept value, or a rate cap's token bucket.
type ruleState struct {
	value     float64
	at        time.Time
	allowance Allowance
}

// bandUpdate is a value that a deadband will store if the reading is kept.
type bandUpdate struct {
	key   stateKey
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
	e.states, _ = simplelru.NewLRU[stateKey, *ruleState](maxStates, nil) // The size is positive.
	return e
}

// Stats returns what each rule has done.
func (e *Engine) Stats() []RuleStats { return slices.Clone(e.stats) }

// number returns a field's value, which is NaN if it has none. A boolean is 1 or 0. It
// reports false if the reading has no such field, or if the field is not numeric.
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

// Apply returns the reading as the rules leave it, valid until the next call. A reading
// with the verdict Unchanged is still valid, so summaries should count it.
func (e *Engine) Apply(r reading.Reading, from Source) (reading.Reading, Verdict) {
	if len(e.rules) == 0 {
		return r, Keep
	}
	p := e.plans.Get(r.Layout)
	e.matched, e.updates, e.removed = e.matched[:0], e.updates[:0], e.removed[:0]
	taken := from.Arrived
	if r.Time.Unix != 0 {
		taken = time.Unix(int64(r.Time.Unix), 0)
	}
	verdict, unchanged, trimmer := Keep, -1, -1
	for i := range e.rules {
		rule := &e.rules[i]
		if !rule.Match.matches(p, r, from) {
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
		if e.markRemoved(p, rule.DropFields) {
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
	// Rate caps come last, so that they also apply to urgent readings, and so that dropped
	// readings use no tokens.
	for _, i := range e.matched {
		if !e.withinRate(i, r.Meter, from, taken) {
			e.stats[i].Dropped++
			return r, OverRate
		}
	}
	e.recordKept(p, taken)
	return r, verdict
}

// recordKept stores a kept reading's values in the deadbands, and updates the
// statistics.
func (e *Engine) recordKept(p *plan, taken time.Time) {
	for _, n := range e.updates {
		m := e.state(n.key)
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

func (m *Match) matches(p *plan, r reading.Reading, from Source) bool {
	hasSender := func(p netip.Prefix) bool { return p.Contains(from.Addr.WithZone("")) }
	if !m.Meters.Has(r.Meter, from.Name) || len(m.Addresses) > 0 && !slices.ContainsFunc(m.Addresses, hasSender) {
		return false
	}
	if m.Field == "" {
		return true
	}
	x, _ := p.number(r, m.Field) // NaN, for a field without a value, meets no limit.
	return p.has(m.Field) &&
		(m.Above == nil || x > *m.Above) && (m.Below == nil || x < *m.Below) && (m.Equals == nil || x == *m.Equals)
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

func (e *Engine) state(key stateKey) *ruleState {
	m, ok := e.states.Get(key)
	if !ok {
		m = new(ruleState)
		e.states.Add(key, m)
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
		if !isNumber { // Any change of a text or an address counts.
			x = float64(crc32.ChecksumIEEE(p.columns[column].In(r.Value)))
			band.Change = 0
		}
		key := stateKey{r.Meter, int32(i), int32(j)}
		last, known := e.states.Get(key)
		applies = true
		e.updates = append(e.updates, bandUpdate{key, x})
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
	m := e.state(stateKey{meter, int32(i), -1})
	if m.at.IsZero() || m.at.Sub(now) > limit.Per { // New, or its time has been set back.
		m.allowance = Allowance{Interval: limit.Per / time.Duration(limit.Count), Burst: burst}
	}
	m.at = now
	return m.allowance.Take(now)
}

// markRemoved marks fields for removal, and reports whether the reading has any of
// them.
func (e *Engine) markRemoved(p *plan, fields []string) (found bool) {
	for _, field := range fields {
		first, ok := p.byName[field]
		if !ok {
			continue
		}
		found = true
		if len(e.removed) == 0 {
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
