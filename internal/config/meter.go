package config

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/local/gpsd"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/internal/util/plural"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

const (
	maxMeters    = 20000
	maxTemplates = 64
	maxFields    = 255
	maxIdentity  = collect.MaxIdentity
)

// NamedMeter is a meter that has a name or a location.
type NamedMeter struct {
	// ID is 0 if it is to be hashed from the sender of Config.Meters[Rule].
	ID reading.MeterID
	// Rule is -1 for a meter that is known by its ID alone.
	Rule     int
	Name     string
	Location *gpsd.Config
}

var (
	senderKeys = []string{
		"identify_by", "dialect", "templates", "duplicate_window", "concentrator",
		"meter_id_length", "add_time", "id_field", "time_field", "split",
	}
	meterKeys = append([]string{"address", "identity", "id", "name", "location"}, senderKeys...)
)

type meterEntry struct {
	section
	match collect.Match
}

// labelOnly reports whether the entry is for an ID, whoever sends it.
func (e meterEntry) labelOnly() bool { return e.match == (collect.Match{}) && e.get("id").isSet() }

// readMeters lets each entry inherit from the most specific one that covers it.
func readMeters(v value, catalogue *reading.Catalogue) (rules []collect.Rule, named []NamedMeter) {
	var entries []meterEntry
	lines := map[collect.Match]int{}
	for _, item := range v.items(maxMeters) {
		s := item.section(meterKeys...)
		e := meterEntry{s, readMatch(s)}
		entries = append(entries, e)
		if e.labelOnly() {
			continue
		}
		if line, twice := lines[e.match]; twice {
			s.fail(fmt.Sprintf("the entry on line %d is for the same meters; join the two", line))
		}
		lines[e.match] = s.line
	}
	order.Stable(entries, func(a, b meterEntry) int { return a.match.Specificity() - b.match.Specificity() })

	var outer inheritance
	idLines := map[reading.MeterID]int{}
	for _, e := range entries {
		m := NamedMeter{Rule: -1, Name: e.get("name").name("", records.MaxName), Location: readLocation(e.get("location"), false)}
		if e.labelOnly() {
			m.ID = readInt[reading.MeterID](e.get("id"), 0, 0, math.MaxUint32)
			for _, key := range senderKeys {
				e.get(key).refuse("an entry with an id and no address only names that ID")
			}
		} else {
			rule := outer.rule(e.match)
			readRule(e.section, &rule, catalogue)
			m.ID, m.Rule = rule.ID, len(rules)
			rules = append(rules, rule)
			outer.add(rule)
		}
		if line, twice := idLines[m.ID]; twice && m.ID != 0 {
			e.get("id").fail(fmt.Sprintf("the meter on line %d has this ID; give each its own", line))
		}
		idLines[m.ID] = e.line
		if m.Name != "" || m.Location != nil {
			named = append(named, m)
		}
	}
	return rules, named
}

// inheritance holds the rules that more specific ones start from.
type inheritance struct {
	ranges    []collect.Rule // The widest first.
	addresses map[netip.Addr]collect.Rule
}

func (in *inheritance) add(r collect.Rule) {
	if addr := r.Match.Sender.Addr; r.Match.Sender == (collect.Sender{}) {
		in.ranges = append(in.ranges, r)
	} else if addr.IsValid() && addr.Port() == 0 {
		if in.addresses == nil {
			in.addresses = map[netip.Addr]collect.Rule{}
		}
		in.addresses[addr.Addr()] = r
	}
}

func (in *inheritance) rule(m collect.Match) collect.Rule {
	rule, sample := collect.DefaultRule(), m.Sender
	if m.Prefix.IsValid() {
		sample.Addr = netip.AddrPortFrom(m.Prefix.Addr(), 0)
	}
	for _, outer := range in.ranges {
		if outer.Match.Selects(sample) {
			rule = outer
		}
	}
	for _, addr := range []netip.Addr{sample.Addr.Addr().WithZone(""), sample.Addr.Addr()} {
		if outer, ok := in.addresses[addr]; ok {
			rule = outer
		}
	}
	rule.Match = m
	return rule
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
	r.Stamp.MeterLength = readInt(s.get("meter_id_length"), r.Stamp.MeterLength, 0, 4)
	r.Stamp.Time = s.get("add_time").boolean(r.Stamp.Time)
	dialects := byName(tinyipfix.Dialects())
	dialects["auto"] = tinyipfix.Unknown
	r.Dialect = choice(s.get("dialect"), r.Dialect, dialects)

	most := reading.MeterID(math.MaxUint32)
	if n := r.Stamp.MeterLength; n > 0 {
		most >>= 8 * (4 - n)
	}
	r.ID = readInt(s.get("id"), 0, 1, most)
	r.Fields.Split = s.get("split").boolean(r.Fields.Split)
	r.Fields.ID = cmp.Or(s.get("id_field").field(catalogue), r.Fields.ID)
	r.Fields.Time = cmp.Or(s.get("time_field").field(catalogue), r.Fields.Time)
	for _, key := range []string{"id", "name", "location"} {
		switch {
		case r.Match.Sender == (collect.Sender{}):
			s.get(key).refuse("only an entry for one address, identity or id can have this")
		case s.get("id_field").isSet() || r.Concentrator:
			s.get(key).refuse("this sender's readings have their own IDs, which entries such as {id: 7, name: boiler} name")
		case s.get(key).isSet():
			r.Fields.ID = ""
		}
	}
	if r.Concentrator {
		// It may use one template ID for different layouts from different ports.
		if r.IdentifyBy == collect.ByAddress && s.get("identify_by").isSet() {
			s.get("identify_by").fail("a concentrator is always told apart by its port; remove this")
		}
		r.IdentifyBy = collect.ByAddressAndPort
	}
	if r.Match.Sender.Addr.Port() != 0 {
		if s.get("identify_by").isSet() && r.IdentifyBy == collect.ByAddress {
			s.get("identify_by").fail("this entry's address has a port; leave the port out")
		}
		r.IdentifyBy = collect.ByAddressAndPort
	}
	if s.get("templates").isSet() {
		r.Templates = readTemplates(s.get("templates"), r.Dialect, catalogue)
	}
}

func readTemplates(v value, dialect tinyipfix.Dialect, catalogue *reading.Catalogue) []tinyipfix.Template {
	var templates []tinyipfix.Template
	items := v.items(maxTemplates)
	for _, item := range items {
		s := item.section("id", "fields")
		s.get("id").require("128")
		s.get("fields").require("[temperature, {element: 32473/101, length: 2}]")
		t := tinyipfix.Template{ID: readInt(s.get("id"), 0, tinyipfix.MinTemplateID, tinyipfix.BareTemplateID)}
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
		element.require("32473/101")
	}
	name := element.str()
	key, isKey := parseKey(name)
	f := reading.Field{Key: key}
	if !isKey {
		e, ok := element.element(catalogue)
		if !ok {
			return f
		}
		f = reading.Field{Key: e.Key, Length: uint16(e.Size())}
		if n := readInt(length, 0, 1, reading.MaxValueSize); n > 0 && !e.Type.Fits(n) {
			length.fail(fmt.Sprintf("%s has the type %s, which cannot have %s", name, e.Type, plural.Count(n, "byte")))
		}
	}
	f.Length = readInt(length, f.Length, 1, reading.MaxValueSize)
	if f.Length == 0 {
		length.fail(fmt.Sprintf("the length is not known; write {element: %s, length: 2} with the length in bytes", name))
	}
	return f
}
