package meters

import (
	"math"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/util/layoutcache"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	// trendLength is how many values of a meter are kept, at most one a second.
	trendLength = 24
	// A meter is silent after silentGaps times its usual gap between readings, plus silentSlack.
	silentGaps  = 3
	silentSlack = 5 * time.Second
	// UnknownGap is how long a meter whose usual gap is not known may be quiet before it counts as
	// silent.
	UnknownGap = time.Hour
)

// Via says how and when a reading arrived.
type Via struct {
	// Sender is the meter or, if Relayed, the child. It is zero for the node's own sensors.
	Sender  collect.Sender
	Relayed bool
	At      time.Time
}

// Recent is what has been heard from a meter since the node started.
type Recent struct {
	Via
	Readings uint64
	Last     reading.Reading
	// gap is about the longest recent pause between its readings.
	gap time.Duration

	// trend holds the last values of the field named trendOf, the oldest first.
	trend    [trendLength]float32
	trendOf  *reading.Column
	trendLen uint8
	trendAt  uint32
	// offTrend counts the consecutive readings whose main field was not trendOf.
	offTrend uint8
}

// Silent reports whether the meter is overdue.
func (r *Recent) Silent(now time.Time) bool {
	if r.gap == 0 {
		return now.Sub(r.At) > UnknownGap
	}
	return now.Sub(r.At) > silentGaps*r.gap+silentSlack
}

// gapTo returns the pause before a reading. A child that works off a backlog sends
// far faster than the meter measures, so there the readings' own times count too.
func (r *Recent) gapTo(next reading.Reading, via Via) time.Duration {
	gap := via.At.Sub(r.At)
	if last := r.Last.Time.Unix; via.Relayed && last != 0 && next.Time.Unix > last {
		gap = max(gap, min(time.Duration(next.Time.Unix-last)*time.Second, UnknownGap))
	}
	return gap
}

// Activity tracks the most recently heard meters. It is kept in memory only, and is not safe
// for concurrent use.
type Activity struct {
	meters *simplelru.LRU[reading.MeterID, *Recent]
	main   *layoutcache.Cache[*reading.Column]
}

// NewActivity returns an empty tracker. Call Configure before using it.
func NewActivity() *Activity {
	lru, _ := simplelru.NewLRU[reading.MeterID, *Recent](1, nil) // The size is positive.
	return &Activity{meters: lru}
}

// Configure sets the catalogue that describes fields, and how many meters are tracked at most.
func (a *Activity) Configure(catalogue *reading.Catalogue, limit int) {
	a.meters.Resize(max(limit, 1))
	// The main field is the first number that has a unit, or else the first number.
	a.main = layoutcache.New(func(l *reading.Layout) (main *reading.Column) {
		for _, c := range catalogue.Columns(l) {
			if c.Element.Type.Numeric() && (main == nil || main.Element.Unit == "" && c.Element.Unit != "") {
				main = &c
			}
		}
		return main
	})
}

// Observe records a reading. A summary does not add to the meter's trend.
func (a *Activity) Observe(r reading.Reading, via Via, summary bool) {
	m, ok := a.meters.Get(r.Meter)
	if !ok {
		m = new(Recent)
		a.meters.Add(r.Meter, m)
	} else if gap := m.gapTo(r, via); gap >= time.Second/10 { // Shorter gaps are within one burst.
		m.gap = max(gap, m.gap-m.gap/8)
	}
	m.Via = via
	m.Readings++
	r.Value = append(m.Last.Value[:0], r.Value...)
	m.Last = r
	if summary || m.trendAt == r.Time.Unix && m.trendLen > 0 {
		return
	}
	c := a.main.Get(r.Layout)
	if c == nil {
		return
	}
	// A meter may alternate between layouts, so the trend changes to another field only when its
	// present field has been absent for trendLength readings.
	if m.trendOf != nil && m.trendOf.Element.Key != c.Element.Key {
		m.offTrend++
		if m.offTrend < trendLength {
			return
		}
	}
	m.offTrend = 0
	// The trend also restarts if a reload has changed what its field means.
	if m.trendOf != nil && m.trendOf.Element != c.Element {
		m.trendLen = 0
	}
	if x, ok := c.Element.Number(c.In(r.Value)); ok && math.Abs(x) <= math.MaxFloat32 {
		if m.trendLen == trendLength {
			m.trendLen = uint8(copy(m.trend[:], m.trend[1:]))
		}
		m.trend[m.trendLen] = float32(x)
		m.trendLen++
		m.trendOf = c
		m.trendAt = r.Time.Unix
	}
}

// IDs returns the meters that have been heard.
func (a *Activity) IDs() []reading.MeterID { return a.meters.Keys() }

// Peek returns what has been heard from a meter, or nil. The next Observe may change it.
func (a *Activity) Peek(id reading.MeterID) *Recent {
	m, _ := a.meters.Peek(id)
	return m
}

// Clone returns a copy that Observe does not change. The copy of nil is nil.
func (r *Recent) Clone() *Recent {
	if r == nil {
		return nil
	}
	clone := *r
	clone.Last.Value = slices.Clone(r.Last.Value)
	return &clone
}

// Forget removes a meter.
func (a *Activity) Forget(id reading.MeterID) { a.meters.Remove(id) }

// CountSilent returns how many meters are overdue.
func (a *Activity) CountSilent(now time.Time) (n int) {
	for _, m := range a.meters.Values() {
		if m.Silent(now) {
			n++
		}
	}
	return n
}
