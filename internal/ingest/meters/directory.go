package meters

import (
	"cmp"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	directoryTable buffer.Table = 'd'
	// EntrySize is about what a meter takes in the stored directory.
	EntrySize = 128
	// Two claims on one ID conflict if they are less than conflictWindow apart. That is just over two
	// default announcement intervals, so a meter that has only moved stops being reported.
	conflictWindow = 49 * time.Hour
)

// Label is what this node's config says of a meter ID.
type Label struct {
	ID   reading.MeterID
	Name string
}

// claim is an announcement and when it was last heard or made, in Unix seconds.
type claim struct {
	records.Announcement
	at uint32
}

func (c claim) age(now uint32) time.Duration {
	return (time.Duration(int64(now)-int64(c.at)) * time.Second).Abs()
}

func (c claim) sameMeter(a records.Announcement) bool { return c.Node == a.Node && c.Addr == a.Addr }

// entry holds the latest claim on an ID, and the latest by another meter.
type entry struct{ latest, other claim }

// Directory keeps what has been announced of each meter ID. The least recently
// announced is forgotten first. It is safe for concurrent use.
type Directory struct {
	limit int

	mu      sync.RWMutex
	labels  map[reading.MeterID]string
	entries *simplelru.LRU[reading.MeterID, *entry]
	// conflicting holds the entries that two meters claim.
	conflicting map[reading.MeterID]*entry
	evicted     []reading.MeterID
}

// OpenDirectory reads the directory from the buffer.
func OpenDirectory(b *buffer.Batch, limit int) (*Directory, error) {
	d := &Directory{limit: max(limit, 1), conflicting: map[reading.MeterID]*entry{}}
	d.entries, _ = simplelru.NewLRU(d.limit, func(id reading.MeterID, _ *entry) { // The size is positive.
		d.evicted = append(d.evicted, id)
		delete(d.conflicting, id)
	})
	stored := map[reading.MeterID]*entry{}
	err := b.Each(directoryTable, func(key, value []byte) {
		e := new(entry)
		rest, ok := e.latest.decode(value)
		if ok && len(key) == 4 {
			e.other.decode(rest)
			stored[reading.MeterID(binary.BigEndian.Uint32(key))] = e
		}
	})
	byAge := slices.Collect(maps.Keys(stored))
	order.Sort(byAge, func(a, b reading.MeterID) int { return cmp.Compare(stored[a].latest.at, stored[b].latest.at) })
	for _, id := range byAge {
		d.addLocked(b, id, stored[id])
	}
	return d, err
}

// SetLabels replaces the names that the config gives, which win over announced ones.
func (d *Directory) SetLabels(labels []Label) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.labels = make(map[reading.MeterID]string, len(labels))
	for _, l := range labels {
		d.labels[l.ID] = l.Name
	}
}

// Label returns the name that the config gives a meter, or "".
func (d *Directory) Label(id reading.MeterID) string {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.labels[id]
}

// Name returns a meter's name, or "". It may be text from the wire.
func (d *Directory) Name(id reading.MeterID) string { return d.Lookup(id).Name }

// Lookup returns what is known of a meter.
func (d *Directory) Lookup(id reading.MeterID) (a records.Announcement) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if e, ok := d.entries.Peek(id); ok {
		a = e.latest.Announcement
	}
	a.Name = cmp.Or(d.labels[id], a.Name)
	return a
}

// Due reports whether an announcement should be made now, given that each is repeated at the
// interval every. It is false if the directory has no room to remember the announcement, which
// would otherwise be made again for every reading.
func (d *Directory) Due(id reading.MeterID, a records.Announcement, now uint32, every time.Duration) bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	e, known := d.entries.Peek(id)
	if !known {
		_, oldest, _ := d.entries.GetOldest()
		return d.entries.Len() < d.limit || a.Name != "" || oldest.latest.age(now) >= every
	}
	for _, c := range [...]*claim{&e.latest, &e.other} {
		if c.sameMeter(a) {
			return c.Name != a.Name || c.age(now) >= every
		}
	}
	// A third claim adds nothing to a conflict that has been reported.
	return e.other == (claim{}) || e.other.age(now) >= every
}

