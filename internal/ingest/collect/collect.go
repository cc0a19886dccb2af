// Package collect turns messages from meters into readings. It keeps each
// meter's dialect and templates, holds data until its template comes, removes
// duplicates and follows sequence numbers.
package collect

import (
	"errors"
	"hash/maphash"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/shape"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

const cachedShapes = 1024

// Limits bounds what senders can make a collector keep.
type Limits struct {
	Meters, MetersPerAddress int
	// MeterBytes bounds the stored templates, and HeldBytes the data without one.
	MeterBytes, HeldBytes buffer.Size
}

// Config is what a Collector needs.
type Config struct {
	// Node is hashed into the meter IDs.
	Node   string
	Rules  []Rule
	Limits Limits
	// Take receives each reading. The reading's value is valid only during the call.
	Take  func(*buffer.Batch, reading.Reading, Origin)
	Drops *drop.Counters
	Log   zerolog.Logger
}

// Arrival says when and how a message came.
type Arrival struct {
	At   time.Time
	Time reading.Time
	// From is the sender's address, which a Sender with an identity does not include. It is not
	// stored with held data, so a restart loses it.
	From netip.Addr
	// IdentifyBy is the listener's setting.
	IdentifyBy IdentifyBy
	// Stream says that the transport does not duplicate messages.
	Stream bool
	// Connection is set where templates last as long as a connection.
	Connection *Connection
	// Noisy says that the transport has no checksum, so bytes may be corrupt.
	Noisy bool
}

// Origin says where a reading came from.
type Origin struct {
	Sender   Sender
	Rule     *Rule
	Arrival  Arrival
	Dialect  tinyipfix.Dialect
	Template tinyipfix.SetID
	// Established says that the sender has been sending data for at least probationTime.
	Established bool
	// Late and Restarted come from the sequence number. Late says that a later message arrived
	// first, and Restarted that this is the first data since the sender restarted.
	Late, Restarted bool
}

// Collector turns messages into readings. It has no lock of its own, and must be used only
// inside the buffer's Stage, whose lock guards it.
type Collector struct {
	node  string
	rules ruleSet
	take  func(*buffer.Batch, reading.Reading, Origin)
	drops *drop.Counters
	log   zerolog.Logger

	// now is when the latest message came.
	started, now time.Time
	seed         maphash.Seed

	cache    *meterCache
	shapes   *simplelru.LRU[shapeKey, *shape.Shape]
	registry registry
	held     heldStore
	// heldPorts lists, by address, the senders with a port that had held data at startup.
	heldPorts map[netip.Addr][]Sender
	loss      Loss
	// heldLogLimit and childLogLimit rate-limit the log lines about held data and about senders
	// that look like concentrators.
	heldLogLimit, childLogLimit policy.Allowance
	changes                     uint64
	// ambiguousLogLimit is separate, so that other problems do not suppress its warning.
	ambiguousLogLimit policy.Allowance
	// writeLimit rate-limits writing new senders to the buffer.
	writeLimit    policy.Allowance
	layoutLimiter layoutLimiter
}

// New returns a collector with the meters and the held data that are in the
// buffer. Data whose template is now in the config is released.
func New(b *buffer.Batch, cfg Config) (*Collector, error) {
	c := &Collector{
		node: cfg.Node, rules: newRuleSet(cfg.Rules), take: cfg.Take, drops: cfg.Drops, log: cfg.Log,
		started: time.Now(), now: time.Now(), seed: maphash.MakeSeed(), cache: newMeterCache(),
		registry:      registry{limits: cfg.Limits, entries: map[Sender]*entry{}, byAddress: map[netip.Addr]addressEntries{}},
		held:          heldStore{limit: cfg.Limits.HeldBytes, bySender: map[Sender][]*heldMessage{}},
		heldPorts:     map[netip.Addr][]Sender{},
		childLogLimit: policy.Allowance{Interval: time.Hour, Burst: 2},
		heldLogLimit:  policy.Allowance{Interval: 10 * time.Minute, Burst: 5},

		ambiguousLogLimit: policy.Allowance{Interval: time.Minute, Burst: 5},
		writeLimit:        policy.Allowance{Interval: time.Second, Burst: cfg.Limits.Meters},
		layoutLimiter:     newLayoutLimiter(),
	}
	c.shapes, _ = simplelru.NewLRU[shapeKey, *shape.Shape](cachedShapes, nil) // The size is positive.
	if err := errors.Join(c.loadRegistry(b), c.held.load(b)); err != nil {
		return nil, err
	}
	for _, sender := range slices.Collect(maps.Keys(c.held.bySender)) {
		if m := c.meter(b, sender, c.rules.find(sender)); m != nil {
			c.release(b, m)
		}
		if sender.Addr.Port() != 0 {
			c.heldPorts[sender.Addr.Addr()] = append(c.heldPorts[sender.Addr.Addr()], sender)
		}
	}
	return c, nil
}

// Stats describes a collector.
type Stats struct {
	Meters, Held int
	Loss         Loss
}

// Stats returns the collector's figures.
func (c *Collector) Stats() Stats {
	return Stats{Meters: len(c.registry.entries), Held: c.held.all.Len(), Loss: c.loss}
}
