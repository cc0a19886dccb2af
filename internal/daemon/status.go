package daemon

import (
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/admin"
	"github.com/tinyipfix/concentrator/internal/drop"
	"github.com/tinyipfix/concentrator/internal/sensor"
	"github.com/tinyipfix/concentrator/internal/version"
)

// Status returns the node's figures.
func (n *Node) Status() admin.Status {
	counts, failure := n.intake.Committed()
	ring := n.ring.Stats()
	s := admin.Status{
		Node: n.name, Version: version.String(), Uptime: int64(time.Since(n.started).Seconds()),
		Clock: n.clock.Read().Quality.String(), Accepted: counts.Accepted, Own: counts.Own,
		Buffer:    admin.Buffer{Path: n.cfg.Buffer.Path, Size: ring.FileSize, MaxSize: ring.MaxSize, Commits: ring.Commits},
		Listeners: []admin.Listener{}, Upstreams: []forward.Status{}, Sensors: []sensor.Status{},
	}
	if failure != nil {
		s.Buffer.Error = failure.Error()
	}
	for _, l := range n.listeners {
		s.Listeners = append(s.Listeners, l.status())
	}
	n.ring.Stage(func(*buffer.Batch) {
		stats := n.collector.Stats()
		s.Meters, s.Held, s.Sequence = stats.Meters, stats.Held, stats.Loss
		s.Children = n.children.parent.Children(time.Now())
	})
	s.Dropped = n.drops.Counts()
	addDrops := func(reason drop.Reason, count uint64) {
		if count > 0 {
			s.Dropped[reason] += count
		}
	}
	addDrops(drop.Overwritten, ring.Overwritten)
	for _, u := range n.upstreams {
		status := u.Status()
		s.Upstreams = append(s.Upstreams, status)
		addDrops(drop.TooLarge, status.TooLarge)
	}
	for _, m := range n.sensors {
		s.Sensors = append(s.Sensors, m.Status())
	}
	return s
}
