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

// announceMeter announces a meter that the config mentions at once, and any other
// when it has shown that it is there to stay.
func (in *Intake) announceMeter(b *buffer.Batch, id reading.MeterID, from collect.Origin) {
	if in.settings.Announce == 0 {
		return
	}
	label := in.cfg.Directory.Label(id)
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
	in.announce(b, id, a, from.Arrival.Time)
}

// announce stages an announcement by this node, unless it was made lately.
func (in *Intake) announce(b *buffer.Batch, id reading.MeterID, a records.Announcement, now reading.Time) {
	s := &in.settings
	a.Node = s.Node
	if s.Announce == 0 || !in.cfg.Directory.Due(id, a, now.Unix, s.Announce) || !in.announcements.Take(time.Now()) {
		return
	}
	r, err := a.Reading(s.Enterprise, id, now)
	if to := in.route(id, a.Name, announcementKind, false); err == nil && (!to.wanted || b.Append(r, to.Route) == nil) {
		in.claim(b, id, a, now)
	}
}

func (in *Intake) claim(b *buffer.Batch, id reading.MeterID, a records.Announcement, now reading.Time) {
	if c, begun := in.cfg.Directory.Claim(b, id, a, now.Unix); begun && in.conflictLogs.Take(time.Now()) {
		describe := func(i int) []string { return []string{c.Claims[i].Node, c.Claims[i].Address, c.Claims[i].Name} }
		in.cfg.Log.Warn().Uint32("meter", uint32(id)).Strs("first", describe(0)).Strs("second", describe(1)).
			Msg("a meter ID is claimed twice, so the readings of two meters look alike; unless the meter has moved, give one another 'id'")
	}
}

// Locate stages the location of this node or of one of its meters. A move ends
// the open windows, so that no summary spans two places.
func (in *Intake) Locate(meter reading.MeterID, place location.Place, moved bool) {
	now := in.cfg.Clock.Now()
	in.cfg.Ring.Stage(func(b *buffer.Batch) {
		if moved {
			in.windows.CloseAll(in.emitter(b))
		}
		place.Positions = in.checkFixTimes(meter, place.Positions, now)
		for _, record := range place.Records(in.settings.Enterprise, now.Unix) {
			in.storeLocation(b, reading.Reading{Meter: meter, Time: now, Layout: record.Layout, Value: record.Value})
		}
	})
}

func (in *Intake) storeLocation(b *buffer.Batch, r reading.Reading) {
	in.locations.Observe(r)
	in.store(b, r, in.route(r.Meter, in.cfg.Directory.Name(r.Meter), locationKind, false))
}

// RepeatLocations stages the latest known locations again for one upstream, whose
// peer may not have them. Those that do not fit come with the next interval.
func (in *Intake) RepeatLocations(to buffer.Audience) {
	in.cfg.Ring.Stage(func(b *buffer.Batch) {
		in.locations.Each(func(r reading.Reading) {
			route := in.route(r.Meter, in.cfg.Directory.Name(r.Meter), locationKind, false).Route
			for _, other := range in.settings.Routes {
				route.Skip |= other.Audience &^ to
			}
			if route.Skip&to == 0 {
				_ = b.Append(r, route)
			}
		})
	})
}
