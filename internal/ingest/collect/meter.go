package collect

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/shape"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

const (
	meterTable buffer.Table = 'm'
	// meterOverhead is about what the buffer adds to a stored meter.
	meterOverhead = 32
	// maxTemplates is the most that a meter may define. A concentrator may use
	// every ID.
	maxTemplates = 64
	// maxMeterRecord bounds the stored templates of one sender.
	maxMeterRecord = 40 * 1024
	// storeSeenEvery is how often a meter is stored only to update its last-seen time.
	storeSeenEvery = 24 * time.Hour
)

// meter is the in-memory state of one sender. Everything that must persist is in its stored
// record, so it can be evicted from the cache at any time.
type meter struct {
	sender    Sender
	rule      *Rule
	id        reading.MeterID
	dialect   tinyipfix.Dialect
	templates []template
	state     meterState
	seen      uint32 // The last-seen time in the stored record.
	// connection is the number of the Connection that owns the meter, or 0.
	connection uint64

	// accounted is the value of templates when the cache last counted their memory. Neither slice
	// is modified in place.
	accounted []template
	firstData time.Time
	recent    [8]fingerprint
	nextSlot  uint8
	sequence  sequence
	layouts   layoutHistory
}

type template struct {
	id tinyipfix.SetID
	// shape is nil where a pre-shared template is known to be wrong.
	shape *shape.Shape
	// shared says that it comes from the config, and is not stored.
	shared bool
}

// fingerprint identifies a recent datagram. The zero value is an empty slot.
type fingerprint struct {
	hash uint64
	at   time.Duration
}

func (m *meter) shape(id tinyipfix.SetID) *shape.Shape {
	for i := range m.templates {
		if m.templates[i].id == id {
			return m.templates[i].shape
		}
	}
	return nil
}

// without returns a copy of the meter's templates that lacks one ID.
func (m *meter) without(id tinyipfix.SetID) []template {
	return slices.DeleteFunc(slices.Clone(m.templates), func(t template) bool { return t.id == id })
}

// withdraw removes a template so that the config does not bring it back.
func (m *meter) withdraw(id tinyipfix.SetID) {
	m.templates = m.without(id)
	if len(m.rule.Templates) > 0 {
		m.templates = append(m.templates, template{id: id})
	}
}

// knownDialect is Unknown for a nil meter.
func (m *meter) knownDialect() tinyipfix.Dialect {
	if m == nil {
		return tinyipfix.Unknown
	}
	return m.dialect
}

// parse parses a message whose dialect cannot be detected from its bytes. It also returns the
// dialect to read it in, which is Unknown if the message has to be held.
func (m *meter) parse(data []byte) (tinyipfix.Message, tinyipfix.Dialect) {
	msg, err := m.dialect.Parse(data)
	switch {
	case err != nil:
	case msg.Fits(m.dialect):
		return msg, m.dialect
	// Pre-shared templates do not say which dialect they are for, but only one
	// has this SetID Lookup.
	case m.dialect == tinyipfix.Standard && m.rule.Dialect == tinyipfix.Unknown && msg.Fits(tinyipfix.Arduino) &&
		len(m.templates) > 0 && !slices.ContainsFunc(m.templates, func(t template) bool { return !t.shared }):
		return msg, tinyipfix.Arduino
	}
	return msg, tinyipfix.Unknown
}

// duplicate reports whether a datagram repeats a recent one, and else remembers it.
func (m *meter) duplicate(f fingerprint) bool {
	for _, old := range m.recent {
		if old.hash == f.hash && (f.at-old.at).Abs() <= m.rule.DuplicateWindow {
			return true
		}
	}
	m.recent[m.nextSlot%uint8(len(m.recent))] = f
	m.nextSlot++
	return false
}

// A stored meter is state(1) dialect(1) seen(4), then for each template ID(2) length(2) and
// the encoding of its layout, which is empty if withdrawn.
const meterHeaderSize = 6

