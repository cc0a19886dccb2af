package ingest

import (
	"fmt"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/util/problem"
	"github.com/tinyipfix/concentrator/policy"
)

// Stats describes the pipeline. The counts of rules and windows restart when their settings change.
type Stats struct {
	// Meters counts the senders that have templates, Silent the meters that are overdue,
	// and Held the messages that wait for a template.
	Meters, Silent, Held int
	Sequence             collect.Loss
	Children             []link.ChildStatus

	Rules      []policy.RuleStats
	Aggregates []AggregateStats
	Windows    int
	// Hints has a line for each rule and aggregate entry that has matched nothing although
	// readings have arrived, or that names a field which no reading has had. If no element defines
	// that field either, it is a problem instead.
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

// Stats returns the pipeline's current state.
func (p *Pipeline) Stats() (s Stats) {
	p.cfg.Ring.Stage(func(*buffer.Batch) {
		s = p.ruleAndWindowStats()
		collector := p.collector.Stats()
		s.Meters, s.Held = collector.Meters, collector.Held
		s.Sequence = p.sequenceLoss()
		s.Silent = p.activity.CountSilent(time.Now())
		s.Children = p.children.parent.Children(time.Now())
	})
	return s
}

// Children returns the children that have a session. It costs less than Stats.
func (p *Pipeline) Children() (list []link.ChildStatus) {
	p.cfg.Ring.Stage(func(*buffer.Batch) { list = p.children.parent.Children(time.Now()) })
	return list
}

func (p *Pipeline) ruleAndWindowStats() Stats {
	s := Stats{Rules: p.rules.Stats(), Aggregates: []AggregateStats{}, Windows: p.windows.Len(), Hints: []string{}}
	for i, rule := range p.settings.Rules {
		missing := p.fields.missing(ruleFields(rule))
		switch {
		case !p.fields.anyRaw || p.fields.undefined(missing) != nil:
		case missing != nil:
			s.Hints = append(s.Hints, ruleSubject(rule)+": "+missingText(missing))
		case s.Rules[i].Matched == 0:
			s.Hints = append(s.Hints, ruleSubject(rule)+": no reading has met its 'match' yet")
		}
	}
	for i, stats := range p.windows.Stats() {
		spec := p.settings.Specs[i]
		a := AggregateStats{Fields: spec.Fields, Matched: stats.Matched, Unmerged: stats.Unmerged}
		if spec.Functions&aggregate.Increase != 0 {
			a.Increase = &stats.Increase
		}
		s.Aggregates = append(s.Aggregates, a)
		missing := p.fields.missing(spec.Fields)
		switch {
		case !p.fields.anyRaw && !p.fields.anySummary || p.fields.undefined(missing) != nil:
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
func (p *Pipeline) fieldProblems() []problem.Problem {
	var found []problem.Problem
	check := func(subject string, names []string) {
		if missing := p.fields.undefined(p.fields.missing(names)); missing != nil {
			found = append(found, problem.Problem{Subject: subject, Text: missingText(missing)})
		}
	}
	p.cfg.Ring.Stage(func(*buffer.Batch) {
		for _, rule := range p.settings.Rules {
			if p.fields.anyRaw {
				check(ruleSubject(rule), ruleFields(rule))
			}
		}
		for i, spec := range p.settings.Specs {
			if p.fields.anyRaw || p.fields.anySummary {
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

// ruleSubject avoids "rule rule 2" for an unnamed rule, whose default name is "rule 2".
func ruleSubject(rule policy.Rule) string { return "rule " + strings.TrimPrefix(rule.Name, "rule ") }

func aggregateSubject(index int) string { return fmt.Sprint("aggregate ", index+1) }
