package collect

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

// Connection holds the templates of one TCP, TLS or SCTP connection. They are
// never stored or shared, so two connections of one sender cannot read each
// other's data wrongly, and no flood can evict a template that is sent only once.
// Like a Collector, it is used inside Stage only.
type Connection struct {
	// id ties held data to the connection.
	id    uint64
	meter *meter
}

// NewConnection returns a connection that has sent nothing yet.
func NewConnection() *Connection { return &Connection{id: rand.Uint64() | 1} }

// Close frees the templates. Data that still waits can be read only with one from
// the config.
func (conn *Connection) Close() { conn.meter = nil }

// number is 0 for no connection.
func (conn *Connection) number() uint64 {
	if conn == nil {
		return 0
	}
	return conn.id
}

// connectionNumbered returns what stands for a connection in data from the buffer.
func connectionNumbered(id uint64) *Connection {
	if id == 0 {
		return nil
	}
	return &Connection{id: id}
}

// meterOn is Collector.meter for a message that may have come over a connection.
func (c *Collector) meterOn(b *buffer.Batch, conn *Connection, sender Sender, rule *Rule) *meter {
	if conn == nil {
		return c.meter(b, sender, rule)
	}
	if old := conn.meter; old == nil || old.rule != rule {
		m := c.newMeter(sender, rule)
		if old != nil { // The config has changed.
			c.restore(m, old.encode())
		}
		if p := c.registry.places[sender]; p != nil {
			m.standing, m.seen = p.standing, p.seen
		}
		// A meter that connects for each reading must get through probation too.
		if m.standing == onProbation && m.seen != 0 {
			m.firstData = time.Unix(int64(m.seen), 0)
		}
		m.connection, conn.meter = conn.id, m
	}
	return conn.meter
}

// storeConnected is store for the meter of a connection. It notes only that the
// sender exists, and leaves alone the templates that it may have sent in datagrams.
func (c *Collector) storeConnected(b *buffer.Batch, m *meter, arrival Arrival) bool {
	p := c.registry.places[m.sender]
	if p == nil || p.standing < m.standing || apart(arrival.Time.Unix, m.seen) > storeSeenEvery {
		twin := c.meter(b, m.sender, m.rule)
		if twin == nil {
			twin = c.newMeter(m.sender, m.rule)
		}
		if twin.standing = max(twin.standing, m.standing); len(twin.templates) == 0 {
			twin.dialect = m.dialect
		}
		c.store(b, twin, arrival) // The connection is read even if there is no room.
		m.seen = arrival.Time.Unix
	}
	return len(m.encode()) <= maxMeterRecord
}

// mayRead reports whether the meter's templates are the ones for a held message.
func (m *meter) mayRead(held *heldMessage) bool {
	own := slices.ContainsFunc(m.templates, func(t template) bool { return !t.shared })
	return held.arrival.Connection.number() == m.connection || m.connection == 0 && !own
}
