package daemon

import (
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/admin"
	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/internal/drop"
	"github.com/tinyipfix/concentrator/internal/sensor"
	"github.com/tinyipfix/concentrator/internal/version"
)

// recentFault is how long refused or unreadable input counts as a problem.
const recentFault = 5 * time.Minute

// Status returns the node's figures.
func (n *Node) Status() admin.Status {
	current := n.setup.Load()
	counts, failure := n.intake.Committed()
	ring := n.ring.Stats()
	s := admin.Status{
		Node: n.name, Version: version.String(), Uptime: int64(time.Since(n.started).Seconds()),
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
		stats := n.collector.Stats()
		s.Meters, s.Held, s.Sequence = stats.Meters, stats.Held, n.loss()
		n.noteEvictions()
		for _, u := range current.upstreams {
			if !u.evictedAt.IsZero() && time.Since(u.evictedAt) < admin.RecentEviction {
				s.Evicting = append(s.Evicting, u.settings.Name)
			}
		}
		s.Silent = n.watch.activity.CountSilent(time.Now())
		s.Children = n.children.parent.Children(time.Now())
	})
	s.Dropped = n.drops.Counts()
	addDrops := func(reason drop.Reason, count uint64) {
		if count > 0 {
			s.Dropped[reason] += count
		}
	}
	addDrops(drop.Overwritten, ring.Overwritten)
	addDrops(drop.Damaged, ring.Lost)
	addDrops(drop.TooLarge, current.past.tooLarge)
	addDrops(drop.Expired, current.past.expired)
	for _, u := range current.upstreams {
		status := u.Status()
		s.Upstreams = append(s.Upstreams, status)
		addDrops(drop.TooLarge, status.TooLarge)
		addDrops(drop.Expired, status.Expired)
	}
	for _, m := range current.measuring.sensors {
		s.Sensors = append(s.Sensors, m.Status())
	}
	if current.cfg.Location != nil {
		s.Location = new(current.measuring.trackers[0].Status())
	}
	s.Removed = []admin.Removed{}
	cursors, _ := strays(n.ring, current.cfg)
	for _, c := range cursors {
		if stats := c.Stats(); stats.Backlog+stats.Evicted > 0 {
			s.Removed = append(s.Removed, admin.Removed{Name: c.Name(), Backlog: stats.Backlog, Evicted: stats.Evicted})
		}
	}
	if current.refused != nil {
		s.ReloadError = current.refused.Error()
	}
	if current.page != nil {
		s.Page = current.page.server.URL()
	}
	s.Problems = append(s.FindProblems(), n.drops.Recent(recentFault)...)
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

// pastDrops is what the upstreams that reloads have replaced had dropped.
type pastDrops struct{ tooLarge, expired uint64 }

func (p pastDrops) with(before, now []*upstream) pastDrops {
	for _, u := range before {
		if !slices.Contains(now, u) {
			status := u.Status()
			p.tooLarge, p.expired = p.tooLarge+status.TooLarge, p.expired+status.Expired
		}
	}
	return p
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
func (n *Node) alive() { n.ring.Stage(func(*buffer.Batch) {}) }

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
