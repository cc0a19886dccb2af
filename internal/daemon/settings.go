package daemon

import (
	"cmp"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/local/gpsd"
	"github.com/tinyipfix/concentrator/reading"
)

// resolved holds the settings that depend on the node's name: every ID that is not configured is
// a hash of it. Package config cannot work them out, as the name may come from the buffer.
type resolved struct {
	// self is the meter ID of the node's own sensors and location.
	self      reading.MeterID
	rules     []collect.Rule
	labels    []meters.Label
	locations []meterLocation
	ingest    ingest.Settings
}

// meterLocation says where the location of a meter comes from.
type meterLocation struct {
	meter reading.MeterID
	gpsd.Config
}

func resolve(node string, cfg *config.Config) resolved {
	n := resolved{self: cmp.Or(cfg.Node.ID, collect.HashID(node, "self")), rules: slices.Clone(cfg.Meters)}
	n.labels = append(n.labels, meters.Label{ID: n.self, Name: cfg.Node.Name})
	if cfg.Location != nil {
		n.locations = append(n.locations, meterLocation{n.self, *cfg.Location})
	}
	for _, m := range cfg.Named {
		id := m.ID
		if m.Rule >= 0 && id == 0 {
			rule := &n.rules[m.Rule]
			rule.ID = collect.ShortenID(collect.HashID(node, rule.Match.Sender.String()), rule.Stamp)
			id = rule.ID
		}
		n.labels = append(n.labels, meters.Label{ID: id, Name: m.Name})
		if m.Location != nil {
			n.locations = append(n.locations, meterLocation{id, *m.Location})
		}
	}
	n.ingest = ingest.Settings{
		Node: node, Enterprise: cfg.Node.Enterprise, Catalogue: cfg.Catalogue, CommitInterval: cfg.Buffer.CommitInterval,
		Announce: cfg.Node.Announce, Rules: cfg.Rules, MaxWindows: cfg.Limits.Windows,
	}
	for _, a := range cfg.Aggregates {
		spec := a.Spec
		if a.Local {
			spec.Location = time.Local
		}
		for _, g := range a.NamedGroups {
			g.ID = cmp.Or(g.ID, collect.HashID(node, "group:"+g.Name))
			spec.Groups = append(spec.Groups, g.Group)
			n.labels = append(n.labels, meters.Label{ID: g.ID, Name: g.Name})
		}
		n.ingest.Specs = append(n.ingest.Specs, spec)
	}
	return n
}
