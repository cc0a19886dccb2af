package daemon

import (
	"slices"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/util/problem"
)

// timeZoneProblems reports an error in finding the time zone, if the config depends on local time.
func (n *Node) timeZoneProblems() []problem.Problem {
	if n.env.ZoneError == nil || !usesLocalTime(n.setup.Load().cfg) {
		return nil
	}
	return []problem.Problem{{Subject: "time zone", Text: n.env.ZoneError.Error() + ", and restart the node"}}
}

func usesLocalTime(cfg *config.Config) bool {
	return slices.ContainsFunc(cfg.Upstreams, func(u config.Upstream) bool { return len(u.Hours) > 0 }) ||
		slices.ContainsFunc(cfg.Aggregates, func(a config.Aggregate) bool { return a.Local })
}
