package daemon

import (
	"slices"

	"github.com/tinyipfix/concentrator/internal/util/drop"
)

// dropCounts adds to the ledger's counts those that the ring and the upstreams keep.
func (n *Node) dropCounts() map[drop.Reason]uint64 {
	current, ring, counts := n.setup.Load(), n.ring.Stats(), n.drops.Counts()
	add := func(reason drop.Reason, count uint64) {
		if count > 0 {
			counts[reason] += count
		}
	}
	add(drop.Overwritten, ring.Overwritten)
	add(drop.Damaged, ring.Lost)
	add(drop.TooLarge, current.past.tooLarge)
	add(drop.Expired, current.past.expired)
	for _, u := range current.upstreams {
		status := u.Status()
		add(drop.TooLarge, status.TooLarge)
		add(drop.Expired, status.Expired)
	}
	return counts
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
