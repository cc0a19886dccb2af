// Package ingest is the way into the buffer. A reading is shaped and named, put
// to the rules, counted into windows, and stored for the upstreams that want it.
// The batch is committed when the budget allows.
package ingest

import (
	"errors"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/internal/util/layoutcache"
	"github.com/tinyipfix/concentrator/internal/util/problem"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// maxLocations is how many meters' locations are kept to send again.
const maxLocations = 4096

// Config is what an Intake needs for as long as it lives.
type Config struct {
	Ring      *buffer.Ring
	Clock     *clock.Clock
	Directory *meters.Directory
	Drops     *drop.Ledger
	Problems  *problem.Registry
	Log       zerolog.Logger
	// Checkpoint stages state that belongs with the readings so far. What it
	// returns, if not nil, is called inside Stage once they are safe.
	Checkpoint func(*buffer.Batch) func()
	// Observe is told, inside Stage, of each reading before the rules are.
	Observe func(r reading.Reading, via meters.Via, summary bool)
}

// Settings is what the config file decides.
type Settings struct {
	Node           string
	Enterprise     reading.Enterprise
	Catalogue      *reading.Catalogue
	CommitInterval time.Duration
	// Announce is how often a meter is announced. Zero is never.
	Announce   time.Duration
	Rules      []policy.Rule
	Specs      []aggregate.Spec
	MaxWindows int
	Routes     []Route
	// Retired holds the cursors that get no new readings.
	Retired buffer.Audience
}

// Counts says how many readings have been taken in.
type Counts struct {
	// Accepted are from meters and children, and Own from this node's sensors.
	Accepted, Own uint64
	// Summarised counts those of both that a window took, and Summaries what the
	// windows gave.
	Summarised, Summaries uint64
	// BadTimes counts the readings whose own time gave way to their arrival time.
	BadTimes uint64
}

// Intake is safe for concurrent use. Methods that take a batch run inside the
// ring's Stage.
type Intake struct {
	cfg Config

	// These are guarded by Stage.
	settings      Settings
	kinds         *layoutcache.Cache[kind]
	shaper        *meters.Shaper
	rules         *policy.Engine
	windows       *aggregate.Summarizer
	fields        *fieldTracker
	locations     *location.Book
	announcements policy.Allowance
	conflictLogs  policy.Allowance
	staged        Counts
	// windowsDue is when Run will next look at the windows; see Summarizer.Due.
	windowsDue   time.Time
	windowsKnown bool
	// refused says that the buffer has refused a summary since Run last looked.
	refused bool

	wake chan struct{}
	// unsafe holds the checkpoints that wait for a commit to succeed.
	unsafe  []func()
	failing atomic.Bool

	mu        sync.Mutex
	committed Counts
	failure   error
}

// New returns an intake. Configure it before use. Nothing is committed until Run
// or Commit is called.
func New(cfg Config) *Intake {
	if cfg.Problems == nil {
		cfg.Problems = new(problem.Registry)
	}
	if cfg.Observe == nil {
		cfg.Observe = func(reading.Reading, meters.Via, bool) {}
	}
	in := &Intake{
		cfg: cfg, wake: make(chan struct{}, 1),
		// A flood of new IDs must not fill the uplink with announcements.
		announcements: policy.Allowance{Interval: time.Second, Burst: 4096},
		conflictLogs:  policy.Allowance{Interval: time.Minute, Burst: 10},
	}
	cfg.Problems.Watch(in.fieldProblems)
	return in
}

// Configure puts settings into effect. Open windows go on if their spec does.
func (in *Intake) Configure(b *buffer.Batch, s Settings) error {
	if in.windows != nil {
		in.saveWindows(b)
	}
	if in.locations == nil || s.Enterprise != in.settings.Enterprise {
		in.locations = location.NewBook(s.Enterprise, maxLocations)
	}
	in.settings = s
	in.kinds = layoutcache.New(func(l *reading.Layout) kind { return kindOf(s.Enterprise, l) })
	in.shaper, in.rules = meters.NewShaper(s.Catalogue), policy.NewEngine(s.Rules, s.Catalogue)
	in.fields = newFieldTracker(s)
	return errors.Join(in.fields.load(b), in.loadWindows(b))
}

// kind is what a record is.
type kind uint8

const (
	rawKind kind = iota
	summaryKind
	announcementKind
	locationKind
	// aheadKind is the copy of an urgent reading that goes ahead of its summary.
	aheadKind
)

func kindOf(own reading.Enterprise, l *reading.Layout) kind {
	switch {
	case records.IsSummary(own, l):
		return summaryKind
	case records.IsAnnouncement(own, l):
		return announcementKind
	case location.Is(l, own):
		return locationKind
	}
	return rawKind
}

// Take stages a reading from the collector.
func (in *Intake) Take(b *buffer.Batch, r reading.Reading, from collect.Origin) {
	if from.Rule.Concentrator {
		in.relay(b, r, from.Arrival)
		return
	}
	source := policy.Source{Addr: from.Arrival.From, Arrived: from.Arrival.At}
	in.shaper.Shape(r, from, func(r reading.Reading) {
		r = in.checkMeterTime(r, from.Arrival.Time)
		in.announceMeter(b, r.Meter, from)
		in.cfg.Observe(r, meters.Via{Sender: from.Sender, At: from.Arrival.At}, false)
		if in.admit(b, r, source, from.Arrival.Time, sequenceOf(from)) {
			in.staged.Accepted++
		}
	})
}

// Offer stages a reading from a child that can keep it. Rather than drop it, or
// evict another for it, it reports false.
func (in *Intake) Offer(b *buffer.Batch, r reading.Reading, arrival collect.Arrival) bool {
	if in.failing.Load() || in.cfg.Ring.Congested() || !b.Takes(r.Layout) {
		return false
	}
	in.relay(b, r, arrival)
	return true
}

// relay stages a record from another concentrator, the only kind of sender whose
// summaries, announcements and locations are believed.
func (in *Intake) relay(b *buffer.Batch, r reading.Reading, arrival collect.Arrival) {
	accepted := false
	via := meters.Via{Sender: collect.Sender{Addr: netip.AddrPortFrom(arrival.From, 0)}, Relayed: true, At: arrival.At}
	switch in.kinds.For(r.Layout) {
	case rawKind:
		r = in.checkRelayedTime(r, arrival.Time)
		in.cfg.Observe(r, via, false)
		accepted = in.admit(b, r, policy.Source{Addr: arrival.From, Arrived: arrival.At, Relayed: true}, arrival.Time, aggregate.InSequence)
	case summaryKind:
		in.cfg.Observe(r, via, true)
		in.fields.observe(b, r, true)
		name := in.cfg.Directory.Name(r.Meter)
		merged := in.summarise(b, aggregate.Moment{At: arrival.At, Unix: arrival.Time.Unix}, r, name, aggregate.InSequence)
		accepted = in.store(b, r, in.route(r.Meter, name, summaryKind, merged)) || merged
		in.relieveWindows(b)
	case announcementKind:
		a, _ := records.ParseAnnouncement(in.settings.Enterprise, r) // Its layout is one.
		in.claim(b, r.Meter, a, arrival.Time)
		in.store(b, r, in.route(r.Meter, in.cfg.Directory.Name(r.Meter), announcementKind, false))
	case locationKind:
		in.storeLocation(b, r)
	default:
	}
	if accepted {
		in.staged.Accepted++
	}
}

// TakeOwn stages one of the node's own readings.
func (in *Intake) TakeOwn(meter reading.MeterID, layout *reading.Layout, value []byte) {
	now := in.cfg.Clock.Now()
	in.cfg.Ring.Stage(func(b *buffer.Batch) {
		in.announce(b, meter, records.Announcement{Name: in.cfg.Directory.Label(meter)}, now)
		r := reading.Reading{Meter: meter, Time: now, Layout: layout, Value: value}
		in.cfg.Observe(r, meters.Via{At: time.Now()}, false)
		if in.admit(b, r, policy.Source{Arrived: time.Now()}, now, aggregate.InSequence) {
			in.staged.Own++
		}
	})
}

var dropReasons = map[policy.Verdict]drop.Reason{
	policy.Unchanged: drop.Deadband, policy.Unwanted: drop.Rule, policy.OutOfRange: drop.OutOfRange, policy.OverRate: drop.RateCap,
}

// admit puts a raw reading to the rules and the windows, and reports whether it
// is staged in some form.
func (in *Intake) admit(b *buffer.Batch, r reading.Reading, from policy.Source, now reading.Time, sequence aggregate.Sequence) bool {
	defer in.relieveWindows(b)
	in.fields.observe(b, r, false)
	from.Name = in.cfg.Directory.Name(r.Meter)
	r, verdict := in.rules.Apply(r, from)
	// Leaving out what a deadband drops would skew a mean.
	summarised := verdict <= policy.Unchanged && in.summarise(b, aggregate.Moment{At: from.Arrived, Unix: now.Unix}, r, from.Name, sequence)
	if verdict >= policy.Unchanged {
		if !summarised {
			in.cfg.Drops.Count(dropReasons[verdict], 1)
		}
		return summarised
	}
	stored := in.store(b, r, in.route(r.Meter, from.Name, rawKind, summarised))
	if verdict == policy.KeepUrgent {
		if summarised {
			in.sendAhead(b, r, from.Name)
		}
		b.Urgent()
	}
	return stored || summarised
}

// sendAhead stages an urgent reading for the upstreams that would otherwise see it
// only in its summary. It is marked, so that no later hop counts it again.
func (in *Intake) sendAhead(b *buffer.Batch, r reading.Reading, name string) {
	mark, value := records.InSummary(in.settings.Enterprise)
	// A record too large for the mark is too large to reach another hop.
	if layout, err := reading.NewLayout(r.Layout.Stamp(), append(slices.Clip(r.Layout.Fields()), mark)); err == nil {
		r.Layout, r.Value = layout, append(slices.Clip(r.Value), value)
	}
	in.store(b, r, in.route(r.Meter, name, aheadKind, false))
}

// store appends a record unless no upstream wants it. It reports false, and
// counts the loss, if there is no room.
func (in *Intake) store(b *buffer.Batch, r reading.Reading, to routing) bool {
	if !to.wanted {
		b.Touch() // A commit is what makes it count as accepted.
		return true
	}
	err := b.Append(r, to.Route)
	switch {
	case err == nil:
		return true
	case errors.Is(err, buffer.ErrLayouts):
		in.cfg.Drops.Report(drop.LayoutLimit, 1, func(e *zerolog.Event) { e.Uint32("meter", uint32(r.Meter)) })
	default:
		in.cfg.Drops.Report(drop.BufferBusy, 1, nil)
	}
	return false
}
