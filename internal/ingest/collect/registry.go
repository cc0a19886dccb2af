package collect

import (
	"container/list"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

// meterState says how far a meter is toward being established. That decides how readily it is
// evicted from a full registry.
type meterState uint8

const (
	// templatesOnly is a meter that has sent no data yet.
	templatesOnly meterState = iota
	// onProbation is a meter that has sent data, but not yet for probationTime.
	onProbation
	// established is a meter that is past its probation. It is evicted only after it has been
	// silent for abandonedAfter. A sender in either other state is called new.
	established
	numStates
)

const (
	probationTime  = time.Minute
	abandonedAfter = 30 * 24 * time.Hour

	// protected is an extra queue for the new senders that came first, in either state. Eviction
	// takes from the longest queue and this one is kept short, so a flood does not evict the
	// senders that were there before it.
	protected      = numStates
	protectionTime = time.Hour
	// floodThreshold is the number of new senders above which they may be a flood.
	floodThreshold = 1024
)

// entry is a meter's entry in the registry.
type entry struct {
	sender Sender
	state  meterState
	// queue is the eviction queue that it is in: its state, or protected.
	queue meterState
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

// queues holds one eviction queue for each state, and the protected one. In each, the entry
// that has been silent longest comes first.
type queues [protected + 1]list.List

func (q *queues) len() int { return q.countNew() + q[established].Len() }

func (q *queues) countNew() int {
	return q[templatesOnly].Len() + q[onProbation].Len() + q[protected].Len()
}

// victim returns the entry to evict next, other than keep, or nil. It takes from the longest
// queue of new senders, which is the one that a flood fills. A fixed order would not do,
// because a real meter has to pass through every state.
func (q *queues) victim(now uint32, keep *entry) *entry {
	order := [...]meterState{templatesOnly, onProbation, protected, established}
	slices.SortStableFunc(order[:3], func(a, b meterState) int { return q[b].Len() - q[a].Len() })
	for _, i := range order {
		for e := q[i].Front(); e != nil; e = e.Next() {
			p, _ := e.Value.(*entry)
			if p == keep {
				continue
			}
			if p.state < established || p.seen != 0 && int64(now)-int64(p.seen) > int64(abandonedAfter/time.Second) {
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
	entries   map[Sender]*entry
	all       queues
	byAddress map[netip.Addr]addressEntries
	used      buffer.Size
}

// addressEntries holds the entries of one address. Most addresses have only one, and in a
// flood their queues would take most of the memory, so those are made on demand.
type addressEntries struct {
	only *entry
	*queues
}

// at returns the queues of an address, or nil if it has no entry.
func (r *registry) at(addr netip.Addr) *queues {
	local := r.byAddress[addr]
	if p := local.only; p != nil {
		local = addressEntries{queues: new(queues)}
		p.inAddress = local.queues[p.queue].PushBack(p)
		r.byAddress[addr] = local
	}
	return local.queues
}

// add inserts an entry. A new sender goes into the protected queue if that has room.
func (r *registry) add(p *entry) {
	p.queue = p.state
	if p.state < established {
		queue := &r.all[protected]
		if e := queue.Front(); e != nil {
			if oldest, _ := e.Value.(*entry); timeBetween(p.seen, oldest.seen) > protectionTime {
				r.remove(oldest)
				oldest.queue = oldest.state
				r.insert(oldest)
			}
		}
		const typicalSize = 128
		if queue.Len() < min(r.limits.Meters, int(r.limits.MeterBytes/typicalSize))/8 {
			p.queue = protected
		}
	}
	r.insert(p)
}

// timeBetween returns the time between two Unix times.
func timeBetween(a, b uint32) time.Duration {
	return (time.Duration(int64(a)-int64(b)) * time.Second).Abs()
}

func (r *registry) insert(p *entry) {
	if local := r.at(p.sender.Addr.Addr()); local != nil {
		p.inAddress = local[p.queue].PushBack(p)
	} else {
		r.byAddress[p.sender.Addr.Addr()] = addressEntries{only: p}
	}
	p.inAll = r.all[p.queue].PushBack(p)
	r.entries[p.sender] = p
	r.used += p.size
}

func (r *registry) remove(p *entry) {
	r.all[p.queue].Remove(p.inAll)
	local := r.byAddress[p.sender.Addr.Addr()].queues
	if local != nil {
		local[p.queue].Remove(p.inAddress)
	}
	if local == nil || local.len() == 0 {
		delete(r.byAddress, p.sender.Addr.Addr())
	}
	delete(r.entries, p.sender)
	r.used -= p.size
}

// touch moves an entry to the end of its queues.
func (r *registry) touch(p *entry) {
	r.all[p.queue].MoveToBack(p.inAll)
	if local := r.byAddress[p.sender.Addr.Addr()].queues; local != nil {
		local[p.queue].MoveToBack(p.inAddress)
	}
}

// put adds or updates an entry, and calls evict for each entry that it removes to make room.
// It reports false if it cannot make enough room.
func (r *registry) put(next *entry, evict func(*entry)) bool {
	for {
		old := r.entries[next.sender]
		growth := next.size
		if old != nil {
			growth -= old.size
		}
		var full *queues
		switch local := r.at(next.sender.Addr.Addr()); {
		case old == nil && next.sender.Addr.IsValid() && local != nil && local.len() >= r.limits.MetersPerAddress:
			full = local
		case old == nil && len(r.entries) >= r.limits.Meters, growth > 0 && r.used+growth > r.limits.MeterBytes:
			// An address that keeps changing its port evicts its own entries.
			full = &r.all
			if local != nil && local.countNew() > max(1, r.all.countNew()/4) {
				full = local
			}
		default:
			if old != nil {
				r.remove(old)
				next.firstData = old.firstData
			}
			r.add(next)
			return true
		}
		victim := full.victim(next.seen, old)
		if victim == nil {
			return false
		}
		r.remove(victim)
		evict(victim)
	}
}
