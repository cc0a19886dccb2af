package collect

import (
	"bytes"
	"errors"
	"fmt"
	"hash/maphash"
	"net/netip"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// message is one message on its way through the collector.
type message struct {
	tinyipfix.Message
	raw     []byte
	sender  Sender
	arrival Arrival
	// firstNumber and observed are as in heldMessage.
	firstNumber uint64
	observed    bool
	// late says that it is read out of order, so its sequence number is ignored.
	late bool
}

// Receive handles one message. It counts anything invalid as a drop.
func (c *Collector) Receive(b *buffer.Batch, sender Sender, data []byte, arrival Arrival) {
	c.now = arrival.At
	if len(sender.Identity) > MaxIdentity {
		c.report(drop.MeterLimit, Sender{Addr: sender.Addr}, fmt.Errorf("an identity has at most %d bytes", MaxIdentity))
		return
	}
	if sender.Identity != "" {
		sender.Addr = netip.AddrPort{} // The buffer stores only the identity.
	}
	rule := c.rules.find(sender)
	if rule.IdentifyBy == ByAddress || rule.IdentifyBy == ByDefault && arrival.IdentifyBy == ByAddress {
		sender.Addr = netip.AddrPortFrom(sender.Addr.Addr(), 0)
		if c.heldPorts[sender.Addr.Addr()] != nil {
			c.mergePorts(b, sender, rule)
		}
	}
	m := c.meterOn(b, arrival.Connection, sender, rule)
	dialect := rule.Dialect
	msg := message{raw: data, sender: sender, arrival: arrival}
	var err error
	if dialect == tinyipfix.Unknown {
		dialect, err = tinyipfix.Detect(data, m.knownDialect())
		if err != nil {
			c.rejectUndetected(b, m, &msg, err)
			return
		}
	}
	if dialect == tinyipfix.Unknown {
		c.receiveData(b, m, &msg)
		return
	}
	msg.Message, err = dialect.Parse(data)
	switch {
	case err != nil:
		c.reject(sender, err)
	case msg.Header.Lookup.Reserved():
		c.report(drop.ReservedSet, sender, fmt.Errorf("SetID Lookup %d", msg.Header.Lookup))
	case !msg.Fits(dialect):
		c.report(drop.WrongDialect, sender, fmt.Errorf("no %s message begins with 0x%02x", dialect, data[0]))
	case m == nil:
		c.read(b, c.newMeter(sender, rule), dialect, &msg)
	default:
		c.read(b, m, dialect, &msg)
	}
}

// receiveData handles a message whose dialect cannot be detected from its bytes. m is nil for
// an unknown sender.
func (c *Collector) receiveData(b *buffer.Batch, m *meter, msg *message) {
	if m == nil {
		m = &meter{}
	}
	var dialect tinyipfix.Dialect
	msg.Message, dialect = m.parse(msg.raw)
	switch {
	case dialect != tinyipfix.Unknown:
		c.read(b, m, dialect, msg)
	case mayBeCompressed(msg.raw):
		c.hold(b, msg, msg.raw)
	case msg.Header.Lookup.Reserved():
		c.report(drop.ReservedSet, msg.sender, fmt.Errorf("SetID Lookup %d", msg.Header.Lookup))
	case msg.Header.Lookup == tinyipfix.LookupTemplate:
		c.report(drop.BadTemplate, msg.sender, errors.New("the template message holds no template"))
	case len(msg.Body) > 0:
		c.hold(b, msg, msg.raw)
	}
}

// contents says what kinds of set a message has.
type contents struct{ templates, known, unknown bool }

func (m *meter) classify(sets tinyipfix.SetReader) (has contents) {
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		switch {
		case set.ID == tinyipfix.TemplateSetID:
			has.templates = true
		case set.ID < tinyipfix.MinTemplateID:
		case m.shape(set.ID) != nil:
			has.known = true
		default:
			has.unknown = true
		}
	}
	return has
}

// mustHold reports whether the message has only data whose template is missing.
func (has contents) mustHold() bool { return has.unknown && !has.known && !has.templates }

