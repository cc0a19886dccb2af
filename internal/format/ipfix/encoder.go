// Package ipfix turns readings into IPFIX messages (RFC 7011), as a mediator
// does (RFC 7119). It does no I/O. docs/reference/ipfix.md describes what it writes.
package ipfix

import (
	"cmp"
	"errors"
	"slices"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// ErrNewSession means that the reading would contradict a type record of the transport
// session, or exceed the session's limits. Flush, start another session, call Forget
// and add the reading again.
var ErrNewSession = errors.New("the reading needs a new IPFIX session")

// MaxMessageSize is the largest value of a message's Length field.
const MaxMessageSize = 65535

const (
	// A domain's sequence number must be kept for the whole session, so these limits end
	// the session. maxDefined counts the templates of all domains.
	maxDomains = 1 << 16
	maxDefined = 1 << 18
	// maxBatchRecords bounds the index of a batch of very short records.
	maxBatchRecords = 1 << 14
)

// Options says what messages to make.
type Options struct {
	// Size is the most bytes in a message. Only a lone record or template exceeds it.
	Size int
	// Batch is how many bytes of records are collected before they are sent, so that each
	// meter has enough to fill its messages. With SingleDomain a batch is one message.
	Batch int
	// SingleDomain puts every meter in domain 0, and its ID in each record.
	SingleDomain bool
	TypeRecords  bool
	// TemplateEvery resends a template with its records once its domain has had this many
	// messages since it was last sent. Zero turns that off.
	TemplateEvery int

	Catalogue  *reading.Catalogue
	Enterprise reading.Enterprise
	// Now returns the export time of a message that is about to be emitted.
	Now func() uint32
	// Meter returns what is known of a meter.
	Meter func(reading.MeterID) records.Announcement
	// Losses returns the totals so far.
	Losses func() Losses
}

// Encoder gathers readings and emits them as messages. It is not safe for
// concurrent use.
type Encoder struct {
	options Options
	emit    func(message []byte, readings int)
	// builtIn has our own elements, which a caller's catalogue may lack.
	builtIn   *reading.Catalogue
	templates templateTable
	losses    [2]lossTotal

	session session
	batch   batch
	message message

	summary records.Summary
	key     []byte
}

// session records what has been sent to the collector in one transport session.
type session struct {
	// serial distinguishes the session from earlier ones. It is never 0.
	serial  int
	domains map[uint32]*domain
	defined int
	// meanings holds, for each element in use, what its type record covers.
	meanings  map[reading.Key][]reading.Element
	named     map[reading.MeterID]bool
	locations map[reading.MeterID]*openLocation
	// heldBytes is the size of the parts in locations.
	heldBytes int
	reported  Losses
	time      uint32
}

type batch struct {
	entries []entry
	values  []byte
	// size is what the entries and their set headers take if they are in one domain.
	size     int
	lastSize int
	mixed    bool
	readings int
}

// entry is a record whose bytes are batch.values[from:to].
type entry struct {
	template *template
	domain   uint32
	from, to int32
}

// NewEncoder returns an encoder that hands each message to emit, which must not
// keep it. The last message of a batch is given the number of its readings, and
// the others 0.
func NewEncoder(options Options, emit func(message []byte, readings int)) *Encoder {
	options.Size = min(options.Size, MaxMessageSize)
	if options.SingleDomain {
		options.Batch = 0
	}
	options.Batch = max(options.Batch, options.Size-headerSize)
	e := &Encoder{options: options, emit: emit, builtIn: reading.NewCatalogue(ownElements(options.Enterprise)...)}
	e.Restart()
	return e
}

// Add copies a reading into the batch. If there is no room, the batch is emitted
// first. The only error is ErrNewSession.
func (e *Encoder) Add(r reading.Reading) error {
	s := &e.session
	if e.templates.full() || s.defined >= maxDefined || len(s.domains) >= maxDomains && s.domains[e.domainOf(r.Meter)] == nil {
		return ErrNewSession
	}
	own := e.options.Enterprise
	if a, ok := records.ParseAnnouncement(own, r); ok {
		e.makeRoom(nil, r.Layout.RecordSize())
		e.addAnnouncement(r.Meter, a)
		e.batch.readings++
		return nil
	}
	t := e.templateOf(r)
	if !e.admit(t) {
		return ErrNewSession
	}
	// Do not flush between the parts of a location, unless the batch has grown to twice its
	// size.
	isLocation := location.IsRecord(r.Layout, own)
	if !isLocation || s.locations[r.Meter] == nil || e.batch.size > 2*e.options.Batch {
		e.makeRoom(t, t.size)
	}
	e.describeMeter(r.Meter)
	if isLocation {
		e.addPart(r)
	} else {
		e.addReading(t, r)
	}
	e.batch.readings++
	return nil
}

// makeRoom flushes the batch if a record of the given size does not fit.
func (e *Encoder) makeRoom(t *template, size int) {
	if b := &e.batch; b.size+e.cost(t, size) > e.options.Batch || len(b.entries) >= maxBatchRecords {
		e.Flush()
	}
}

// cost returns how many bytes a record adds to the batch.
func (e *Encoder) cost(t *template, size int) int {
	entries := e.batch.entries
	switch {
	case len(entries) > 0 && entries[len(entries)-1].template == t:
		return size
	case t != nil && e.options.SingleDomain && e.options.TemplateEvery > 0 &&
		!slices.ContainsFunc(entries, func(earlier entry) bool { return earlier.template == t }):
		// Without this room, a repeated template would push a few records into a
		// message of their own.
		size += len(t.sets)
	}
	return setHeaderSize + size
}

func (e *Encoder) domainOf(meter reading.MeterID) uint32 {
	if e.options.SingleDomain {
		return 0
	}
	return uint32(meter)
}

// addRecord adds one record to the batch. values is batch.values with the record
// appended.
func (e *Encoder) addRecord(domain uint32, t *template, values []byte) {
	b := &e.batch
	e.admit(t) // Add has checked the meter's fields, and ours have one meaning.
	e.domain(domain)
	b.lastSize = len(values) - len(b.values)
	b.size += e.cost(t, b.lastSize)
	b.entries = append(b.entries, entry{t, domain, int32(len(b.values)), int32(len(values))})
	b.values = values
	b.mixed = b.mixed || domain != b.entries[0].domain
}

// Len returns how many readings the batch holds.
func (e *Encoder) Len() int { return e.batch.readings }

// Size returns about how many bytes the batch holds.
func (e *Encoder) Size() int { return e.batch.size }

// Full reports whether waiting for more readings would fill no message further.
func (e *Encoder) Full() bool {
	room := e.options.Batch
	if !e.batch.mixed {
		room = e.options.Size - headerSize
	}
	return e.batch.size+e.batch.lastSize > room
}

// Flush emits the batch, domain by domain, each after the templates that it needs.
func (e *Encoder) Flush() {
	b := &e.batch
	if b.readings == 0 {
		return
	}
	if e.options.Now() < e.session.time {
		e.ExpireTemplates() // Data must not be older than its template (RFC 7011 section 8.2).
	}
	e.flushLocations()
	e.addLosses()
	if b.mixed {
		slices.SortStableFunc(b.entries, func(x, y entry) int { return cmp.Compare(x.domain, y.domain) })
	}
	for rest := b.entries; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].domain == rest[0].domain {
			n++
		}
		e.write(rest[:n])
		rest = rest[n:]
		if len(rest) > 0 {
			e.send(0)
		}
	}
	readings := b.readings
	b.reset()
	e.send(readings)
}

func (b *batch) reset() { *b = batch{entries: b.entries[:0], values: b.values[:0]} }

// Probe emits a template and no record, to test whether the collector is reachable. It
// always reports true.
func (e *Encoder) Probe() bool {
	e.begin(0)
	e.writeTemplate(e.lossTemplate(notSent))
	e.send(0)
	return true
}

// ExpireTemplates causes templates, type records, names and losses to be sent again
// with the next readings.
func (e *Encoder) ExpireTemplates() {
	s := &e.session
	for _, d := range s.domains {
		d.defined = nil
	}
	s.defined = 0
	s.reported = Losses{}
	clear(s.named)
}

// Restart drops the batch and prepares for a new transport session. Templates
// keep their IDs.
func (e *Encoder) Restart() {
	e.batch.reset()
	e.session = session{
		serial: e.session.serial + 1, domains: map[uint32]*domain{}, meanings: map[reading.Key][]reading.Element{},
		named: map[reading.MeterID]bool{}, locations: map[reading.MeterID]*openLocation{},
	}
}

// Forget is like Restart, but also frees the template IDs if they have run out.
func (e *Encoder) Forget() {
	e.Restart()
	if e.templates.full() {
		e.templates = templateTable{}
	}
}
