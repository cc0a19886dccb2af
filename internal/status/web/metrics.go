//go:build !lite

package web

import (
	"maps"
	"slices"

	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/listen"
	"github.com/tinyipfix/concentrator/internal/local/sensor"
	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/policy"
)

func one[N ~int | ~int64 | ~uint64](value N) sample { return sample{value: float64(value)} }

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}

// metric describes a value that each upstream, listener, rule or sensor has.
type metric[T any] struct {
	name  string
	kind  kind
	help  string
	value func(T) float64
}

func each[T any](e *exposition, parts []T, labels func(T) string, metrics []metric[T]) {
	for _, m := range metrics {
		var samples []sample
		for _, part := range parts {
			samples = append(samples, sample{labels(part), m.value(part)})
		}
		e.family(m.name, m.kind, m.help, samples...)
	}
}

// render returns the text of /metrics. Every label comes from the config or from a fixed list,
// never from the wire, so senders cannot create series.
func (c *counters) render(s status.Status) []byte {
	e := &exposition{before: *c, after: counters{}}
	e.node(s)
	e.readings(s)
	e.upstreams(s)
	e.inputs(s)
	*c = e.after
	return e.text
}

func (e *exposition) node(s status.Status) {
	e.family("info", gauge, "The node's name and version.", sample{label("node", s.Node) + "," + label("version", s.Version), 1})
	e.family("uptime_seconds", gauge, "Time since the node started.", one(s.Uptime))
	e.family("healthy", gauge, "Whether /healthz answers 200.", sample{value: flag(!s.Failing)})
	e.family("problems", gauge, "Problems that the status lists.", one(len(s.Problems)))
	e.family("clock_set", gauge, "Whether the node knows the time.", sample{value: flag(s.Clock != "unset")})
	e.family("config_last_reload_successful", gauge, "Whether the last reload, if any, succeeded.",
		sample{value: flag(s.ReloadError == "")})
	e.family("buffer_size_bytes", gauge, "Size of the buffer's file, which does not shrink.", one(s.Buffer.Size))
	e.family("buffer_max_size_bytes", gauge, "Limit on the size of the buffer's file.", one(s.Buffer.MaxSize))
	e.family("buffer_writable", gauge, "Whether the last commit succeeded.", sample{value: flag(s.Buffer.Error == "")})
	e.family("buffer_commits_total", maxCounter, "Transactions written to the buffer.", one(s.Buffer.Commits))
	e.family("buffer_repairs_total", maxCounter, "Times that a damaged buffer was rebuilt.", one(s.Buffer.Repairs))
}

func (e *exposition) readings(s status.Status) {
	e.family("readings_accepted_total", maxCounter, "Readings from meters and children that were committed.", one(s.Accepted))
	e.family("readings_own_total", maxCounter, "Readings from the node's own sensors that were committed.", one(s.Own))
	var dropped []sample
	for _, reason := range slices.Sorted(maps.Keys(s.Dropped)) {
		dropped = append(dropped, sample{label("reason", string(reason)), float64(s.Dropped[reason])})
	}
	e.family("dropped_total", maxCounter, "Readings, or messages of unknown content, that were not kept.", dropped...)
	// The series for a reason appears only with its first drop, which Prometheus's increase() then
	// misses. This total exists from the start.
	e.family("faults_total", maxCounter, "Drops that no rule or setting asked for.", one(status.Faults(s.Dropped)))
	e.family("sequence_missing_total", maxCounter, "Sequence numbers of meters that never came.", one(s.Sequence.Missing))
	e.family("sequence_reordered_total", maxCounter, "Messages that came after a later one.", one(s.Sequence.Reordered))
	e.family("sequence_reboots_total", maxCounter, "Times that a meter started counting again.", one(s.Sequence.Reboots))
	e.family("meters", gauge, "Senders that the node has templates for.", one(s.Meters))
	e.family("meters_silent", gauge, "Meters that were heard since the start and are overdue.", one(s.Silent))
	e.family("meter_conflicts", gauge, "Meter IDs that are claimed twice.", one(len(s.Conflicts)))
	e.family("held_messages", gauge, "Messages that wait for a template.", one(s.Held))
	e.family("children", gauge, "Child concentrators that have a session.", one(len(s.Children)))
	e.family("summaries_total", maxCounter, "Summaries that windows gave.", one(s.Summaries.Made))
	e.family("open_windows", gauge, "Windows that are being summed up.", one(s.Summaries.Open))
}

func (e *exposition) upstreams(s status.Status) {
	type up = forward.Status
	each(e, s.Upstreams, func(u up) string { return label("upstream", u.Name) }, []metric[up]{
		{"upstream_up", gauge, "Whether the upstream can be reached.", func(u up) float64 { return flag(u.State == forward.Up) }},
		{"upstream_resting", gauge, "Whether the upstream is outside its hours.", func(u up) float64 { return flag(u.Resting) }},
		{"upstream_backlog_readings", gauge, "Readings that wait in the buffer.", func(u up) float64 { return float64(u.Backlog) }},
		{"upstream_backlog_age_seconds", gauge, "Age of the oldest reading that waits.", func(u up) float64 { return u.BacklogAge }},
		{"upstream_round_trip_seconds", gauge, "Round trip time of acknowledged delivery.", func(u up) float64 { return u.RoundTrip }},
		{"upstream_delivered_total", maxCounter, "Readings delivered.", func(u up) float64 { return float64(u.Delivered) }},
		{"upstream_evicted_total", maxCounter, "Readings lost from the buffer before delivery.",
			func(u up) float64 { return float64(u.Evicted) }},
		{"upstream_packets_total", resetCounter, "Packets sent.", func(u up) float64 { return float64(u.Packets) }},
		{"upstream_sent_bytes_total", resetCounter, "Bytes sent.", func(u up) float64 { return float64(u.Bytes) }},
		{"upstream_resends_total", resetCounter, "Resends of acknowledged delivery.", func(u up) float64 { return float64(u.Resends) }},
	})
	var removedBacklog uint64
	for _, u := range s.Removed {
		removedBacklog += u.Backlog
	}
	e.family("removed_backlog_readings", gauge, "Readings that wait for upstreams no longer in the config.", one(removedBacklog))
}

func (e *exposition) inputs(s status.Status) {
	type listener = listen.Status
	each(e, s.Listeners, func(l listener) string { return label("listener", l.URL) }, []metric[listener]{
		{"listener_messages_total", resetCounter, "Messages read, good or bad.", func(l listener) float64 { return float64(l.Messages) }},
		{"listener_sessions", gauge, "Open sessions.", func(l listener) float64 { return float64(l.Sessions) }},
	})
	type rule = policy.RuleStats
	each(e, s.Rules, func(r rule) string { return label("rule", r.Name) }, []metric[rule]{
		{"rule_matched_total", resetCounter, "Readings that the rule matched.", func(r rule) float64 { return float64(r.Matched) }},
		{"rule_dropped_total", resetCounter, "Readings that the rule dropped.", func(r rule) float64 { return float64(r.Dropped) }},
	})
	type source = sensor.Status
	each(e, s.Sensors, func(m source) string { return label("sensor", m.Element) }, []metric[source]{
		{"sensor_readings_total", resetCounter, "Measurements that succeeded.", func(m source) float64 { return float64(m.Readings) }},
		{"sensor_failures_total", resetCounter, "Measurements that failed.", func(m source) float64 { return float64(m.Failures) }},
	})
}
