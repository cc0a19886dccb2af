package ingest

import (
	"net/netip"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/reading"
)

// announceMeter announces a meter that the config mentions at once, and any other meter once
// it is past its probation.
func (p *Pipeline) announceMeter(b *buffer.Batch, id reading.MeterID, from collect.Origin) {
	if p.settings.Announce == 0 {
		return
	}
	label := p.directory.Label(id)
	if !from.Established && from.Rule.ID == 0 && label == "" {
		return
	}
	a := records.Announcement{Name: label}
	if addr := from.Sender.Addr; addr.IsValid() {
		port := addr.Port()
		if from.Rule.Fields.ID != "" || from.Rule.ID != 0 && from.Rule.Match.Sender.Addr.Port() == 0 {
			port = 0
		}
		a.Addr = netip.AddrPortFrom(addr.Addr().WithZone(""), port)
	}
	p.announce(b, id, a, from.Arrival.Time)
}

// announce stores an announcement by this node, unless the same one was made recently.
func (p *Pipeline) announce(b *buffer.Batch, id reading.MeterID, a records.Announcement, now reading.Time) {
	s := &p.settings
	a.Node = s.Node
	if s.Announce == 0 || !p.directory.Due(id, a, now.Unix, s.Announce) || !p.announcements.Take(time.Now()) {
		return
	}
	r, err := a.Reading(s.Enterprise, id, now)
	if to := p.route(id, a.Name, announcementKind, false); err == nil && to.wanted {
		err = b.Append(r, to.Route)
	}
	if err == nil {
		p.claim(b, id, a, now)
	}
}

// claim records an announcement in the directory, and warns if two meters now share the ID.
func (p *Pipeline) claim(b *buffer.Batch, id reading.MeterID, a records.Announcement, now reading.Time) {
	c, isNew := p.directory.Claim(b, id, a, now.Unix)
	if isNew && p.conflictLogs.Take(time.Now()) {
		describe := func(i int) []string { return []string{c.Claims[i].Node, c.Claims[i].Address, c.Claims[i].Name} }
		p.cfg.Log.Warn().Uint32("meter", uint32(id)).Strs("first", describe(0)).Strs("second", describe(1)).
			Msg("a meter ID is claimed twice, so the readings of two meters look alike; " +
				"unless the meter has moved, give one another 'id'")
	}
}

// Locate stores the location of this node or of one of its meters. A move ends
// the open windows, so that no summary spans two places.
func (p *Pipeline) Locate(meter reading.MeterID, place location.Place, moved bool) {
	now := p.cfg.Clock.Now()
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		if moved {
			p.windows.CloseAll(p.emitter(b))
		}
		place.Positions = p.checkPositionTimes(meter, place.Positions, now)
		for _, record := range place.Records(p.settings.Enterprise, now.Unix) {
			p.storeLocation(b, reading.Reading{Meter: meter, Time: now, Layout: record.Layout, Value: record.Value})
		}
	})
}

func (p *Pipeline) storeLocation(b *buffer.Batch, r reading.Reading) {
	p.locations.Observe(r)
	p.store(b, r, p.route(r.Meter, p.directory.Name(r.Meter), locationKind, false))
}

// RepeatLocations stores the latest known locations again for one upstream, whose
// peer may not have them. Those that do not fit come with the next interval.
func (p *Pipeline) RepeatLocations(to buffer.Audience) {
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		p.locations.Each(func(r reading.Reading) {
			route := p.route(r.Meter, p.directory.Name(r.Meter), locationKind, false).Route
			for _, other := range p.settings.Routes {
				route.Skip |= other.Audience &^ to
			}
			if route.Skip&to == 0 {
				_ = b.Append(r, route)
			}
		})
	})
}