func (m *meter) encode() []byte {
	dst := binary.BigEndian.AppendUint32([]byte{byte(m.state), byte(m.dialect)}, m.seen)
	for _, t := range m.templates {
		if !t.shared {
			encoding := ""
			if t.shape != nil {
				encoding = t.shape.Wire.Encoding()
			}
			dst = binary.BigEndian.AppendUint16(dst, uint16(t.id))
			dst = append(binary.BigEndian.AppendUint16(dst, uint16(len(encoding))), encoding...)
		}
	}
	return dst
}

func storedEntry(sender Sender, key, record []byte) (entry, bool) {
	if len(record) < meterHeaderSize || meterState(record[0]) >= numStates {
		return entry{}, false
	}
	size := buffer.Size(len(key) + len(record) + meterOverhead)
	return entry{sender: sender, state: meterState(record[0]), seen: binary.BigEndian.Uint32(record[2:]), size: size}, true
}

func (c *Collector) loadRegistry(b *buffer.Batch) error {
	var entries []entry
	err := b.Each(meterTable, func(key, record []byte) {
		if sender, ok := ParseSender(string(key)); ok {
			if p, ok := storedEntry(sender, key, record); ok {
				entries = append(entries, p)
			}
		}
	})
	order.Sort(entries, func(a, b entry) int { return cmp.Compare(a.seen, b.seen) })
	for _, p := range entries {
		c.registry.add(&p)
	}
	return err
}

// meter returns a sender's state, from the cache, the buffer or the config. For
// a sender that none of them knows it returns nil.
func (c *Collector) meter(b *buffer.Batch, sender Sender, rule *Rule) *meter {
	if m, ok := c.cache.get(sender); ok {
		return m
	}
	if p := c.registry.entries[sender]; p != nil {
		m := c.load(b, p, rule)
		c.cache.put(m, true)
		return m
	}
	if len(rule.Templates) == 0 {
		return nil
	}
	return c.newMeter(sender, rule)
}

// load returns a meter as it was last stored.
func (c *Collector) load(b *buffer.Batch, p *entry, rule *Rule) *meter {
	m, record := c.newMeter(p.sender, rule), p.unwritten
	if record == nil {
		record, _ = b.Get(meterTable, []byte(p.sender.String()))
	}
	m.state, m.seen, m.firstData = p.state, p.seen, p.firstData
	c.restore(m, record)
	return m
}

// newMeter returns a meter as the config describes it. It enters the cache when
// it is stored.
func (c *Collector) newMeter(sender Sender, rule *Rule) *meter {
	m := &meter{sender: sender, rule: rule, id: rule.ID}
	if m.id == 0 {
		m.id = HashID(c.node, sender.String())
	}
	m.id = ShortenID(m.id, rule.Stamp)
	dialect := rule.Dialect
	if dialect == tinyipfix.Unknown && len(rule.Templates) > 0 {
		dialect = tinyipfix.Standard
		if rule.Templates[0].ID == tinyipfix.BareTemplateID {
			dialect = tinyipfix.Bare
		}
	}
	c.setDialect(m, dialect)
	return m
}

// setDialect resets a meter to the given dialect, with only those pre-shared templates that
// the dialect can use.
func (c *Collector) setDialect(m *meter, dialect tinyipfix.Dialect) {
	m.dialect, m.templates, m.sequence = dialect, nil, sequence{}
	for _, t := range m.rule.Templates {
		if (t.ID == tinyipfix.BareTemplateID) != (dialect == tinyipfix.Bare) {
			continue
		}
		if recordShape, err := c.shapeOf(t, m.rule); err == nil { // The config has checked it.
			m.templates = append(m.templates, template{id: t.ID, shape: recordShape, shared: true})
		}
	}
}

