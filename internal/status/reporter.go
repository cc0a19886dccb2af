package status

import (
	"sync/atomic"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/listen"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/local/gpsd"
	"github.com/tinyipfix/concentrator/internal/local/sensor"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/internal/util/logqueue"
	"github.com/tinyipfix/concentrator/internal/util/problem"
	"github.com/tinyipfix/concentrator/internal/util/version"
)

// Sources holds the parts of a node that last as long as it does.
type Sources struct {
	Node       string
	Started    time.Time
	Clock      *clock.Clock
	Ring       *buffer.Ring
	Pipeline   *ingest.Pipeline
	Drops      *drop.Counters
	Problems   *problem.Registry
	LogDropped func() logqueue.Dropped
}

// Parts holds the parts of a node that a reload can replace.
type Parts struct {
	BufferPath string
	InRAM      bool
	Listeners  []*listen.Listener
	Upstreams  []*forward.Upstream
	Sensors    []*sensor.Sensor
	// Location tracks the node's own location. It is nil if none is configured.
	Location *gpsd.Tracker
	// PageURL is nil if there is no status page.
	PageURL     func() string
	ReloadError error
	PastDrops   UpstreamDrops
}

// UpstreamDrops sums the readings that upstreams have dropped. Parts.PastDrops keeps the
// sum for those that reloads have replaced.
type UpstreamDrops struct{ tooLarge, expired uint64 }

// Add adds the drops of one upstream.
func (d *UpstreamDrops) Add(s forward.Status) {
	d.tooLarge += s.TooLarge
	d.expired += s.Expired
}

// Reporter assembles the status of one node. It is safe for concurrent use.
type Reporter struct {
	Sources
	parts atomic.Pointer[Parts]
}

// NewReporter returns a reporter, and registers its checks with sources.Problems.
func NewReporter(sources Sources) *Reporter {
	r := &Reporter{Sources: sources}
	r.parts.Store(new(Parts))
	r.watchProblems()
	return r
}

// SetParts is called after the start and after each reload.
func (r *Reporter) SetParts(parts Parts) { r.parts.Store(&parts) }

// Status returns the node's counters and state.
func (r *Reporter) Status() Status {
	parts := r.parts.Load()
	counts, failure := r.Pipeline.Committed()
	ring := r.Ring.Stats()
	stats := r.Pipeline.Stats()
	s := Status{
		Node: r.Node, Version: version.String(), Uptime: int64(time.Since(r.Started).Seconds()),
		Clock: r.Clock.Read().Quality.String(), TimeZone: time.Local.String(), LogDropped: r.LogDropped().Lines,
		Accepted: counts.Accepted, Own: counts.Own, BadTimes: counts.BadTimes,
		Meters: stats.Meters, Silent: stats.Silent, Held: stats.Held, Sequence: stats.Sequence,
		Rules: stats.Rules, Aggregates: stats.Aggregates, Hints: stats.Hints, Children: stats.Children,
		Summaries: Summaries{Readings: counts.Summarised, Made: counts.Summaries, Open: stats.Windows},
		Conflicts: r.conflicts(),
		Buffer: Buffer{
			Path: parts.BufferPath, InRAM: parts.InRAM,
			Repairs: ring.Repairs, Size: ring.FileSize, MaxSize: ring.MaxSize, Commits: ring.Commits,
		},
		Listeners: []listen.Status{}, Upstreams: []forward.Status{}, Sensors: []sensor.Status{},
	}
	if failure != nil {
		s.Buffer.Error = failure.Error()
	}
	for _, l := range parts.Listeners {
		s.Listeners = append(s.Listeners, l.Status())
	}
	for _, u := range parts.Upstreams {
		s.Upstreams = append(s.Upstreams, u.Status())
	}
	s.Dropped = r.dropCounts(parts.PastDrops, s.Upstreams)
	for _, source := range parts.Sensors {
		s.Sensors = append(s.Sensors, source.Status())
	}
	if parts.Location != nil {
		s.Location = new(parts.Location.Status())
	}
	s.Removed = r.removedUpstreams()
	if parts.ReloadError != nil {
		s.ReloadError = parts.ReloadError.Error()
	}
	if parts.PageURL != nil {
		s.Page = parts.PageURL()
	}
	s.Problems = r.problemLines()
	s.Failing = len(r.bufferProblems()) > 0
	return s
}

func (r *Reporter) conflicts() []meters.Conflict {
	return r.Pipeline.Directory().Conflicts(r.Clock.Now().Unix)
}

// dropCounts returns the drop counters together with those that the ring and the upstreams keep.
func (r *Reporter) dropCounts(sum UpstreamDrops, upstreams []forward.Status) map[drop.Reason]uint64 {
	for _, u := range upstreams {
		sum.Add(u)
	}
	ring := r.Ring.Stats()
	counts := r.Drops.Counts()
	add := func(reason drop.Reason, count uint64) {
		if count > 0 {
			counts[reason] += count
		}
	}
	add(drop.Overwritten, ring.Overwritten)
	add(drop.Damaged, ring.Lost)
	add(drop.TooLarge, sum.tooLarge)
	add(drop.Expired, sum.expired)
	return counts
}

// Faults sums the drops that no rule or setting asked for.
func Faults(dropped map[drop.Reason]uint64) (total uint64) {
	for reason, count := range dropped {
		if reason.IsLoss() {
			total += count
		}
	}
	return total
}

// Backlogs returns each upstream's backlog. It costs far less than Status.
func (r *Reporter) Backlogs() map[string]uint64 {
	backlogs := map[string]uint64{}
	for _, u := range r.parts.Load().Upstreams {
		s := u.Status()
		backlogs[s.Name] = s.Backlog
	}
	return backlogs
}

// SearchMeters returns the meters that the status page shows.
func (r *Reporter) SearchMeters(search meters.Search) meters.SearchResult {
	return r.Pipeline.SearchMeters(search)
}

// Health returns what the node's own health sensor reports.
func (r *Reporter) Health() sensor.Health {
	s := r.Status()
	h := sensor.Health{Accepted: s.Accepted, Dropped: Faults(s.Dropped)}
	for _, u := range s.Upstreams {
		h.Backlog = max(h.Backlog, u.Backlog)
		h.Evicted += u.Evicted
	}
	return h
}
