package location

import (
	"bytes"
	"slices"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/reading"
)

const (
	// maxOpen lets a location that is sent again cut into one from the backlog.
	maxOpen = 2
	// A book holds partsPerMeter parts a meter on average, and spareParts more.
	partsPerMeter = 4
	spareParts    = 1024
	maxLayouts    = 64
)

// Book keeps each meter's latest location. When it is full, it forgets the meters
// that it has not heard from for longest. It is safe for concurrent use.
type Book struct {
	own      reading.Enterprise
	maxParts int

	mu     sync.Mutex
	meters *simplelru.LRU[reading.MeterID, *page]
	parts  int
	// layouts makes meters share their layouts, whoever made them.
	layouts map[string]*reading.Layout
}

// assembly is the parts of one location. One that is missing has no Layout.
type assembly struct {
	time  reading.Time
	parts []Record
}

type page struct {
	latest assembly
	open   []assembly
}

func (p *page) size() int {
	n := len(p.latest.parts)
	for _, a := range p.open {
		n += len(a.parts)
	}
	return n
}

// NewBook returns a book for at most limit meters.
func NewBook(own reading.Enterprise, limit int) *Book {
	limit = max(limit, 1)
	b := &Book{own: own, maxParts: limit*partsPerMeter + spareParts, layouts: map[string]*reading.Layout{}}
	b.meters, _ = simplelru.NewLRU(limit, func(_ reading.MeterID, p *page) { b.parts -= p.size() }) // The limit is positive.
	return b
}

// Observe takes note of a reading if it is a location record, and returns the
// place that it completes. The latest is the last to be completed, whatever its
// time says, for clocks can be wrong.
func (b *Book) Observe(r reading.Reading) (Place, bool) {
	if !Is(r.Layout, b.own) || len(r.Value) != r.Layout.Size() {
		return Place{}, false
	}
	part, parts := numbering(r, b.own)
	if part < 1 || part > parts || parts > MaxPositions+MaxCivic {
		return Place{}, false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	p, known := b.meters.Get(r.Meter)
	if !known {
		p = &page{}
		b.meters.Add(r.Meter, p)
	}
	b.parts -= p.size()
	a, complete := p.file(r.Time, Record{b.share(r.Layout), bytes.Clone(r.Value)}, part, parts)
	var place Place
	for i := 0; complete && i < parts; i++ {
		complete = place.add(reading.Reading{Layout: a.parts[i].Layout, Value: a.parts[i].Value}, b.own)
	}
	if complete {
		p.latest = a
	}
	for b.parts += p.size(); b.parts > b.maxParts; {
		b.meters.RemoveOldest()
	}
	if !complete {
		return Place{}, false
	}
	return place, true
}

func (b *Book) share(l *reading.Layout) *reading.Layout {
	if shared := b.layouts[l.Encoding()]; shared != nil {
		return shared
	}
	if len(b.layouts) < maxLayouts {
		b.layouts[l.Encoding()] = l
	}
	return l
}

// file puts a part with the others of its time, and reports whether all are there.
func (p *page) file(time reading.Time, r Record, part, parts int) (assembly, bool) {
	a := assembly{time: time}
	if i := slices.IndexFunc(p.open, func(a assembly) bool { return a.time.Unix == time.Unix && len(a.parts) == parts }); i >= 0 {
		// A part that differs from its like begins another location. So does a first
		// part where there is no time to tell them apart by.
		held := p.open[i].parts[part-1]
		if (held.Layout == nil || bytes.Equal(held.Value, r.Value)) && (time.Unix != 0 || part > 1) {
			a = p.open[i]
		}
		p.open = slices.Delete(p.open, i, i+1)
	}
	if a.parts == nil {
		a.parts = make([]Record, parts)
	}
	a.parts[part-1] = r
	if !slices.ContainsFunc(a.parts, func(r Record) bool { return r.Layout == nil }) {
		return a, true
	}
	if len(p.open) == maxOpen {
		p.open = slices.Delete(p.open, 0, 1)
	}
	p.open = append(p.open, a)
	return a, false
}

// Each gives yield the records of each meter's latest location, as they were
// observed. It must not change their values. It may use the book.
func (b *Book) Each(yield func(reading.Reading)) {
	b.mu.Lock()
	meters := b.meters.Keys()
	b.mu.Unlock()
	for _, meter := range meters {
		var a assembly
		b.mu.Lock()
		if p, ok := b.meters.Peek(meter); ok {
			a = p.latest
		}
		b.mu.Unlock()
		for _, r := range a.parts {
			yield(reading.Reading{Meter: meter, Time: a.time, Layout: r.Layout, Value: r.Value})
		}
	}
}
