// A reading passes through these stages, which this file has in the same order. Stages 1
// to 7 run on the listener's goroutine, under one hold of the stage lock.
//
//  1. Receive: a listener hands over messages. The collector (package collect) decodes
//     those of meters, and the link's parent (children.go) those of children. Each passes
//     the readings that it finds to stage 2.
//  2. Identify: the reading gets its meter ID and a checked time, and its meter is
//     announced. This is addFromMeter, tryAddFromChild or AddFromSensor.
//  3. Observe: the meter's activity is recorded, and tails get a copy.
//  4. Apply the rules, which may drop the reading, trim it or mark it urgent.
//  5. Summarise: a window may count the reading. Its summary is stored when it closes
//     (windows.go).
//  6. Route: the upstreams' filters decide which of them get the reading.
//  7. Store: the reading is appended to the pending batch.
//  8. Commit: Run writes the batch to disk (commit.go). Only then do upstreams see the
//     reading, and is a child told that it is stored.

package ingest

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// Message is one message that a listener has received.
type Message struct {
	// Data is valid only during the call of Receive.
	Data []byte
	Addr netip.AddrPort
	// Identity is the name that the sender has proved, or the path of a serial device.
	Identity string
	// Child is set for a message of the acknowledged link, and takes the replies.
	Child link.Peer
}

// Receive is stage 1. It decodes messages that arrived together, and counts any that are invalid.
func (p *Pipeline) Receive(messages []Message, arrival collect.Arrival) {
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		for i := range messages {
			switch m := &messages[i]; {
			case m.Child != nil:
				p.children.receive(b, link.Origin{Peer: m.Child, Identity: m.Identity, Addr: m.Addr}, m.Data, arrival)
			case m.Identity != "":
				p.collector.Receive(b, collect.Sender{Identity: m.Identity}, m.Data, arrival)
			default:
				p.collector.Receive(b, collect.Sender{Addr: m.Addr}, m.Data, arrival)
			}
		}
	})
}

// addFromMeter is stage 2 for a reading that the collector has decoded.
func (p *Pipeline) addFromMeter(b *buffer.Batch, r reading.Reading, from collect.Origin) {
	if from.Rule.Concentrator {
		p.addRelayed(b, r, from.Arrival)
		return
	}
	source := policy.Source{Addr: from.Arrival.From, Arrived: from.Arrival.At}
	p.mapper.Map(r, from.Rule.Fields, from.Dialect, from.Template, func(r reading.Reading) {
		r = p.checkMeterTime(r, from.Arrival.Time)
		p.announceMeter(b, r.Meter, from)
		p.observe(r, meters.Via{Sender: from.Sender, At: from.Arrival.At}, false)
		if p.process(b, r, source, from.Arrival.Time, sequenceOf(from)) {
			p.staged.Accepted++
		}
	})
}

// tryAddFromChild is stage 2 for a reading from the acknowledged link. It reports false
// if the buffer would have to drop or evict a reading, because the child can send it again.
func (p *Pipeline) tryAddFromChild(b *buffer.Batch, r reading.Reading, arrival collect.Arrival) bool {
	if p.failing.Load() || p.cfg.Ring.Congested() || !b.Takes(r.Layout) {
		return false
	}
	p.addRelayed(b, r, arrival)
	return true
}

// addRelayed handles a record from another concentrator. That is the only kind of sender
// whose summaries, announcements and locations are trusted.
func (p *Pipeline) addRelayed(b *buffer.Batch, r reading.Reading, arrival collect.Arrival) {
	accepted := false
	via := meters.Via{Sender: collect.Sender{Addr: netip.AddrPortFrom(arrival.From, 0)}, Relayed: true, At: arrival.At}
	switch p.kinds.Get(r.Layout) {
	case rawKind:
		r = p.checkRelayedTime(r, arrival.Time)
		p.observe(r, via, false)
		source := policy.Source{Addr: arrival.From, Arrived: arrival.At, Relayed: true}
		accepted = p.process(b, r, source, arrival.Time, aggregate.InSequence)
	case summaryKind:
		p.observe(r, via, true)
		p.fields.observe(b, r, true)
		name := p.directory.Name(r.Meter)
		merged := p.summarise(b, aggregate.Moment{At: arrival.At, Unix: arrival.Time.Unix}, r, name, aggregate.InSequence)
		accepted = p.store(b, r, p.route(r.Meter, name, summaryKind, merged)) || merged
		p.closeExcessWindows(b)
	case announcementKind:
		a, _ := records.ParseAnnouncement(p.settings.Enterprise, r) // kindOf has checked the layout.
		p.claim(b, r.Meter, a, arrival.Time)
		p.store(b, r, p.route(r.Meter, p.directory.Name(r.Meter), announcementKind, false))
	case locationKind:
		p.storeLocation(b, r)
	default:
	}
	if accepted {
		p.staged.Accepted++
	}
}

