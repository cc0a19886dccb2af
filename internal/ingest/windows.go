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
	// closeGap is the shortest time between two scans for due windows. Each scan visits all open
	// windows.
	closeGap = 250 * time.Millisecond
)

func (p *Pipeline) loadWindows(b *buffer.Batch) error {
	s := &p.settings
	p.windows = aggregate.NewSummarizer(aggregate.SummarizerOptions{
		Specs: s.Specs, Catalogue: s.Catalogue, Enterprise: s.Enterprise, MaxWindows: s.MaxWindows,
	})
	now := aggregate.Moment{At: time.Now(), Unix: p.cfg.Clock.Now().Unix}
	err := b.Each(windowTable, func(key, value []byte) { p.windows.Restore(now, key, value) })
	p.scheduleWindows()
	return err
}

func (p *Pipeline) saveWindows(b *buffer.Batch) {
	p.windows.Save(func(key, value []byte) {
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

// closeExcessWindows closes windows early if too many are open. It runs after the reading has
// been stored, so that the summaries cannot take its room in the batch.
func (p *Pipeline) closeExcessWindows(b *buffer.Batch) {
	if p.windows.Len() > p.settings.MaxWindows && !p.summaryRefused {
		p.windows.Close(time.Now(), p.emitter(b))
	}
}

// scheduleWindows wakes Run if a window is due sooner than Run expects.
func (p *Pipeline) scheduleWindows() {
	if due, ok := p.windows.Due(); ok && (!p.windowsScheduled || due.Before(p.windowsDue)) {
		p.windowsDue, p.windowsScheduled = due, true
		idle.Wake(p.wake)
	}
}

// closeWindows stores the summaries that are due. It returns when to call it again, or the
// zero time if no window is open.
func (p *Pipeline) closeWindows(now time.Time) (next time.Time) {
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		p.summaryRefused = false
		if due, ok := p.windows.Due(); ok && !now.Before(due) {
			p.windows.Close(now, p.emitter(b))
		}
		p.windowsDue, p.windowsScheduled = p.windows.Due()
		if p.windowsScheduled {
			next = now.Add(closeGap)
			if p.windowsDue.After(next) {
				next = p.windowsDue
			}
		}
	})
	return next
}

// emitter returns a function that stores a summary. A summary that does not fit stays in its
// window.
func (p *Pipeline) emitter(b *buffer.Batch) func(reading.Reading) bool {
	return func(r reading.Reading) bool {
		if label := p.directory.Label(r.Meter); label != "" && p.isGroup(r.Meter) {
			p.announce(b, r.Meter, records.Announcement{Name: label}, p.cfg.Clock.Now())
		}
		if to := p.route(r.Meter, p.directory.Name(r.Meter), summaryKind, false); to.wanted {
			if err := b.Append(r, to.Route); err != nil {
				p.summaryRefused = true
				return false
			}
		}
		p.staged.Summaries++
		p.observe(r, meters.Via{}, true)
		b.Touch()
		return true
	}
}

func (p *Pipeline) isGroup(id reading.MeterID) bool {
	for _, spec := range p.settings.Specs {
		for _, group := range spec.Groups {
			if group.ID == id {
				return true
			}
		}
	}
	return false
}
