package aggregate

import (
	"hash/fnv"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/util/layoutcache"
	"github.com/tinyipfix/concentrator/reading"
)

// unsetBefore is the start of 2025. An untrusted clock that shows an earlier time has
// not been set, and may show the same time after every boot.
const unsetBefore = 1735689600

// Moment is the current time by two clocks.
type Moment struct {
	// At is by the monotonic clock, and Unix by the one that times readings.
	At   time.Time
	Unix uint32
}

// SummarizerOptions says what to summarise.
type SummarizerOptions struct {
	Specs     []Spec
	Catalogue *reading.Catalogue
	// Enterprise is that of the summaries' own elements.
	Enterprise reading.Enterprise
	// MaxWindows bounds the open windows, and the meters whose counters are followed.
	MaxWindows int
}

// Summarizer turns readings, and the summaries of other nodes, into summaries of
// aligned time windows. A reading for a window that has closed opens it again,
// and so gives a further summary. It is not safe for concurrent use.
type Summarizer struct {
	options SummarizerOptions
	specIDs []uint64
	plans   *layoutcache.Cache[*layoutPlan]
	// merging says for each spec whether it has merged another node's summary.
	merging []bool
	// intervals holds for each spec the window of its latest reading.
	intervals []interval
	stats     []SpecStats

	windows  map[windowKey]*window
	counters *simplelru.LRU[counterKey, *counter]
	// due is no later than the first window closes, or zero if there is none.
	due time.Time

	// These hold the keys that have changed since the last call of Save.
	changedWindows  map[windowKey]struct{}
	changedCounters map[counterKey]struct{}

	parsed, input records.Summary
	// parsedColumns names the fields of parsed.
	parsedColumns []reading.Column
}

// layoutPlan says how each spec reads a layout.
type layoutPlan struct {
	// counted is set for a raw reading that is in a summary already.
	summary, counted bool
	// columns holds for each spec its fields, with a zero Length where absent.
	columns [][]reading.Column
}

// NewSummarizer returns a summarizer with no open window.
func NewSummarizer(options SummarizerOptions) *Summarizer {
	s := &Summarizer{
		options: options, windows: map[windowKey]*window{},
		changedWindows: map[windowKey]struct{}{}, changedCounters: map[counterKey]struct{}{},
	}
	counters := 1
	for i := range options.Specs {
		if options.Specs[i].Functions&Increase != 0 {
			counters = max(counters, options.MaxWindows*len(options.Specs[i].Fields))
		}
		id := options.Specs[i].hash()
		for slices.Contains(s.specIDs, id) {
			id++
		}
		s.specIDs = append(s.specIDs, id)
	}
	s.plans = layoutcache.New(s.plan)
	s.merging = make([]bool, len(options.Specs))
	s.intervals = make([]interval, len(options.Specs))
	s.stats = make([]SpecStats, len(options.Specs))
	evicted := func(key counterKey, c *counter) { markDeleted(s.changedCounters, key, c.saved) }
	s.counters, _ = simplelru.NewLRU(counters, evicted)
	return s
}

// markDeleted records that an entry is gone, so that Save deletes it. An entry that was
// never saved needs no deletion.
func markDeleted[K comparable](changed map[K]struct{}, key K, saved bool) {
	delete(changed, key)
	if saved {
		changed[key] = struct{}{}
	}
}

func find(columns []reading.Column, name string) int {
	return slices.IndexFunc(columns, func(c reading.Column) bool {
		return c.Name == name || strings.Contains(name, "/") && c.Element.Key.String() == name
	})
}

func (s *Summarizer) plan(l *reading.Layout) *layoutPlan {
	mark, _ := records.InSummary(s.options.Enterprise)
	p := &layoutPlan{summary: records.IsSummary(s.options.Enterprise, l), counted: slices.Contains(l.Fields(), mark)}
	all := s.options.Catalogue.Columns(l)
	for _, spec := range s.options.Specs {
		columns := make([]reading.Column, len(spec.Fields))
		for i, name := range spec.Fields {
			if j := find(all, name); j >= 0 {
				columns[i] = all[j]
			}
		}
		p.columns = append(p.columns, columns)
	}
	return p
}

// Add counts a reading of the meter with the given name, and reports whether any window
// accepted it. None does if its time is unknown, if it is marked as being in a summary,
// or if it is a summary that lacks a function or crosses the end of a window.
func (s *Summarizer) Add(now Moment, r reading.Reading, name string) (taken bool) {
	return s.AddWithSequence(now, r, name, InSequence)
}

