package ingest

import (
	"fmt"
	"strings"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/problem"
	"github.com/tinyipfix/concentrator/policy"
)

// Stats describes the rules and windows since they were configured.
type Stats struct {
	Rules      []policy.RuleStats
	Aggregates []AggregateStats
	Windows    int
	// Hints has a line for each rule and entry that has matched nothing although
	// readings have come, or that names a field which none has had. If that field is
	// not defined either, it is a problem instead.
	Hints []string
}

// AggregateStats describes one entry under 'aggregate'.
type AggregateStats struct {
	Fields   []string `json:"fields"`
	Matched  uint64   `json:"matched"`
	Unmerged uint64   `json:"unmerged"`
	// Increase is nil for an entry without that function.
	Increase *aggregate.CounterStats `json:"increase,omitempty"`
}

// Stats returns the figures of this moment.
func (in *Intake) Stats(*buffer.Batch) Stats {
	s := Stats{Rules: in.rules.Stats(), Aggregates: []AggregateStats{}, Windows: in.windows.Len(), Hints: []string{}}
	for i, rule := range in.settings.Rules {
		missing := in.fields.missing(ruleFields(rule))
		switch {
		case !in.fields.anyRaw || in.fields.undefined(missing) != nil:
		case missing != nil:
			s.Hints = append(s.Hints, ruleSubject(rule)+": "+missingText(missing))
		case s.Rules[i].Matched == 0:
			s.Hints = append(s.Hints, ruleSubject(rule)+": no reading has met its 'match' yet")
		}
	}
	for i, stats := range in.windows.Stats() {
		spec := in.settings.Specs[i]
		a := AggregateStats{Fields: spec.Fields, Matched: stats.Matched, Unmerged: stats.Unmerged}
		if spec.Functions&aggregate.Increase != 0 {
			a.Increase = &stats.Increase
		}
		s.Aggregates = append(s.Aggregates, a)
		missing := in.fields.missing(spec.Fields)
		switch {
		case !in.fields.anyRaw && !in.fields.anySummary || in.fields.undefined(missing) != nil:
		case missing != nil:
			s.Hints = append(s.Hints, aggregateSubject(i)+": "+missingText(missing))
		case a.Matched > 0:
		case a.Unmerged > 0:
			s.Hints = append(s.Hints, aggregateSubject(i)+": the children's summaries pass unmerged; "+
				"they need all of its 'functions', and must fit into its 'window' under its 'align'")
		default:
			s.Hints = append(s.Hints, aggregateSubject(i)+": it has taken no reading yet; "+
				"check its 'meters' and 'from', that its fields are numbers, and that no rule drops them")
		}
	}
	return s
}

// fieldProblems reports the rules and entries that name a field which no reading
// has ever had and no element defines. A node that has heard nothing cannot tell.
func (in *Intake) fieldProblems() []problem.Problem {
	var found []problem.Problem
	check := func(subject string, names []string) {
		if missing := in.fields.undefined(in.fields.missing(names)); missing != nil {
			found = append(found, problem.Problem{Subject: subject, Text: missingText(missing)})
		}
	}
	in.cfg.Ring.Stage(func(*buffer.Batch) {
		for _, rule := range in.settings.Rules {
			if in.fields.anyRaw {
				check(ruleSubject(rule), ruleFields(rule))
			}
		}
		for i, spec := range in.settings.Specs {
			if in.fields.anyRaw || in.fields.anySummary {
				check(aggregateSubject(i), spec.Fields)
			}
		}
	})
	return found
}

func missingText(names []string) string {
	return "no reading has had the field " + strings.Join(names, " or ") +
		"; use the name that 'concentrator tail' shows, or name the meter's field under 'elements'"
}

// ruleSubject allows for a rule without a name of its own, which is called "rule 2".
func ruleSubject(rule policy.Rule) string { return "rule " + strings.TrimPrefix(rule.Name, "rule ") }

func aggregateSubject(index int) string { return fmt.Sprint("aggregate ", index+1) }
