package config

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

const maxRules = 256

func readRules(v value, catalogue *reading.Catalogue) []policy.Rule {
	actions := []string{"drop", "range", "urgent", "deadband", "max_rate", "drop_fields"}
	var rules []policy.Rule
	for i, item := range v.items(maxRules) {
		s := item.section(append([]string{"name", "match", "heartbeat"}, actions...)...)
		r := policy.Rule{
			Name:       s.get("name").name("rule "+strconv.Itoa(i+1), maxElementName),
			Match:      readRuleMatch(s.get("match"), catalogue),
			Drop:       s.get("drop").boolean(false),
			Urgent:     s.get("urgent").boolean(false),
			RateCap:    s.get("max_rate").rateCap(),
			Heartbeat:  s.get("heartbeat").duration(15*time.Minute, 0, 30*day),
			DropFields: s.get("drop_fields").fields(catalogue),
		}
		for field, limits := range s.get("range").byField(catalogue, "{temperature: [-40, 125]}") {
			r.Ranges = append(r.Ranges, readRange(field, limits))
		}
		for field, change := range s.get("deadband").byField(catalogue, "{temperature: 0.2}") {
			band := policy.Band{Field: field, Change: change.number(0)}
			r.Deadband = append(r.Deadband, band)
			if band.Change < 0 {
				change.fail("a change cannot be negative; 0 keeps every change")
			}
		}
		if slices.Contains(r.DropFields, "templateId") || slices.Contains(r.DropFields, "0/145") {
			s.get("drop_fields").fail("templateId tells an ESP32's humidity from its temperature; keep it")
		}
		if !s.get("deadband").isSet() {
			s.get("heartbeat").refuse("this belongs with a deadband")
		}
		if !slices.ContainsFunc(actions, func(key string) bool { return s.get(key).isSet() }) {
			s.fail("this rule does nothing; add one of " + strings.Join(actions, ", "))
		}
		if slices.ContainsFunc(rules, func(other policy.Rule) bool { return other.Name == r.Name }) {
			s.get("name").fail("another rule has this name; give each its own")
		}
		rules = append(rules, r)
	}
	return rules
}

func readRuleMatch(v value, catalogue *reading.Catalogue) policy.Match {
	s := v.section("meters", "address", "field", "above", "below", "equals")
	m := policy.Match{Meters: s.get("meters").meters(), Field: s.get("field").field(catalogue)}
	for _, item := range s.get("address").items(maxAllowed) {
		m.Addresses = append(m.Addresses, item.prefix())
	}
	limit := func(key string) *float64 {
		if !s.get(key).isSet() {
			return nil
		}
		s.get("field").require("temperature")
		return new(s.get(key).number(0))
	}
	m.Above, m.Below, m.Equals = limit("above"), limit("below"), limit("equals")
	if m.Above != nil && m.Below != nil && *m.Above >= *m.Below {
		s.get("below").fail("no value is both above and below these; use two rules for 'either'")
	}
	return m
}

// readRange reads [min, max], or a mapping with min, max or both.
func readRange(field string, v value) policy.Range {
	r := policy.Range{Field: field, Min: math.Inf(-1), Max: math.Inf(1)}
	if ends := v.items(maxFields); len(ends) == 2 {
		r.Min, r.Max = ends[0].number(0), ends[1].number(0)
	} else if v.isMapping() {
		s := v.section("min", "max")
		r.Min, r.Max = s.get("min").number(r.Min), s.get("max").number(r.Max)
	} else {
		v.fail("write the least and the greatest value, as in [-40, 125], or {min: -40}")
	}
	if r.Min > r.Max {
		v.fail("the least value comes first; swap them")
	}
	return r
}

// rateCap reads "60/min" or "10/5m".
func (v value) rateCap() policy.RateCap {
	text, ok := v.text()
	if !ok {
		return policy.RateCap{}
	}
	left, right, _ := strings.Cut(text, "/")
	count, err := strconv.Atoi(strings.TrimSpace(left))
	right = strings.TrimSpace(right)
	per, ok := quantity(right, timeUnits)
	if !ok {
		per, ok = quantity("1"+right, timeUnits)
	}
	if err != nil || !ok || count < 1 || count > 1000000 || per < float64(time.Second) || per > float64(30*day) {
		v.fail(fmt.Sprintf("%q is not a number of readings per time; write one such as 60/min or 10/5m", text))
		return policy.RateCap{}
	}
	return policy.RateCap{Count: count, Per: time.Duration(per)}
}

// meters reads a list of meter IDs and names.
func (v value) meters() (m policy.Meters) {
	for _, item := range v.items(maxMeters) {
		text := item.name("", records.MaxName)
		if id, err := parseInteger(text); err == nil && id >= 0 && id <= math.MaxUint32 {
			m.IDs = append(m.IDs, reading.MeterID(id))
		} else {
			m.Names = append(m.Names, text)
		}
	}
	if v.isSet() && len(m.IDs)+len(m.Names) == 0 {
		v.fail("an empty list selects nothing; list meter names or IDs, or remove it for all")
	}
	return m
}

// field reads the name that a field has in JSON.
func (v value) field(catalogue *reading.Catalogue) string {
	if name, ok := v.text(); ok {
		return v.checkField(name, catalogue)
	}
	return ""
}

// checkField records a problem unless name is a known element, an enterprise/id, or a
// repeat of either such as level_2. It returns the name as JSON has it.
func (v value) checkField(name string, catalogue *reading.Catalogue) string {
	if key, ok := parseKey(name); ok {
		return key.String()
	}
	names := catalogue.Names()
	base := name
	if i := strings.LastIndexByte(name, '_'); i > 0 {
		if n, err := strconv.Atoi(name[i+1:]); err == nil && n > 1 {
			base = name[:i]
		}
	}
	if _, isKey := parseKey(base); !isKey && !slices.Contains(names, name) && !slices.Contains(names, base) {
		v.fail(fmt.Sprintf("no element is named %q; %s Otherwise define it under 'elements', or write enterprise/id",
			name, suggest(name, names)))
	}
	return name
}

func (v value) fields(catalogue *reading.Catalogue) []string {
	var names []string
	for _, item := range v.items(maxFields) {
		name := item.field(catalogue)
		if slices.Contains(names, name) {
			item.fail("this field is listed twice; keep one")
		}
		names = append(names, name)
	}
	return names
}

// byField yields the entries of a mapping whose keys are field names.
func (v value) byField(catalogue *reading.Catalogue, example string) func(func(string, value) bool) {
	return func(yield func(string, value) bool) {
		if !v.isSet() {
			return
		}
		if !v.isMapping() || len(v.node.Content) == 0 || len(v.node.Content) > 2*maxFields {
			v.fail("write fields and their values, as in " + example)
			return
		}
		for key, node := range pairs(v.node.Content) {
			entry := v.child(v.key+"."+key.Value[:min(len(key.Value), maxKey)], key.Line, node)
			if !entry.isSet() {
				entry.fail("a value is missing, as in " + example)
			} else if !yield(entry.checkField(key.Value, catalogue), entry) {
				return
			}
		}
	}
}