// AddWithSequence is like Add, for a caller that tracks the meter's sequence numbers,
// as the daemon does. They help Increase to tell late readings and resets apart.
func (s *Summarizer) AddWithSequence(now Moment, r reading.Reading, name string, sequence Sequence) (taken bool) {
	if len(s.options.Specs) == 0 || r.Time.Unix == 0 {
		return false
	}
	p := s.plans.Get(r.Layout)
	if p.counted || p.summary && (!s.parsed.Parse(s.options.Enterprise, r) || s.parsed.Seconds > r.Time.Unix) {
		return false
	}
	if p.summary {
		s.parsedColumns = s.parsed.Columns(s.parsedColumns[:0], s.options.Catalogue)
	}
	for i := range s.options.Specs {
		spec := &s.options.Specs[i]
		if !spec.selects(r.Meter, name) || spec.Input == RawOnly && p.summary || spec.Input == SummariesOnly && !p.summary {
			continue
		}
		var fields uint64
		if p.summary {
			fields = s.readSummary(spec)
		} else {
			fields = s.readRaw(now, i, p.columns[i], r, sequence)
		}
		if len(s.input.Fields) > 0 && s.addInput(now, i, fields, r, name) {
			s.stats[i].Matched++
			taken = true
		}
	}
	return taken
}

// addInput merges s.input, which was read from r, into the windows of one spec.
func (s *Summarizer) addInput(now Moment, index int, fields uint64, r reading.Reading, name string) (taken bool) {
	spec := &s.options.Specs[index]
	isSummary := s.input.Seconds > 0
	from := r.Time.Unix - s.input.Seconds
	if !s.intervals[index].contains(int64(from)) {
		s.intervals[index] = spec.intervalAt(int64(from))
	}
	in := s.intervals[index]
	if int64(r.Time.Unix) > in.end || spec.functions().Carried()&^s.input.Functions.Carried() != 0 {
		s.stats[index].Unmerged++
		return false
	}
	if in.end > math.MaxUint32 {
		return false
	}
	key := windowKey{Spec: s.specIDs[index], Meter: r.Meter, Start: uint32(in.start), Fields: fields}
	if r.Time.Unix < unsetBefore {
		key.Boot = r.Time.Clock.Boot
	}
	s.merging[index] = s.merging[index] || isSummary
	if spec.Groups == nil {
		return s.add(now, index, key, from, r.Time.Clock, isSummary)
	}
	for _, group := range spec.Groups {
		key.Meter = group.ID
		// The node's own meters may open a window that summaries will join.
		if group.Members.Has(r.Meter, name) && s.add(now, index, key, from, r.Time.Clock, s.merging[index]) {
			taken = true
		}
	}
	return taken
}

// signature is a hash that identifies a set of fields and their units.
type signature struct{ hash uint64 }

func (g *signature) add(index int, unit string) {
	h := fnv.New64a()
	_, _ = h.Write([]byte(unit)) // It never fails.
	g.hash = (g.hash*31+uint64(index)+1)*1099511628211 ^ h.Sum64()
}

// readRaw sets s.input to the summary of one reading, and returns the signature of its
// fields.
func (s *Summarizer) readRaw(now Moment, index int, columns []reading.Column, r reading.Reading, sequence Sequence) uint64 {
	spec := &s.options.Specs[index]
	var g signature
	s.input = records.Summary{Count: 1, Functions: spec.functions(), Fields: s.input.Fields[:0]}
	for i, c := range columns {
		e, field := c.Element, c.In(r.Value)
		x, ok := e.Number(field)
		if !ok {
			continue
		}
		f := records.FieldSummary{Key: e.Key, Kind: records.Float, Length: 8}
		n := records.FromFloat(x)
		switch {
		case e.Type.Integer() && e.Linear():
			f.Kind, f.Length = records.Unsigned, len(field)
			if e.Type.Signed() {
				f.Kind = records.Signed
			}
			n = records.Integer(field, e.Type.Signed())
		case !e.Type.Integer() && len(field) == 4 && e.Linear() && (e.Scale == 0 || e.Scale == 1) && e.Offset == 0:
			f.Length = 4
		}
		for j := range f.Values {
			f.Values[j] = n
		}
		f.Values[records.Increase] = records.Number{}
		if spec.Functions&Increase != 0 {
			next := sample{newRegister(&f, spec.WrapsAt), n, r.Time, sequence, &s.stats[index].Increase}
			f.Values[records.Increase] = s.increase(now, counterKey{s.specIDs[index], r.Meter, uint8(i)}, next)
		}
		s.input.Fields = append(s.input.Fields, f)
		s.input.Profile = max(s.input.Profile, e.Profile)
		g.add(i, e.Unit)
	}
	return g.hash
}

func (s *Summarizer) increase(now Moment, key counterKey, next sample) records.Number {
	_, undeleted := s.changedCounters[key]
	s.changedCounters[key] = struct{}{}
	c, known := s.counters.Get(key)
	switch {
	case !known:
		s.counters.Add(key, newCounter(next, undeleted))
	case c.kind != next.Kind:
		s.counters.Add(key, newCounter(next, c.saved))
	default:
		return c.advance(now, next)
	}
	return records.Number{}
}