// Claim records an announcement, and reports whether it starts a new conflict.
func (d *Directory) Claim(b *buffer.Batch, id reading.MeterID, a records.Announcement, now uint32) (Conflict, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	e, known := d.entries.Peek(id)
	if !known {
		e = new(entry)
	}
	before := e.conflicting(now)
	if known && !e.latest.sameMeter(a) {
		e.other = e.latest
	}
	e.latest = claim{a, now}
	value := e.latest.encode(nil)
	if e.conflicting(now) {
		value = e.other.encode(value)
	} else {
		e.other = claim{}
	}
	b.Put(directoryTable, key(id), value)
	d.addLocked(b, id, e)
	return e.conflict(id), !before && e.conflicting(now)
}

func (d *Directory) addLocked(b *buffer.Batch, id reading.MeterID, e *entry) {
	delete(d.conflicting, id)
	if e.other != (claim{}) {
		d.conflicting[id] = e
	}
	d.entries.Add(id, e)
	d.deleteEvictedLocked(b)
}

func (d *Directory) deleteEvictedLocked(b *buffer.Batch) {
	for _, id := range d.evicted {
		b.Delete(directoryTable, key(id))
	}
	d.evicted = d.evicted[:0]
}

func key(id reading.MeterID) []byte { return binary.BigEndian.AppendUint32(nil, uint32(id)) }

func (e *entry) conflicting(now uint32) bool {
	return e.other != (claim{}) && e.other.age(now) < conflictWindow
}

// Conflict is a meter ID that two meters use.
type Conflict struct {
	Meter  reading.MeterID `json:"meter"`
	Claims [2]Claimant     `json:"claims"`
}

// Claimant is one of the meters in a Conflict.
type Claimant struct {
	Node    string `json:"node"`
	Name    string `json:"name,omitempty"`
	Address string `json:"address,omitempty"`
}

func (e *entry) conflict(id reading.MeterID) Conflict {
	return Conflict{id, [2]Claimant{
		{e.other.Node, e.other.Name, Address(e.other.Addr)}, {e.latest.Node, e.latest.Name, Address(e.latest.Addr)},
	}}
}

// Address formats an announced address, which may lack its port or be absent.
func Address(addr netip.AddrPort) string {
	switch {
	case !addr.IsValid():
		return ""
	case addr.Port() == 0:
		return addr.Addr().String()
	}
	return addr.String()
}

// Conflicts returns the IDs that are claimed twice.
func (d *Directory) Conflicts(now uint32) []Conflict {
	d.mu.RLock()
	defer d.mu.RUnlock()
	conflicts := []Conflict{}
	for _, id := range slices.Sorted(maps.Keys(d.conflicting)) {
		if e := d.conflicting[id]; e.conflicting(now) {
			conflicts = append(conflicts, e.conflict(id))
		}
	}
	return conflicts
}

// A stored claim is its time(4), and then node, name and address, each after its
// length(1).
func (c claim) encode(dst []byte) []byte {
	dst = binary.BigEndian.AppendUint32(dst, c.at)
	addr, _ := c.Addr.MarshalBinary() // It never fails.
	for _, part := range []string{c.Node, c.Name, string(addr)} {
		dst = append(append(dst, byte(len(part))), part...)
	}
	return dst
}

func (c *claim) decode(value []byte) (rest []byte, ok bool) {
	if len(value) < 4 {
		return nil, false
	}
	var parts [3][]byte
	rest = value[4:]
	for i := range parts {
		if len(rest) == 0 || len(rest) <= int(rest[0]) {
			return nil, false
		}
		end := 1 + int(rest[0])
		parts[i], rest = rest[1:end], rest[end:]
	}
	c.at = binary.BigEndian.Uint32(value)
	c.Node, c.Name = string(parts[0]), string(parts[1])
	return rest, c.Addr.UnmarshalBinary(parts[2]) == nil
}

// IDs returns the meters that are announced.
func (d *Directory) IDs() []reading.MeterID {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.entries.Keys()
}

// Forget removes what was announced of a meter.
func (d *Directory) Forget(b *buffer.Batch, id reading.MeterID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.entries.Remove(id)
	d.deleteEvictedLocked(b)
}
