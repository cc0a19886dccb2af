package daemon

import (
	"slices"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/util/problem"
)

// watchTimeZone makes an error in finding the time zone a problem for as long as
// the config depends on local time.
func (n *Node) watchTimeZone(zoneErr error) {
	if zoneErr == nil {
		return
	}
	n.log.Warn().Err(zoneErr).Msg("the time zone may be wrong")
	n.problems.Watch(func() []problem.Problem {
		if !usesLocalTime(n.setup.Load().cfg) {
			return nil
		}
		return []problem.Problem{{Subject: "time zone", Text: zoneErr.Error() + ", and restart the node"}}
	})
}

func usesLocalTime(cfg *config.Config) bool {
	return slices.ContainsFunc(cfg.Upstreams, func(u config.Upstream) bool { return len(u.Hours) > 0 }) ||
		slices.ContainsFunc(cfg.Aggregates, func(a config.Aggregate) bool { return a.Local })
}
