package ingest

import (
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	windowTable buffer.Table = 'w'
	// WindowSize is about what an open window takes in the buffer.
	WindowSize = 128
	// WindowFieldSize is what each of its fields adds.
	WindowFieldSize = 96
	// closeGap spaces the looks at the open windows, each of which visits all.
	closeGap = 250 * time.Millisecond
)

func (in *Intake) loadWindows(b *buffer.Batch) error {
	s := &in.settings
	in.windows = aggregate.NewSummarizer(aggregate.SummarizerOptions{
		Specs: s.Specs, Catalogue: s.Catalogue, Enterprise: s.Enterprise, MaxWindows: s.MaxWindows,
	})
	now := aggregate.Moment{At: time.Now(), Unix: in.cfg.Clock.Now().Unix}
	err := b.Each(windowTable, func(key, value []byte) { in.windows.Restore(now, key, value) })
	in.watchWindows()
	return err
}

func (in *Intake) saveWindows(b *buffer.Batch) {
	in.windows.Save(func(key, value []byte) {
		if value == nil {
			b.Delete(windowTable, key)
		} else {
			b.Put(windowTable, key, value)
		}
	})
}

func sequenceOf(from collect.Origin) aggregate.Sequence {
	switch {
	case from.Late:
		return aggregate.Late
	case from.Restarted:
		return aggregate.AfterRestart
	}
	return aggregate.InSequence
}

// summarise reports whether a window has taken the reading.
func (in *Intake) summarise(b *buffer.Batch, now aggregate.Moment, r reading.Reading, name string, sequence aggregate.Sequence) bool {
	if !in.windows.AddWithSequence(now, r, name, sequence) {
		return false
	}
	in.staged.Summarised++
	b.Touch()
	in.watchWindows()
	return true
}

// relieveWindows closes windows early if there are too many. It follows the storing
// of a reading, whose room the summaries must not take.
func (in *Intake) relieveWindows(b *buffer.Batch) {
	if in.windows.Len() > in.settings.MaxWindows && !in.refused {
		in.windows.Close(time.Now(), in.emitter(b))
	}
}

// watchWindows wakes Run if a window is due sooner than it knows.
func (in *Intake) watchWindows() {
	if due, ok := in.windows.Due(); ok && (!in.windowsKnown || due.Before(in.windowsDue)) {
		in.windowsDue, in.windowsKnown = due, true
		idle.Wake(in.wake)
	}
}

// closeWindows emits the summaries that are due, and returns when to come back,
// or the zero time.
func (in *Intake) closeWindows(now time.Time) (next time.Time) {
	in.cfg.Ring.Stage(func(b *buffer.Batch) {
		in.refused = false
		if due, ok := in.windows.Due(); ok && !now.Before(due) {
			in.windows.Close(now, in.emitter(b))
		}
		if in.windowsDue, in.windowsKnown = in.windows.Due(); in.windowsKnown {
			if next = now.Add(closeGap); in.windowsDue.After(next) {
				next = in.windowsDue
			}
		}
	})
	return next
}

// emitter returns a function that stages a summary. One that does not fit stays
// in its window.
func (in *Intake) emitter(b *buffer.Batch) func(reading.Reading) bool {
	return func(r reading.Reading) bool {
		if label := in.cfg.Directory.Label(r.Meter); label != "" && in.isGroup(r.Meter) {
			in.announce(b, r.Meter, records.Announcement{Name: label}, in.cfg.Clock.Now())
		}
		if to := in.route(r.Meter, in.cfg.Directory.Name(r.Meter), summaryKind, false); to.wanted && b.Append(r, to.Route) != nil {
			in.refused = true
			return false
		}
		in.staged.Summaries++
		in.cfg.Observe(r, meters.Via{}, true)
		b.Touch()
		return true
	}
}

func (in *Intake) isGroup(id reading.MeterID) bool {
	for _, spec := range in.settings.Specs {
		for _, group := range spec.Groups {
			if group.ID == id {
				return true
			}
		}
	}
	return false
}
