package config

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

const (
	maxMeters    = 20000
	maxTemplates = 64
	maxFields    = 255
	maxIdentity  = 64
)

// readMeters lets each entry inherit from the most specific one that covers it.
func readMeters(v value, catalogue *reading.Catalogue) []collect.Rule {
	type entry struct {
		section
		match collect.Match
	}
	var entries []entry
	lines := map[collect.Match]int{}
	for _, item := range v.items(maxMeters) {
		s := item.section("address", "identity", "id", "identify_by", "dialect", "templates", "duplicate_window",
			"concentrator", "meter_id_length", "add_time")
		match := readMatch(s)
		if line, twice := lines[match]; twice {
			s.fail(fmt.Sprintf("the entry on line %d is for the same meters; join the two", line))
		}
		lines[match] = s.line
		entries = append(entries, entry{s, match})
	}
	slices.SortStableFunc(entries, func(a, b entry) int { return a.match.Specificity() - b.match.Specificity() })

	var rules, wide []collect.Rule
	idLines := map[reading.MeterID]int{}
	for _, e := range entries {
		rule := collect.DefaultRule()
		sample := e.match.Sender
		if e.match.Prefix.IsValid() {
			sample.Addr = netip.AddrPortFrom(e.match.Prefix.Addr(), 0)
		}
		for _, outer := range wide {
			if outer.Match.Selects(sample) {
				rule = outer
			}
		}
		rule.Match = e.match
		readRule(e.section, &rule, catalogue)
		if line, twice := idLines[rule.ID]; twice && rule.ID != 0 {
			e.get("id").fail(fmt.Sprintf("the meter on line %d has this ID; give each its own", line))
		}
		idLines[rule.ID] = e.line
		if rules = append(rules, rule); rule.ID == 0 && e.match.Sender.Addr.Port() == 0 {
			wide = append(wide, rule)
		}
	}
	return rules
}

func readMatch(s section) collect.Match {
	if identity := s.get("identity").name("", maxIdentity); identity != "" {
		s.get("address").refuse("a meter with an identity is known by that alone")
		return collect.Match{Sender: collect.Sender{Identity: identity}}
	}
	text, ok := s.get("address").text()
	if !ok {
		return collect.Match{}
	}
	if sender, ok := collect.ParseSender(text); ok && sender.Identity == "" {
		return collect.Match{Sender: sender}
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		s.get("address").fail(fmt.Sprintf(`%q is not an address; write one such as 10.0.0.5, "[fd00::5]:40001" or fd00::/64`, text))
	}
	return collect.Match{Prefix: prefix.Masked()}
}

func readRule(s section, r *collect.Rule, catalogue *reading.Catalogue) {
	r.IdentifyBy = s.get("identify_by").identifyBy(r.IdentifyBy)
	r.DuplicateWindow = s.get("duplicate_window").duration(r.DuplicateWindow, 0, time.Hour)
	r.Concentrator = s.get("concentrator").boolean(r.Concentrator)
	r.Stamp.MeterLength = whole(s.get("meter_id_length"), r.Stamp.MeterLength, 0, 4)
	r.Stamp.Time = s.get("add_time").boolean(r.Stamp.Time)
	dialects := named(tinyipfix.Dialects())
	dialects["auto"] = tinyipfix.Unknown
	r.Dialect = choice(s.get("dialect"), r.Dialect, dialects)

	most := reading.MeterID(math.MaxUint32)
	if n := r.Stamp.MeterLength; n > 0 {
		most >>= 8 * (4 - n)
	}
	r.ID = whole(s.get("id"), 0, 1, most)
	if r.Match.Sender == (collect.Sender{}) {
		s.get("id").refuse("only an entry for one meter can have an ID")
	}
	if r.Match.Sender.Addr.Port() != 0 {
		if s.get("identify_by").set() && r.IdentifyBy == collect.ByAddress {
			s.get("identify_by").fail("this entry's address has a port; leave the port out")
		}
		r.IdentifyBy = collect.ByAddressAndPort
	}
	if s.get("templates").set() {
		r.Templates = readTemplates(s.get("templates"), r.Dialect, catalogue)
	}
}

func readTemplates(v value, dialect tinyipfix.Dialect, catalogue *reading.Catalogue) []tinyipfix.Template {
	var templates []tinyipfix.Template
	items := v.items(maxTemplates)
	for _, item := range items {
		s := item.section("id", "fields")
		s.get("id").need("128")
		s.get("fields").need("[temperature, {element: 32473/101, length: 2}]")
		t := tinyipfix.Template{ID: whole(s.get("id"), 0, tinyipfix.MinTemplateID, tinyipfix.BareTemplateID)}
		switch bare := t.ID == tinyipfix.BareTemplateID; {
		case dialect != tinyipfix.Unknown && bare != (dialect == tinyipfix.Bare), bare && len(items) > 1:
			s.get("id").fail("the bare dialect has only template 256, and the others have 128 to 255")
		case slices.ContainsFunc(templates, func(other tinyipfix.Template) bool { return other.ID == t.ID }):
			s.get("id").fail("another template has this ID; keep one")
		}
		before := len(v.doc.problems)
		for _, field := range s.get("fields").items(maxFields) {
			t.Fields = append(t.Fields, readField(field, catalogue))
		}
		if err := t.Check(); err != nil && len(v.doc.problems) == before {
			s.get("fields").fail(err.Error())
		}
		templates = append(templates, t)
	}
	return templates
}

// readField reads an element's name, or {element, length} where the element may
// also be "enterprise/id".
func readField(v value, catalogue *reading.Catalogue) reading.Field {
	element, length := v, v.child(v.key, v.line, nil)
	if v.isMapping() {
		s := v.section("element", "length")
		element, length = s.get("element"), s.get("length")
		element.need("32473/101")
	}
	name := element.str("")
	key, isKey := parseKey(name)
	f := reading.Field{Key: key}
	if !isKey {
		e, ok := element.element(catalogue)
		if !ok {
			return f
		}
		f = reading.Field{Key: e.Key, Length: uint16(e.Type.Size())}
		if n := whole(length, 0, 1, reading.MaxValueSize); n > 0 && !e.Type.Fits(n) {
			length.fail(fmt.Sprintf("%s is a %s, which cannot have %d bytes", name, e.Type, n))
		}
	}
	if f.Length = whole(length, f.Length, 1, reading.MaxValueSize); f.Length == 0 {
		length.fail(fmt.Sprintf("the length is not known; write {element: %s, length: 2} with the length in bytes", name))
	}
	return f
}
