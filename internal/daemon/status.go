package daemon

import (
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/local/sensor"
	"github.com/tinyipfix/concentrator/internal/status/admin"
	"github.com/tinyipfix/concentrator/internal/util/version"
)

// Status returns the node's figures.
func (n *Node) Status() admin.Status {
	current := n.setup.Load()
	counts, failure := n.intake.Committed()
	ring := n.ring.Stats()
	s := admin.Status{
		Node: n.name, Version: version.String(), Uptime: int64(time.Since(n.started).Seconds()),
		TimeZone: time.Local.String(), BadTimes: counts.BadTimes, LogDropped: n.env.LogDropped().Lines,
		Clock: n.clock.Read().Quality.String(), Accepted: counts.Accepted, Own: counts.Own,
		Summaries: admin.Summaries{Readings: counts.Summarised, Made: counts.Summaries}, Conflicts: n.directory.Conflicts(n.clock.Now().Unix),
		Buffer:    admin.Buffer{Path: current.cfg.Buffer.Path, InRAM: current.cfg.Buffer.InRAM, Repairs: ring.Repairs, Size: ring.FileSize, MaxSize: ring.MaxSize, Commits: ring.Commits},
		Listeners: []admin.Listener{}, Upstreams: []forward.Status{}, Sensors: []sensor.Status{},
	}
	if failure != nil {
		s.Buffer.Error = failure.Error()
	}
	for _, l := range current.listeners {
		s.Listeners = append(s.Listeners, l.status())
	}
	n.ring.Stage(func(b *buffer.Batch) {
		policy := n.intake.Stats(b)
		s.Rules, s.Summaries.Open = policy.Rules, policy.Windows
		s.Aggregates, s.Hints = policy.Aggregates, policy.Hints
		stats := n.collector.Stats()
		s.Meters, s.Held, s.Sequence = stats.Meters, stats.Held, n.loss()
		s.Silent = n.watch.activity.CountSilent(time.Now())
		s.Children = n.children.parent.Children(time.Now())
	})
	for _, u := range current.upstreams {
		s.Upstreams = append(s.Upstreams, u.Status())
	}
	s.Dropped = n.dropCounts()
	for _, m := range current.measuring.sensors {
		s.Sensors = append(s.Sensors, m.Status())
	}
	if current.cfg.Location != nil {
		s.Location = new(current.measuring.trackers[0].Status())
	}
	s.Removed = n.removedUpstreams()
	if current.refused != nil {
		s.ReloadError = current.refused.Error()
	}
	if current.page != nil {
		s.Page = current.page.server.URL()
	}
	s.Problems, s.Failing = n.problemLines(), len(n.bufferProblems()) > 0
	return s
}

// Backlogs returns each upstream's backlog, at far less cost than Status.
func (n *Node) Backlogs() map[string]uint64 {
	backlogs := map[string]uint64{}
	for _, u := range n.setup.Load().upstreams {
		backlogs[u.settings.Name] = u.Status().Backlog
	}
	return backlogs
}

// loss is called inside Stage.
func (n *Node) loss() collect.Loss {
	now, past := n.collector.Stats().Loss, n.pastLoss
	return collect.Loss{
		Missing: past.Missing + now.Missing, Reordered: past.Reordered + now.Reordered,
		Reboots: past.Reboots + now.Reboots, Unknown: past.Unknown + now.Unknown,
	}
}

// alive returns unless the node is stuck with the lock that every reading needs.
func (n *Node) alive() { n.current().ring.Stage(func(*buffer.Batch) {}) }

// health is what the node's own health sensor reports.
func (n *Node) health() sensor.Health {
	s := n.Status()
	h := sensor.Health{Accepted: s.Accepted}
	for reason, count := range s.Dropped {
		if reason.Loss() {
			h.Dropped += count
		}
	}
	for _, u := range s.Upstreams {
		h.Backlog, h.Evicted = max(h.Backlog, u.Backlog), h.Evicted+u.Evicted
	}
	return h
}