// read handles each set of a message in the given dialect.
func (c *Collector) read(b *buffer.Batch, m *meter, dialect tinyipfix.Dialect, msg *message) {
	sets, err := msg.Sets(dialect)
	if err != nil {
		c.reject(m.sender, err)
		return
	}
	has := m.classify(sets)
	// Data that comes before a meter's first template is checked for duplicates and loss when it
	// is released.
	if has.mustHold() && !m.sequence.begun() {
		c.hold(b, msg, msg.raw)
		return
	}
	// A repeated template is harmless, and may undo a redefinition in between.
	hasData := has.known || has.unknown
	if hasData && c.duplicate(m, msg) {
		c.drops.Count(drop.Duplicate, 1)
		return
	}
	if has.mustHold() {
		c.track(m, dialect, msg, true, unknownRecords)
		msg.observed = true
		c.hold(b, msg, msg.raw)
		return
	}
	records, whole := 0, true
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		switch {
		case set.ID == tinyipfix.TemplateSetID:
			c.learn(b, m, dialect, set, msg.arrival)
		case set.ID < tinyipfix.MinTemplateID:
			c.report(drop.ReservedSet, m.sender, fmt.Errorf("set ID %d", set.ID))
		case m.shape(set.ID) == nil:
			whole = false
			c.holdSet(b, dialect, set, msg)
		default:
			records += c.readData(b, m, dialect, set, msg)
		}
	}
	if hasData && has.templates {
		c.duplicate(m, msg) // A redefinition has cleared the history.
	}
	if records > 0 {
		c.noteData(b, m, msg.arrival)
	}
	if !whole {
		records = unknownRecords
	}
	c.track(m, dialect, msg, hasData || !has.templates, records)
}

// track updates the meter's loss counts, and the totals, from a message's sequence number.
func (c *Collector) track(m *meter, dialect tinyipfix.Dialect, msg *message, isData bool, records int) {
	if msg.observed || msg.late {
		return
	}
	before, _ := m.sequence.loss(dialect)
	m.sequence.track(dialect, msg.Header, isData, records)
	after, _ := m.sequence.loss(dialect)
	m.sequence.restarted = !isData && (m.sequence.restarted || after.Reboots > before.Reboots)
	c.loss.add(before, -1)
	c.loss.add(after, 1)
}

// duplicate reports whether a message repeats a recent one, and else remembers it.
func (c *Collector) duplicate(m *meter, msg *message) bool {
	return !msg.observed && !msg.arrival.Stream && m.rule.DuplicateWindow > 0 &&
		m.duplicate(fingerprint{maphash.Bytes(c.seed, msg.raw), msg.arrival.At.Sub(c.started)})
}

// holdSet holds one set of a message that has been checked.
func (c *Collector) holdSet(b *buffer.Batch, dialect tinyipfix.Dialect, set tinyipfix.Set, msg *message) {
	rest := *msg
	rest.observed = true
	data, err := tinyipfix.AppendData(nil, dialect, msg.Header, set)
	if err != nil {
		c.report(drop.BadSet, msg.sender, err)
		return
	}
	c.hold(b, &rest, data)
}

// readData passes on the readings of a data set and returns their number.
func (c *Collector) readData(b *buffer.Batch, m *meter, dialect tinyipfix.Dialect, set tinyipfix.Set, msg *message) int {
	shape := m.shape(set.ID)
	size := shape.RecordSize()
	n, err := set.Count(size)
	if err != nil {
		c.reject(m.sender, err)
		return 0
	}
	// An aggregator is known to splice its children's templates into its data,
	// which shifts every record behind them.
	if dialect == tinyipfix.Bare && n > 1 && bytes.Contains(set.Body, shape.Bare) {
		c.report(drop.BadRecord, m.sender, errors.New("a template is spliced into the data"))
		return 0
	}
	if n > 0 && !c.admit(b, m, set.ID) {
		c.holdOrDrop(b, m, dialect, set, msg, n)
		return n
	}
	from := Origin{
		Sender: m.sender, Rule: m.rule, Arrival: msg.arrival, Dialect: dialect, Template: set.ID,
		Established: m.state == established,
	}
	if !msg.observed && !msg.late {
		from.Late, from.Restarted = m.sequence.preview(dialect, msg.Header, n)
	}
	if !from.Arrival.From.IsValid() {
		from.Arrival.From = m.sender.Addr.Addr()
	}
	at := msg.time()
	for i := range n {
		c.take(b, shape.Reading(set.Body[i*size:(i+1)*size], m.id, at), from)
	}
	return n
}

func (c *Collector) reject(sender Sender, err error) {
	reason := drop.BadTemplate
	switch {
	case errors.Is(err, tinyipfix.ErrLength):
		reason = drop.BadLength
	case errors.Is(err, tinyipfix.ErrIPFIX):
		reason = drop.PlainIPFIX
	case errors.Is(err, tinyipfix.ErrSet):
		reason = drop.BadSet
	case errors.Is(err, tinyipfix.ErrRecord):
		reason = drop.BadRecord
	}
	c.report(reason, sender, err)
}

func (c *Collector) report(reason drop.Reason, sender Sender, err error) {
	c.drops.Report(reason, 1, func(e *zerolog.Event) { e.Str("sender", sender.String()).Err(err) })
}