// readSummary sets s.input to the fields of s.parsed that the spec selects, and returns
// their signature.
func (s *Summarizer) readSummary(spec *Spec) uint64 {
	var g signature
	fields := s.input.Fields[:0]
	s.input = s.parsed
	s.input.Fields = fields
	for i, name := range spec.Fields {
		if j := find(s.parsedColumns, name); j >= 0 {
			s.input.Fields = append(s.input.Fields, s.parsed.Fields[j])
			g.add(i, s.parsedColumns[j].Element.Unit)
		}
	}
	return g.hash
}

// add merges s.input, which starts at the given time, into a window of a
// spec's latest interval.
func (s *Summarizer) add(now Moment, index int, key windowKey, from uint32, clock reading.Clock, relayed bool) bool {
	spec := &s.options.Specs[index]
	end := uint32(s.intervals[index].end)
	w := s.windows[key]
	if w == nil {
		if len(s.windows) >= 2*s.options.MaxWindows {
			return false // The caller has not been able to close any.
		}
		w = &window{summary: records.Summary{Seconds: end - key.Start, Functions: spec.functions()}, clock: clock}
		_, w.saved = s.changedWindows[key] // An earlier window of this key is yet to be deleted.
		wait := spec.Wait
		if relayed {
			wait *= 3 // Other children wait as long, and then have to send.
		}
		w.schedule(now, end, wait)
		s.open(key, w)
	} else if later := now.At.Add(min(lateIdle, max(spec.Wait, time.Second))); later.Before(w.latest) && later.After(w.closeAt) {
		w.closeAt = later
	}
	// A time that counts from a boot must never be mistaken for a trusted one.
	if key.Boot == 0 && (w.clock.Boot != clock.Boot || max(w.clock.Epoch-clock.Epoch, clock.Epoch-w.clock.Epoch) > 2) {
		w.clock = reading.Clock{}
	}
	w.merge(&s.input, from-key.Start, s.options.Catalogue)
	s.changedWindows[key] = struct{}{}
	return true
}

func (s *Summarizer) open(key windowKey, w *window) {
	s.windows[key] = w
	s.updateDue(w)
}

// updateDue brings s.due forward if the window closes earlier.
func (s *Summarizer) updateDue(w *window) {
	if s.due.IsZero() || w.closeAt.Before(s.due) {
		s.due = w.closeAt
	}
}

// Len returns how many windows are open.
func (s *Summarizer) Len() int { return len(s.windows) }

// Due returns when to call Close next, or false if no window is open. With too
// many open, that is at once.
func (s *Summarizer) Due() (time.Time, bool) {
	if len(s.windows) > s.options.MaxWindows {
		return time.Time{}, true
	}
	return s.due, len(s.windows) > 0
}

// Close calls emit with the summary of each window that is due, the oldest first. If
// more than MaxWindows are open, it also closes the oldest until they are well within
// that limit. If emit reports false, that window and the later ones stay open.
func (s *Summarizer) Close(now time.Time, emit func(reading.Reading) bool) {
	excess := 0
	if len(s.windows) > s.options.MaxWindows {
		excess = len(s.windows) - s.options.MaxWindows*7/8
	}
	s.close(emit, excess, func(w *window) bool { return !now.Before(w.closeAt) })
}

// CloseAll is like Close, but closes every window.
func (s *Summarizer) CloseAll(emit func(reading.Reading) bool) {
	s.close(emit, 0, func(*window) bool { return true })
}

// close closes the oldest windows, as many as excess, and those that are due.
func (s *Summarizer) close(emit func(reading.Reading) bool, excess int, due func(*window) bool) {
	s.due = time.Time{}
	var keys []windowKey
	for key, w := range s.windows {
		if excess > 0 || due(w) {
			keys = append(keys, key)
		} else {
			s.updateDue(w)
		}
	}
	slices.SortFunc(keys, windowKey.compare)
	accepting := true
	for i, key := range keys {
		w := s.windows[key]
		if accepting && (i < excess || due(w)) {
			if r, err := s.reading(key, w); err != nil || emit(r) {
				delete(s.windows, key)
				markDeleted(s.changedWindows, key, w.saved)
				continue
			}
			accepting = false
		}
		s.updateDue(w)
	}
}

// reading returns a window's summary as a record. It fails only if there are more
// fields than a layout can hold.
func (s *Summarizer) reading(key windowKey, w *window) (reading.Reading, error) {
	return w.summary.Reading(s.options.Enterprise, key.Meter, reading.Time{Unix: key.Start + w.summary.Seconds, Clock: w.clock})
}
