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

// naming is the part of a config that depends on the node's name, which may come
// from the buffer: every ID that is not configured is a hash of it.
type naming struct {
	// self is the meter that the node's own sensors and location go under.
	self   reading.MeterID
	rules  []collect.Rule
	labels []meters.Label
	places []place
	intake ingest.Settings
}

type place struct {
	meter reading.MeterID
	gpsd.Config
}

func nameAll(node string, cfg *config.Config) naming {
	n := naming{self: cmp.Or(cfg.Node.ID, collect.HashID(node, "self")), rules: slices.Clone(cfg.Meters)}
	n.labels = append(n.labels, meters.Label{ID: n.self, Name: cfg.Node.Name})
	if cfg.Location != nil {
		n.places = append(n.places, place{n.self, *cfg.Location})
	}
	for _, m := range cfg.Named {
		id := m.ID
		if m.Rule >= 0 && id == 0 {
			rule := &n.rules[m.Rule]
			rule.ID = collect.ShortenID(collect.HashID(node, rule.Match.Sender.String()), rule.Stamp)
			id = rule.ID
		}
		if n.labels = append(n.labels, meters.Label{ID: id, Name: m.Name}); m.Location != nil {
			n.places = append(n.places, place{id, *m.Location})
		}
	}
	n.intake = ingest.Settings{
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
			spec.Groups, n.labels = append(spec.Groups, g.Group), append(n.labels, meters.Label{ID: g.ID, Name: g.Name})
		}
		n.intake.Specs = append(n.intake.Specs, spec)
	}
	return n
}