// restore adds the stored templates, unless the config now pins another dialect.
func (c *Collector) restore(m *meter, record []byte) {
	if len(record) <= meterHeaderSize {
		return
	}
	if d := tinyipfix.Dialect(record[1]); d != m.dialect {
		if m.rule.Dialect != tinyipfix.Unknown {
			return
		}
		c.setDialect(m, d)
	}
	for rest := record[meterHeaderSize:]; len(rest) >= 4; {
		id, end := tinyipfix.SetID(binary.BigEndian.Uint16(rest)), 4+int(binary.BigEndian.Uint16(rest[2:]))
		if end > len(rest) {
			return
		}
		var recordShape *shape.Shape
		if wire, err := reading.ParseLayout(rest[4:end]); err == nil {
			recordShape, _ = c.shapeOf(tinyipfix.Template{ID: id, Fields: wire.Fields()}, m.rule) // It is nil on an error.
		}
		m.templates = append(m.without(id), template{id: id, shape: recordShape})
		rest = rest[end:]
	}
}

// shapeKey lets meters that send the same template share one Shape.
type shapeKey struct {
	wire    string
	options shape.Options
}

func (c *Collector) shapeOf(t tinyipfix.Template, rule *Rule) (*shape.Shape, error) {
	if err := t.Check(); err != nil {
		return nil, err
	}
	wire, err := reading.NewLayout(reading.Stamp{}, t.Fields)
	if err != nil {
		return nil, err
	}
	key := shapeKey{wire.Encoding(), rule.shapeOptions()}
	recordShape, ok := c.shapes.Get(key)
	if !ok {
		recordShape, err = shape.New(wire, key.options)
		if err != nil {
			return nil, err
		}
		c.shapes.Add(key, recordShape)
	}
	return recordShape, nil
}

// store stages the meter's record, or reports false if there is no room for it.
func (c *Collector) store(b *buffer.Batch, m *meter, arrival Arrival) bool {
	if m.connection != 0 {
		return c.storeConnected(b, m, arrival)
	}
	m.seen = arrival.Time.Unix
	key, record := []byte(m.sender.String()), m.encode()
	p, _ := storedEntry(m.sender, key, record)
	old := c.registry.entries[m.sender]
	stored := len(record) <= maxMeterRecord && c.registry.put(&p, func(victim *entry) { c.forget(b, victim) })
	switch {
	case !stored:
	// Writes of new senders are rate-limited, or in a flood every commit would rewrite the whole
	// table. A record that is already in the buffer is always updated.
	case p.queue == established || p.queue == protected || old != nil && old.unwritten == nil || c.writeLimit.Take(c.now):
		b.Put(meterTable, key, record)
		c.changes++
	default:
		p.unwritten = record
	}
	// A meter with pre-shared templates is read even if there is no room to store it, so it needs
	// its duplicate and sequence history in the cache.
	if stored || len(m.rule.Templates) > 0 {
		c.cache.put(m, m.state == established)
	}
	return stored
}

func (c *Collector) forget(b *buffer.Batch, p *entry) {
	c.cache.remove(p.sender)
	if p.unwritten == nil {
		b.Delete(meterTable, []byte(p.sender.String()))
		c.changes++
	}
}

// noteData moves a meter that has sent data toward being established.
func (c *Collector) noteData(b *buffer.Batch, m *meter, arrival Arrival) {
	if m.state == established {
		if timeBetween(arrival.Time.Unix, m.seen) > storeSeenEvery {
			c.store(b, m, arrival)
		}
		return
	}
	if m.firstData.IsZero() {
		m.firstData = arrival.At
	}
	switch p := c.registry.entries[m.sender]; {
	case m.state == templatesOnly:
		m.state = onProbation
		c.store(b, m, arrival)
	case arrival.At.Sub(m.firstData) >= probationTime:
		m.state = established
		c.store(b, m, arrival)
	case p != nil && p.unwritten != nil && !c.now.Before(c.writeLimit.Next()):
		c.store(b, m, arrival)
	case p != nil:
		c.registry.touch(p)
	}
	if p := c.registry.entries[m.sender]; p != nil && p.firstData.IsZero() {
		p.firstData = m.firstData
	}
}

func (r *Rule) shapeOptions() shape.Options {
	if r.Concentrator {
		return shape.Options{Child: true}
	}
	return shape.Options{Stamp: r.Stamp}
}
