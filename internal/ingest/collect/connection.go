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

// Close frees the templates. After that, the connection's held data can be decoded only with a
// template from the config.
func (conn *Connection) Close() { conn.meter = nil }

// number returns the connection's ID, or 0 if conn is nil.
func (conn *Connection) number() uint64 {
	if conn == nil {
		return 0
	}
	return conn.id
}

// connectionWithID returns a placeholder for the connection that stored held data came on.
func connectionWithID(id uint64) *Connection {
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
		if p := c.registry.entries[sender]; p != nil {
			m.state, m.seen = p.state, p.seen
		}
		// Probation carries over between connections, so that a meter that connects for each reading
		// can become established too.
		if m.state == onProbation && m.seen != 0 {
			m.firstData = time.Unix(int64(m.seen), 0)
		}
		m.connection = conn.id
		conn.meter = m
	}
	return conn.meter
}

// storeConnected is store for the meter of a connection. It notes only that the
// sender exists, and leaves alone the templates that it may have sent in datagrams.
func (c *Collector) storeConnected(b *buffer.Batch, m *meter, arrival Arrival) bool {
	p := c.registry.entries[m.sender]
	if p == nil || p.state < m.state || timeBetween(arrival.Time.Unix, m.seen) > storeSeenEvery {
		stored := c.meter(b, m.sender, m.rule)
		if stored == nil {
			stored = c.newMeter(m.sender, m.rule)
		}
		stored.state = max(stored.state, m.state)
		if len(stored.templates) == 0 {
			stored.dialect = m.dialect
		}
		c.store(b, stored, arrival) // The connection is read even if there is no room.
		m.seen = arrival.Time.Unix
	}
	return len(m.encode()) <= maxMeterRecord
}

// mayRead reports whether the meter's templates are the ones for a held message.
func (m *meter) mayRead(held *heldMessage) bool {
	own := slices.ContainsFunc(m.templates, func(t template) bool { return !t.shared })
	return held.arrival.Connection.number() == m.connection || m.connection == 0 && !own
}
