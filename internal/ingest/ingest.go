// Package ingest owns the way into the buffer. It decodes what listeners receive, applies
// the rules and windows, stores readings for the upstreams that want them, and commits.
// Start with pipeline.go, which has the stages of a reading in order.
//
// One lock guards the pipeline: the one that buffer.Ring.Stage holds, called the stage
// lock here. No other part of a running node calls Stage. Exported methods take the lock
// themselves, and a function that is given a *buffer.Batch runs with it held.
package ingest

import (
	"errors"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/format/shape"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/internal/util/layoutcache"
	"github.com/tinyipfix/concentrator/internal/util/problem"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// maxLocations is how many meters' locations are kept so that they can be sent again.
const maxLocations = 4096

// Config holds what stays the same for the life of a Pipeline.
type Config struct {
	Ring     *buffer.Ring
	Clock    *clock.Clock
	Drops    *drop.Counters
	Problems *problem.Registry
	Log      zerolog.Logger
	// InRAM, TrustRAM and StateFile are the buffer's settings of those names.
	InRAM, TrustRAM bool
	StateFile       string
	// Commits, if not nil, is signalled before each commit. The send never blocks.
	Commits chan struct{}
}

// LoadOptions describes the node to Load.
type LoadOptions struct {
	Node, BufferPath string
	CommitInterval   time.Duration
	// MaxNames limits the announced meters that are remembered.
	MaxNames, MaxChildren int
}

// Settings holds what a reload can change about the handling of a decoded reading.
type Settings struct {
	Node           string
	Enterprise     reading.Enterprise
	Catalogue      *reading.Catalogue
	CommitInterval time.Duration
	// Announce is how often a meter is announced. Zero means never.
	Announce   time.Duration
	Rules      []policy.Rule
	Specs      []aggregate.Spec
	MaxWindows int
	Routes     []Route
	// Retired holds the cursors that get no new readings.
	Retired buffer.Audience
}

// Topology lists the listeners and upstreams on either side of the pipeline.
type Topology struct {
	// MessageCounts has the message counter of each listener.
	MessageCounts []*atomic.Uint64
	Upstreams     []Upstream
	// Configured names every upstream in the config, even one that failed to start.
	Configured []string
}

// Upstream is what the pipeline needs of a running upstream.
type Upstream struct {
	Name   string
	Cursor *buffer.Cursor
	// RelayTrace passes a child's trace message on towards the top of the mesh.
	RelayTrace func(message []byte)
}

// Counts says how many readings have entered the pipeline.
type Counts struct {
	// Accepted counts readings from meters and children, and Own those from this node's sensors.
	Accepted, Own uint64
	// Summarised counts the readings that went into windows, and Summaries what came out.
	Summarised, Summaries uint64
	// BadTimes counts the readings whose own time was replaced by their arrival time.
	BadTimes uint64
}

// Pipeline takes readings into one buffer. It is safe for concurrent use.
type Pipeline struct {
	// These do not change after Load.
	cfg       Config
	node      string
	started   time.Time
	directory *meters.Directory
	ram       *ramBuffer // Nil unless the buffer is in RAM or has a state file.

	// The stage lock guards these.
	collector       *collect.Collector
	collectorRules  []collect.Rule
	collectorLimits collect.Limits
	children        *children
	settings        Settings
	kinds           *layoutcache.Cache[kind]
	mapper          *shape.FieldMapper
	activity        *meters.Activity
	tails           []*tail
	tailEncoder     *jsonl.Encoder
	rules           *policy.Engine
	windows         *aggregate.Summarizer
	fields          *fieldTracker
	locations       *location.LatestCache
	announcements   policy.Allowance
	conflictLogs    policy.Allowance
	staged          Counts
	losses          lossTracker
	// windowsDue is when Run will next check the windows, if windowsScheduled is set.
	windowsDue       time.Time
	windowsScheduled bool
	// summaryRefused says that the buffer has had no room for a summary since that check.
	summaryRefused bool

	topology atomic.Pointer[Topology]
	// wake tells Run that a window is due sooner than it expects.
	wake chan struct{}
	// uncommitted holds the children's checkpoints that wait for a commit to succeed.
	uncommitted []link.Checkpoint
	failing     atomic.Bool

	mu        sync.Mutex
	committed Counts
	failure   error
}

// New returns a pipeline. Call Load, Apply and ApplyCollector before giving it messages.
// Nothing is committed until Run or Commit is called.
func New(cfg Config) *Pipeline {
	if cfg.Problems == nil {
		cfg.Problems = new(problem.Registry)
	}
	p := &Pipeline{
		cfg: cfg, started: time.Now(), activity: meters.NewActivity(), wake: make(chan struct{}, 1),
		// A flood of new IDs must not fill the uplink with announcements.
		announcements: policy.Allowance{Interval: time.Second, Burst: 4096},
		conflictLogs:  policy.Allowance{Interval: time.Minute, Burst: 10},
	}
	p.topology.Store(new(Topology))
	if cfg.InRAM || cfg.StateFile != "" {
		p.ram = newRAMBuffer(p)
	}
	return p
}

// Load reads the announced meters and the children's positions from the buffer.
func (p *Pipeline) Load(o LoadOptions) (err error) {
	if p.cfg.StateFile != "" {
		p.cfg.Problems.AddCheck(p.ram.file.failure.Check)
	}
	p.cfg.Problems.AddCheck(p.fieldProblems)
	p.node = o.Node
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		p.directory, err = meters.OpenDirectory(b, o.MaxNames)
		if err == nil {
			p.children, err = openChildren(p, b, o)
		}
	})
	return err
}

