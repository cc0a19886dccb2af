package location

import (
	"slices"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/reading"
)

const (
	// maxOpen is how many incomplete locations are kept for a meter. Two are needed,
	// because a resent location can arrive between the parts of one from the backlog.
	maxOpen = 2
	// A LatestCache has room for partsPerMeter parts for each meter, plus spareParts.
	partsPerMeter = 4
	spareParts    = 1024
	maxLayouts    = 64
)

// LatestCache caches each meter's latest location. When it is full, it evicts the meters
// that were heard from least recently. It is safe for concurrent use.
type LatestCache struct {
	own      reading.Enterprise
	maxParts int

	mu     sync.Mutex
	meters *simplelru.LRU[reading.MeterID, *meterEntry]
	parts  int
	// layouts holds one copy of each layout, which all meters share to save memory.
	layouts map[string]*reading.Layout
}

// meterEntry is a meter's latest complete location, and its incomplete ones.
type meterEntry struct {
	latest Assembly
	open   []Assembly
}

// size returns the number of parts, including those that have yet to arrive.
func (m *meterEntry) size() int {
	n := m.latest.Total
	for _, a := range m.open {
		n += a.Total
	}
	return n
}

// NewLatestCache returns an empty cache for at most limit meters.
func NewLatestCache(own reading.Enterprise, limit int) *LatestCache {
	limit = max(limit, 1)
	b := &LatestCache{own: own, maxParts: limit*partsPerMeter + spareParts, layouts: map[string]*reading.Layout{}}
	evicted := func(_ reading.MeterID, m *meterEntry) { b.parts -= m.size() }
	b.meters, _ = simplelru.NewLRU(limit, evicted) // The limit is positive.
	return b
}

// Observe stores a reading if it is a location record. If the record completes a
// location, Observe returns it. The location completed last counts as the latest,
// whatever its time, because clocks can be wrong.
func (b *LatestCache) Observe(r reading.Reading) (Place, bool) {
	if !IsRecord(r.Layout, b.own) || len(r.Value) != r.Layout.Size() {
		return Place{}, false
	}
	number, total := PartNumber(r, b.own)
	if number < 1 || number > total || total > maxParts {
		return Place{}, false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	m, known := b.meters.Get(r.Meter)
	if !known {
		m = &meterEntry{}
		b.meters.Add(r.Meter, m)
	}
	b.parts -= m.size()
	r.Layout = b.intern(r.Layout)
	a := m.add(r, number, total)
	place, ok := a.Place(b.own)
	if ok {
		m.latest = a
	}
	b.parts += m.size()
	for b.parts > b.maxParts {
		b.meters.RemoveOldest()
	}
	return place, ok
}

// intern returns the shared copy of a layout.
func (b *LatestCache) intern(l *reading.Layout) *reading.Layout {
	if shared := b.layouts[l.Encoding()]; shared != nil {
		return shared
	}
	if len(b.layouts) < maxLayouts {
		b.layouts[l.Encoding()] = l
	}
	return l
}

// add puts a part into the assembly that has its time and total, or into a new one,
// and returns that assembly. It stays in m.open until it is complete.
func (m *meterEntry) add(r reading.Reading, number, total int) Assembly {
	a := Assembly{Meter: r.Meter, Time: r.Time, Total: total}
	i := slices.IndexFunc(m.open, func(a Assembly) bool { return a.Time.Unix == r.Time.Unix && a.Total == total })
	if i >= 0 {
		// A part that conflicts with a stored one starts a new location. So does a
		// first part without a time, because nothing else tells two locations apart.
		if !m.open[i].conflicts(number, r.Value) && (r.Time.Unix != 0 || number > 1) {
			a = m.open[i]
		}
		m.open = slices.Delete(m.open, i, i+1)
	}
	a.Add(number, r)
	if a.Complete() {
		return a
	}
	if len(m.open) == maxOpen {
		m.open = slices.Delete(m.open, 0, 1)
	}
	m.open = append(m.open, a)
	return a
}

// Each calls yield with the records of each meter's latest location, as they were
// observed. yield must not change their values, but it may call the LatestCache's methods.
func (b *LatestCache) Each(yield func(reading.Reading)) {
	b.mu.Lock()
	meters := b.meters.Keys()
	b.mu.Unlock()
	for _, meter := range meters {
		var a Assembly
		b.mu.Lock()
		if m, ok := b.meters.Peek(meter); ok {
			a = m.latest
		}
		b.mu.Unlock()
		for i := range a.Len() {
			yield(a.Reading(i))
		}
	}
}
