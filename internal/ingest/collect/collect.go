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
	// Take receives each reading, whose value is valid during the call only.
	Take  func(*buffer.Batch, reading.Reading, Origin)
	Drops *drop.Counters
	Log   zerolog.Logger
}

// Arrival says when and how a message came.
type Arrival struct {
	At   time.Time
	Time reading.Time
	// From is the sender's address, which an identity does not tell. Held data
	// does not keep it over a restart.
	From netip.Addr
	// IdentifyBy is the listener's setting.
	IdentifyBy IdentifyBy
	// Stream says that the transport does not duplicate messages.
	Stream bool
	// Connection is set where templates last as long as a connection.
	Connection *Connection
	// Noisy says that the transport may change bytes unnoticed.
	Noisy bool
}

// Origin says where a reading came from.
type Origin struct {
	Sender   Sender
	Rule     *Rule
	Arrival  Arrival
	Dialect  tinyipfix.Dialect
	Template tinyipfix.SetID
	// Established says that the sender is past its probation.
	Established bool
	// Late and Restarted are what the sequence number shows: that a later message
	// came first, or that this is the first data since the sender restarted.
	Late, Restarted bool
}

// Collector must be used inside the buffer's Stage only, which also guards it.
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
	// heldPorts holds the senders with a port that had data waiting at the start.
	heldPorts map[netip.Addr][]Sender
	loss      Loss
	// notices and stampNotices ration the log lines on held data and on senders
	// that look like concentrators.
	notices, stampNotices policy.Allowance
	changes               uint64
	// ambiguities has its own allowance, so that other faults do not silence it.
	ambiguities policy.Allowance
	// writes rations the unproven senders that are added to the buffer.
	writes  policy.Allowance
	novelty novelty
}

// New returns a collector with the meters and the held data that are in the
// buffer. Data whose template is now in the config is released.
func New(b *buffer.Batch, cfg Config) (*Collector, error) {
	c := &Collector{
		node: cfg.Node, rules: newRuleSet(cfg.Rules), take: cfg.Take, drops: cfg.Drops, log: cfg.Log,
		started: time.Now(), now: time.Now(), seed: maphash.MakeSeed(), cache: newMeterCache(),
		registry:     registry{limits: cfg.Limits, places: map[Sender]*place{}, byAddress: map[netip.Addr]neighbours{}},
		held:         heldStore{limit: cfg.Limits.HeldBytes, bySender: map[Sender][]*heldMessage{}},
		heldPorts:    map[netip.Addr][]Sender{},
		stampNotices: policy.Allowance{Interval: time.Hour, Burst: 2},
		notices:      policy.Allowance{Interval: 10 * time.Minute, Burst: 5},

		ambiguities: policy.Allowance{Interval: time.Minute, Burst: 5},
		writes:      policy.Allowance{Interval: time.Second, Burst: cfg.Limits.Meters},
		novelty:     newNovelty(),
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
	return Stats{Meters: len(c.registry.places), Held: c.held.all.Len(), Loss: c.loss}
}
