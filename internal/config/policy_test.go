package config

import (
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

func TestRulesAndHoursAreRead(t *testing.T) {
	c, err := Parse("c.yaml", []byte(twoLines+`
rules: [{match: {meters: [7, lab-*]}, range: {temperature: {min: -40}}, deadband: {9/1: 0.2}, max_rate: 10/5m}]
upstreams: [{url: stdout, hours: [22:00-06:30, 9-24]}]`))
	if err != nil {
		t.Fatal(err)
	}
	want := []policy.Rule{{
		Name: "rule 1", Match: policy.Match{Meters: policy.Meters{IDs: []reading.MeterID{7}, Names: []string{"lab-*"}}},
		Ranges: []policy.Range{{Field: "temperature", Min: -40, Max: math.Inf(1)}}, Deadband: []policy.Band{{Field: "9/1", Change: 0.2}},
		Heartbeat: 15 * time.Minute, RateCap: policy.RateCap{Count: 10, Per: 5 * time.Minute},
	}}
	hours := []forward.Span{{From: 22 * time.Hour, To: 390 * time.Minute}, {From: 9 * time.Hour}}
	if !reflect.DeepEqual(c.Rules, want) || !reflect.DeepEqual(c.Upstreams[0].Hours, hours) {
		t.Errorf("got %+v, %v", c.Rules, c.Upstreams[0].Hours)
	}
}

func TestPolicyProblems(t *testing.T) {
	const window = "aggregate: [{window: 5m, fields: [temperature], "
	for text, want := range map[string]string{
		"rules: [{name: a}]": "this rule does nothing",
		"rules: [{name: a, drop: true}, {name: a, drop: true}]":              "rules[1].name: another rule has this name",
		"rules: [{range: {temprature: [0, 1]}}]":                             `did you mean "temperature"?`,
		"rules: [{range: {temperature: [5, 1]}}]":                            "swap them",
		"rules: [{range: {temperature: 5}}]":                                 "as in [-40, 125]",
		"rules: [{deadband: 0.2}]":                                           "as in {temperature: 0.2}",
		"rules: [{deadband: {temperature: -1}}]":                             "cannot be negative",
		"rules: [{drop: true, heartbeat: 1m}]":                               "belongs with a deadband",
		"rules: [{max_rate: 60}]":                                            "such as 60/min",
		"rules: [{drop_fields: [templateId]}]":                               "keep it",
		"rules: [{drop: true, match: {above: 1}}]":                           "match.field: this is required",
		"rules: [{drop: true, match: {meters: []}}]":                         "selects nothing",
		"rules: [{drop: true, match: {field: 9/1, above: 2, below: 1}}]":     "use two rules",
		"aggregate: [{fields: [temperature]}]":                               "window: this is required",
		"aggregate: [{window: 5m}]":                                          "fields: this is required",
		"aggregate: [{window: 1500ms, fields: [light]}]":                     "whole number of seconds",
		"aggregate: [{window: 5m, fields: [light, light]}]":                  "listed twice",
		"aggregate: [{window: 5m, fields: [light_2, light]}]":                "list light before it",
		"aggregate: [{window: 5m, fields: [9/1,9/2,9/3,9/4,9/5,9/6]}]":       "at most 5 fields",
		window + "functions: [median]}]":                                     "functions[0]",
		window + "wraps_at: 1000}]":                                          "belongs with the function increase",
		window + "by: group}]":                                               "there are no groups",
		"groups: [{name: all, meters: [1]}]":                                 "this name is taken",
		"groups: [{name: a, id: 5, meters: 1}, {name: b, id: 5, meters: 2}]": "another group has this ID",
		"upstreams: [{url: stdout, hours: night}]":                           "such as 22:00-06:00",
		"upstreams: [{url: stdout, hours: 8-25}]":                            "such as 22:00-06:00",
		"upstreams: [{url: stdout, readings: some}]":                         "summaries",
		"meters: [{name: boiler}]":                                           "one address, identity or id",
		"meters: [{id: 7, split: true}]":                                     "only names that ID",
		"meters: [{id: 7, name: a}, {address: 10.0.0.1, id: 7}]":             "has this ID",
		"meters: [{address: 10.0.0.1, id_field: node_id, name: a}]":          "have their own IDs",
	} {
		if _, err := Parse("c.yaml", []byte(twoLines+text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