// AddFromSensor is stage 2 for a reading from one of the node's own sensors.
func (p *Pipeline) AddFromSensor(meter reading.MeterID, layout *reading.Layout, value []byte) {
	now := p.cfg.Clock.Now()
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		p.announce(b, meter, records.Announcement{Name: p.directory.Label(meter)}, now)
		r := reading.Reading{Meter: meter, Time: now, Layout: layout, Value: value}
		p.observe(r, meters.Via{At: time.Now()}, false)
		if p.process(b, r, policy.Source{Arrived: time.Now()}, now, aggregate.InSequence) {
			p.staged.Own++
		}
	})
}

// observe is stage 3. It skips the activity of this node's own summaries, and of senders
// that may be part of a flood.
func (p *Pipeline) observe(r reading.Reading, via meters.Via, summary bool) {
	if via.Relayed || !summary && !p.collector.InFlood(via.Sender) {
		p.activity.Observe(r, via, summary)
	}
	for _, t := range p.tails {
		p.sendToTail(t, r)
	}
}

var dropReasons = map[policy.Verdict]drop.Reason{
	policy.Unchanged: drop.Deadband, policy.Unwanted: drop.Rule, policy.OutOfRange: drop.OutOfRange, policy.OverRate: drop.RateCap,
}

// process applies the rules, which is stage 4, and then runs stages 5 to 7. It reports
// whether the raw reading was stored or counted in a window.
func (p *Pipeline) process(b *buffer.Batch, r reading.Reading, from policy.Source, now reading.Time, seq aggregate.Sequence) bool {
	defer p.closeExcessWindows(b)
	p.fields.observe(b, r, false)
	from.Name = p.directory.Name(r.Meter)
	r, verdict := p.rules.Apply(r, from)

	summarised := false
	// Windows also count what a deadband drops, because leaving it out would skew a mean.
	if verdict <= policy.Unchanged {
		summarised = p.summarise(b, aggregate.Moment{At: from.Arrived, Unix: now.Unix}, r, from.Name, seq)
	}
	if verdict >= policy.Unchanged {
		if !summarised {
			p.cfg.Drops.Count(dropReasons[verdict], 1)
		}
		return summarised
	}

	stored := p.store(b, r, p.route(r.Meter, from.Name, rawKind, summarised))
	if verdict == policy.KeepUrgent {
		if summarised {
			p.storeUrgentCopy(b, r, from.Name)
		}
		b.Urgent()
	}
	return stored || summarised
}

// summarise is stage 5. It reports whether a window has counted the reading.
func (p *Pipeline) summarise(b *buffer.Batch, now aggregate.Moment, r reading.Reading, name string, seq aggregate.Sequence) bool {
	if !p.windows.AddWithSequence(now, r, name, seq) {
		return false
	}
	p.staged.Summarised++
	b.Touch()
	p.scheduleWindows()
	return true
}

// route is stage 6. It returns the upstreams that get a record. summarised says that a
// window has counted the record.
func (p *Pipeline) route(meter reading.MeterID, name string, k kind, summarised bool) routing {
	to := routing{wanted: len(p.settings.Routes) == 0 && Reduced.has(k, summarised)}
	to.Skip = p.settings.Retired
	to.Housekeeping = k == announcementKind || k == locationKind
	for i := range p.settings.Routes {
		if r := &p.settings.Routes[i]; r.Meters.Has(meter, name) && (to.Housekeeping || r.Readings.has(k, summarised)) {
			to.wanted = true
		} else {
			to.Skip |= r.Audience
		}
	}
	return to
}

// store is stage 7. It appends a record to the batch, unless no upstream wants it. If
// there is no room, it counts the drop and reports false.
func (p *Pipeline) store(b *buffer.Batch, r reading.Reading, to routing) bool {
	if !to.wanted {
		b.Touch() // The reading counts as accepted only after a commit, so ask for one.
		return true
	}
	err := b.Append(r, to.Route)
	switch {
	case err == nil:
		return true
	case errors.Is(err, buffer.ErrLayouts):
		p.cfg.Drops.Report(drop.LayoutLimit, 1, func(e *zerolog.Event) { e.Uint32("meter", uint32(r.Meter)) })
	default:
		p.cfg.Drops.Report(drop.BufferBusy, 1, nil)
	}
	return false
}

// storeUrgentCopy stores an urgent reading for the upstreams that would otherwise see it
// only in its summary. The copy is marked, so that no later hop counts it again.
func (p *Pipeline) storeUrgentCopy(b *buffer.Batch, r reading.Reading, name string) {
	mark, value := records.InSummary(p.settings.Enterprise)
	// A record that has no room for the mark is too large to reach another hop anyway.
	if layout, err := reading.NewLayout(r.Layout.Stamp(), append(slices.Clip(r.Layout.Fields()), mark)); err == nil {
		r.Layout, r.Value = layout, append(slices.Clip(r.Value), value)
	}
	p.store(b, r, p.route(r.Meter, name, urgentCopyKind, false))
}