// Directory returns the names and origins of the meters.
func (p *Pipeline) Directory() *meters.Directory { return p.directory }

// Apply puts settings into effect, and tracks the activity of at most maxMeters meters.
// Unless the settings have changed or force is set, the rules keep their state and counters.
func (p *Pipeline) Apply(s Settings, maxMeters int, force bool) (err error) {
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		p.activity.Configure(s.Catalogue, maxMeters)
		p.tailEncoder = jsonl.NewEncoder(jsonl.Options{Catalogue: s.Catalogue, Enterprise: s.Enterprise, Name: p.directory.Name})
		if force || !reflect.DeepEqual(p.settings, s) {
			err = p.configure(b, s)
		}
	})
	return err
}

// SetRetired changes Settings.Retired alone.
func (p *Pipeline) SetRetired(retired buffer.Audience) (err error) {
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		if s := p.settings; s.Retired != retired {
			s.Retired = retired
			err = p.configure(b, s)
		}
	})
	return err
}

// configure rebuilds the stages. An open window is kept if its spec is unchanged.
func (p *Pipeline) configure(b *buffer.Batch, s Settings) error {
	if p.windows != nil {
		p.saveWindows(b)
	}
	if p.locations == nil || s.Enterprise != p.settings.Enterprise {
		p.locations = location.NewLatestCache(s.Enterprise, maxLocations)
	}
	p.settings = s
	p.kinds = layoutcache.New(func(l *reading.Layout) kind { return kindOf(s.Enterprise, l) })
	p.mapper = shape.NewFieldMapper(s.Catalogue)
	p.rules = policy.NewEngine(s.Rules, s.Catalogue)
	p.fields = newFieldTracker(s)
	return errors.Join(p.fields.load(b), p.loadWindows(b))
}

// ApplyCollector sets how the meters' messages are decoded. It replaces the collector if
// the rules or limits have changed, or if force is set. That may release held data into
// the pipeline, so call Apply first.
func (p *Pipeline) ApplyCollector(rules []collect.Rule, limits collect.Limits, force bool) (err error) {
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		if p.collector != nil && !force && reflect.DeepEqual(p.collectorRules, rules) && p.collectorLimits == limits {
			return
		}
		var next *collect.Collector
		next, err = collect.New(b, collect.Config{
			Node: p.node, Rules: rules, Limits: limits, Take: p.addFromMeter, Drops: p.cfg.Drops, Log: p.cfg.Log,
		})
		if err != nil {
			return
		}
		if p.collector != nil {
			p.losses.pastSequence = p.sequenceLoss()
		}
		p.collector, p.collectorRules, p.collectorLimits = next, rules, limits
	})
	return err
}

// SetTopology tells the pipeline which listeners and upstreams are now running.
func (p *Pipeline) SetTopology(t Topology) { p.topology.Store(&t) }

// Ping returns once it has had the stage lock, which shows that the pipeline is not stuck.
func (p *Pipeline) Ping() { p.cfg.Ring.Stage(func(*buffer.Batch) {}) }
