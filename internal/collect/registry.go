package collect

import (
	"container/list"
	"net/netip"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

// standing says how readily a meter gives up its place in a full table.
type standing uint8

const (
	// stranger has sent only templates.
	stranger standing = iota
	// onProbation has sent data, but not yet for probationTime.
	onProbation
	// established keeps its place unless it falls silent for abandonedAfter.
	established
	standings
)

const (
	probationTime  = time.Minute
	abandonedAfter = 30 * 24 * time.Hour
)

// place is a meter's entry in the registry.
type place struct {
	sender   Sender
	standing standing
	size     buffer.Size
	// seen is when the meter was last stored, in Unix seconds, or 0 if unknown.
	seen uint32
	// inAll and inAddress are its elements in the two queues that it is in.
	inAll, inAddress *list.Element
}

// queues holds places by standing, the longest silent first.
type queues [standings]list.List

func (q *queues) len() int { return q[stranger].Len() + q[onProbation].Len() + q[established].Len() }

func (q *queues) unproven() int { return q[stranger].Len() + q[onProbation].Len() }

// victim returns the place that is given up first, other than keep, or nil. It
// takes from the longer queue, which is the one that a flood is in: a new meter
// has to get through both.
func (q *queues) victim(now uint32, keep *place) *place {
	order := [...]standing{stranger, onProbation, established}
	if q[onProbation].Len() > q[stranger].Len() {
		order[0], order[1] = onProbation, stranger
	}
	for _, i := range order {
		for e := q[i].Front(); e != nil; e = e.Next() {
			p, _ := e.Value.(*place)
			if p == keep {
				continue
			}
			if p.standing < established || p.seen != 0 && int64(now)-int64(p.seen) > int64(abandonedAfter/time.Second) {
				return p
			}
			break
		}
	}
	return nil
}

// registry bounds the stored meters, so that a flood of senders cannot lock real
// ones out.
type registry struct {
	limits    Limits
	places    map[Sender]*place
	all       queues
	byAddress map[netip.Addr]*queues
	used      buffer.Size
}

func (r *registry) insert(p *place) {
	local := r.byAddress[p.sender.Addr.Addr()]
	if local == nil {
		local = new(queues)
		r.byAddress[p.sender.Addr.Addr()] = local
	}
	p.inAll, p.inAddress = r.all[p.standing].PushBack(p), local[p.standing].PushBack(p)
	r.places[p.sender] = p
	r.used += p.size
}

func (r *registry) remove(p *place) {
	local := r.byAddress[p.sender.Addr.Addr()]
	r.all[p.standing].Remove(p.inAll)
	if local[p.standing].Remove(p.inAddress); local.len() == 0 {
		delete(r.byAddress, p.sender.Addr.Addr())
	}
	delete(r.places, p.sender)
	r.used -= p.size
}

// touch moves a place to the end of its queues.
func (r *registry) touch(p *place) {
	r.all[p.standing].MoveToBack(p.inAll)
	r.byAddress[p.sender.Addr.Addr()][p.standing].MoveToBack(p.inAddress)
}

// put records a meter with the given standing and size, and calls evict for each
// that has to make room. It reports false if no more can.
func (r *registry) put(next place, evict func(Sender)) bool {
	for {
		old := r.places[next.sender]
		growth := next.size
		if old != nil {
			growth -= old.size
		}
		var crowded *queues
		switch local := r.byAddress[next.sender.Addr.Addr()]; {
		case old == nil && next.sender.Addr.IsValid() && local != nil && local.len() >= r.limits.MetersPerAddress:
			crowded = local
		case old == nil && len(r.places) >= r.limits.Meters, growth > 0 && r.used+growth > r.limits.MeterBytes:
			// An address that keeps changing its port makes room from its own.
			if crowded = &r.all; local != nil && local.unproven() > max(1, r.all.unproven()/4) {
				crowded = local
			}
		default:
			if old != nil {
				r.remove(old)
			}
			r.insert(&next)
			return true
		}
		victim := crowded.victim(next.seen, old)
		if victim == nil {
			return false
		}
		r.remove(victim)
		evict(victim.sender)
	}
}
