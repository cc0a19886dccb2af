package config

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	maxAggregates = 64
	maxGroups     = 1024
	// maxSummaryBytes is the space for a summary's fields in a template set, after the
	// fields that every summary has.
	maxSummaryBytes = 253 - 42
	// AllMeters is the name of the group that 'by: all' makes.
	AllMeters = "all"
)

// Group is a set of meters that are summarised together. Its ID is 0 unless configured.
type Group struct {
	Name string
	aggregate.Group
}

// Aggregate is a Spec whose groups may still lack their IDs.
type Aggregate struct {
	aggregate.Spec
	NamedGroups []Group
	// Local says that the windows are aligned to the node's time zone.
	Local bool
}

func readGroups(v value) []Group {
	var groups []Group
	for _, item := range v.items(maxGroups) {
		s := item.section("name", "id", "meters")
		s.get("name").require("first-floor")
		s.get("meters").require("[kitchen, hall, 7]")
		g := Group{Name: s.get("name").name("", records.MaxName)}
		g.ID = readInt[reading.MeterID](s.get("id"), 0, 1, math.MaxUint32)
		g.Members = s.get("meters").meters()
		if g.Name == AllMeters || slices.ContainsFunc(groups, func(other Group) bool { return other.Name == g.Name }) {
			s.get("name").fail("this name is taken; choose another")
		}
		if g.ID != 0 && slices.ContainsFunc(groups, func(other Group) bool { return other.ID == g.ID }) {
			s.get("id").fail("another group has this ID; give each its own")
		}
		groups = append(groups, g)
	}
	return groups
}

var functions = map[string]aggregate.Functions{
	"count": 0, "min": aggregate.Min, "max": aggregate.Max, "sum": aggregate.Sum, "mean": aggregate.Mean,
	"first": aggregate.First, "last": aggregate.Last, "increase": aggregate.Increase,
}

func readAggregates(v value, groups []Group, catalogue *reading.Catalogue) []Aggregate {
	var all []Aggregate
	for _, item := range v.items(maxAggregates) {
		s := item.section("fields", "window", "functions", "by", "meters", "wait", "from", "wraps_at", "align")
		s.get("window").require("5m")
		var a Aggregate
		a.Fields = s.get("fields").fields(catalogue)
		if len(a.Fields) == 0 {
			s.get("fields").fail("this is required; list the fields to summarise, as in fields: [temperature]")
		}
		for i, name := range a.Fields {
			// If an element occurs several times, a summary identifies each only by its position.
			if before := previousRepeat(name, catalogue); before != "" && !slices.Contains(a.Fields[:i], before) {
				s.get("fields").fail(fmt.Sprintf("%s repeats an element; list %s before it", name, before))
			}
		}
		a.Window = s.get("window").duration(time.Minute, time.Second, 31*day)
		if a.Window%time.Second != 0 {
			s.get("window").fail("write a whole number of seconds")
		}
		a.Local = choice(s.get("align"), false, map[string]bool{"utc": false, "local": true})
		a.Wait = s.get("wait").duration(min(max(a.Window/5, time.Second), time.Minute), 0, day)
		if !s.get("functions").isSet() {
			a.Functions = aggregate.Min | aggregate.Max | aggregate.Mean
		}
		for _, name := range s.get("functions").items(maxFields) {
			a.Functions |= choice(name, 0, functions)
		}
		if most := maxSummaryFields(a.Functions); len(a.Fields) > most {
			s.get("fields").fail(fmt.Sprintf(
				"with these functions a summary holds at most %d fields; put the others in a second entry", most))
		}
		a.WrapsAt = uint64(readInt[int64](s.get("wraps_at"), 0, 2, math.MaxInt64))
		if a.Functions&aggregate.Increase == 0 {
			s.get("wraps_at").refuse("this belongs with the function increase")
		}
		a.Meters = s.get("meters").meters()
		a.Input = choice(s.get("from"), aggregate.RawAndSummaries, map[string]aggregate.Input{
			"all": aggregate.RawAndSummaries, "raw": aggregate.RawOnly, "summaries": aggregate.SummariesOnly,
		})
		switch choice(s.get("by"), "meter", map[string]string{"meter": "meter", "group": "group", "all": "all"}) {
		case "all":
			a.NamedGroups = []Group{{Name: AllMeters, Group: aggregate.Group{Members: policy.Meters{}}}}
		case "group":
			a.NamedGroups = groups
			if groups == nil {
				s.get("by").fail("there are no groups; add some, as in groups: [{name: first-floor, meters: [kitchen, hall]}]")
			}
		}
		all = append(all, a)
	}
	return all
}

// previousRepeat returns "level" for "level_2" and "level_2" for "level_3", and ""
// for a name that is not a repeat.
func previousRepeat(name string, catalogue *reading.Catalogue) string {
	i := strings.LastIndexByte(name, '_')
	n, err := strconv.Atoi(name[i+1:])
	switch {
	case i < 1 || err != nil || n < 2 || slices.Contains(catalogue.Names(), name):
		return ""
	case n == 2:
		return name[:i]
	}
	return name[:i+1] + strconv.Itoa(n-1)
}

// maxSummaryFields returns how many fields fit in a summary. Both its template and its
// record must fit. A field takes 8 bytes of the template and 6 of the record. Each
// statistic adds 8 to both, except that a sum or an increase adds 16 to the record.
func maxSummaryFields(f aggregate.Functions) int {
	template, record := 8, 6
	for s := records.Min; s <= records.Increase; s++ {
		if records.Functions(f).Carried().Has(s) {
			template += 8
			record += 8
			if s == records.Sum || s == records.Increase {
				record += 8
			}
		}
	}
	return maxSummaryBytes / max(template, record)
}
