package collect

import (
	"container/list"
	"net/netip"
	"slices"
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

	// sheltered is the queue of the first unproven senders to come, whatever their
	// standing. It is kept short, so a flood passes by those that were there before.
	sheltered   = standings
	shelterTime = time.Hour
	// crowd is more unproven senders than come at once in ordinary times.
	crowd = 1024
)

// place is a meter's entry in the registry.
type place struct {
	sender   Sender
	standing standing
	// queue is its standing, or sheltered.
	queue standing
	size  buffer.Size
	// seen is when the meter was last stored, in Unix seconds, or 0 if unknown.
	seen uint32
	// firstData is when its probation began, or zero.
	firstData time.Time
	// unwritten is its record, if that is not in the buffer.
	unwritten []byte
	// inAll and inAddress are its elements in the two queues that it is in.
	inAll, inAddress *list.Element
}

// queues holds places by standing, the longest silent first.
type queues [sheltered + 1]list.List

func (q *queues) len() int { return q.unproven() + q[established].Len() }

func (q *queues) unproven() int { return q[stranger].Len() + q[onProbation].Len() + q[sheltered].Len() }

// victim returns the place that is given up first, other than keep, or nil. It
// takes from the longest queue, which is the one that a flood is in: a new meter
// has to get through them all.
func (q *queues) victim(now uint32, keep *place) *place {
	order := [...]standing{stranger, onProbation, sheltered, established}
	slices.SortStableFunc(order[:3], func(a, b standing) int { return q[b].Len() - q[a].Len() })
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
	byAddress map[netip.Addr]neighbours
	used      buffer.Size
}

// neighbours is the places at one address. Most have only one, and in a flood the
// queues would be the largest part of it, so they are made when first needed.
type neighbours struct {
	only *place
	*queues
}

// at returns the queues of an address, or nil if it has no place.
func (r *registry) at(addr netip.Addr) *queues {
	local := r.byAddress[addr]
	if p := local.only; p != nil {
		local = neighbours{queues: new(queues)}
		p.inAddress, r.byAddress[addr] = local.queues[p.queue].PushBack(p), local
	}
	return local.queues
}

// enter adds a place, in the shelter if there is room.
func (r *registry) enter(p *place) {
	if p.queue = p.standing; p.standing < established {
		shelter := &r.all[sheltered]
		if e := shelter.Front(); e != nil {
			if oldest, _ := e.Value.(*place); apart(p.seen, oldest.seen) > shelterTime {
				r.remove(oldest)
				oldest.queue = oldest.standing
				r.insert(oldest)
			}
		}
		const typicalSize = 128
		if shelter.Len() < min(r.limits.Meters, int(r.limits.MeterBytes/typicalSize))/8 {
			p.queue = sheltered
		}
	}
	r.insert(p)
}

// apart returns the time between two Unix times.
func apart(a, b uint32) time.Duration { return (time.Duration(int64(a)-int64(b)) * time.Second).Abs() }

func (r *registry) insert(p *place) {
	if local := r.at(p.sender.Addr.Addr()); local != nil {
		p.inAddress = local[p.queue].PushBack(p)
	} else {
		r.byAddress[p.sender.Addr.Addr()] = neighbours{only: p}
	}
	p.inAll = r.all[p.queue].PushBack(p)
	r.places[p.sender] = p
	r.used += p.size
}

func (r *registry) remove(p *place) {
	r.all[p.queue].Remove(p.inAll)
	local := r.byAddress[p.sender.Addr.Addr()].queues
	if local != nil {
		local[p.queue].Remove(p.inAddress)
	}
	if local == nil || local.len() == 0 {
		delete(r.byAddress, p.sender.Addr.Addr())
	}
	delete(r.places, p.sender)
	r.used -= p.size
}

// touch moves a place to the end of its queues.
func (r *registry) touch(p *place) {
	r.all[p.queue].MoveToBack(p.inAll)
	if local := r.byAddress[p.sender.Addr.Addr()].queues; local != nil {
		local[p.queue].MoveToBack(p.inAddress)
	}
}

// put records a meter with the given standing and size, and calls evict for each
// that has to make room. It reports false if no more can.
func (r *registry) put(next *place, evict func(*place)) bool {
	for {
		old := r.places[next.sender]
		growth := next.size
		if old != nil {
			growth -= old.size
		}
		var crowded *queues
		switch local := r.at(next.sender.Addr.Addr()); {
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
				next.firstData = old.firstData
			}
			r.enter(next)
			return true
		}
		victim := crowded.victim(next.seen, old)
		if victim == nil {
			return false
		}
		r.remove(victim)
		evict(victim)
	}
}
