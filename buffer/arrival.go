package buffer

import "time"

// arrival says when the readings of one commit began to arrive.
type arrival struct {
	first, end position
	at         time.Time
}

// arrivals remembers the arrival times of the last commits. A reader that is further
// behind does not need them, as it has enough readings to fill its packets.
type arrivals struct {
	list [64]arrival
	n    uint
}

func (a *arrivals) add(v arrival) {
	a.list[a.n%uint(len(a.list))] = v
	a.n++
}

// find returns the arrival that covers p. If that is no longer remembered, its time is
// zero.
func (a *arrivals) find(p position, h *head) arrival {
	forgotten := arrival{first: p, end: h.next}
	for i := range a.list {
		switch v := &a.list[i]; {
		case p >= v.first && p < v.end:
			return *v
		case v.first > p:
			forgotten.end = min(forgotten.end, v.first)
		}
	}
	return forgotten
}
