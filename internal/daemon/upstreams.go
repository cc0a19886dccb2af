package daemon

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/clock"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/intake"
	"github.com/tinyipfix/concentrator/policy"
)

// upstream is an upstream with its goroutine.
type upstream struct {
	*forward.Upstream
	settings config.Upstream
	cursor   *buffer.Cursor
	crew     crew
}

// canBecome reports whether the upstream can go on as it is. Which readings it
// gets is decided before the buffer.
func (u *upstream) canBecome(next config.Upstream) bool {
	next.Readings, next.Meters = u.settings.Readings, u.settings.Meters
	return reflect.DeepEqual(u.settings, next)
}

func (n *Node) stopUpstreams(upstreams []*upstream) {
	for _, u := range upstreams {
		u.crew.signal()
	}
	deadline, cancel := after(forward.StopTime)
	defer cancel()
	for _, u := range upstreams {
		if !u.crew.stopBy(deadline) {
			n.log.Warn().Str("upstream", u.settings.Name).Msg("the upstream is stuck in a write; its last readings will be sent again")
		}
	}
}

// strays returns the cursors that no upstream of the config has, and the names of
// the upstreams that have no cursor.
func strays(ring *buffer.Ring, cfg *config.Config) (cursors []*buffer.Cursor, names []string) {
	cursors = ring.Cursors()
	for _, c := range cfg.Upstreams {
		if i := slices.IndexFunc(cursors, func(cursor *buffer.Cursor) bool { return cursor.Name() == c.Name }); i >= 0 {
			cursors = slices.Delete(cursors, i, i+1)
		} else {
			names = append(names, c.Name)
		}
	}
	return cursors, names
}

func checkUpstreams(ring *buffer.Ring, cfg *config.Config) error {
	if cursors, names := strays(ring, cfg); len(ring.Cursors())+max(len(names)-len(cursors), 0) > buffer.MaxCursors {
		return fmt.Errorf("with those that were removed with a backlog, there would be over %d upstreams; remove some", buffer.MaxCursors)
	}
	return nil
}

// replaceUpstreams returns the upstreams of a setup, and gives it their routes.
func (n *Node) replaceUpstreams(old, s *setup) (next []*upstream, err error) {
	cfg := s.cfg
	sameEnv := old.cfg != nil && old.cfg.Node.Enterprise == cfg.Node.Enterprise && reflect.DeepEqual(old.cfg.Catalogue, cfg.Catalogue)
	kept := map[string]*upstream{}
	var leaving []*upstream
	for _, u := range old.upstreams {
		if sameEnv && slices.ContainsFunc(cfg.Upstreams, u.canBecome) {
			kept[u.settings.Name] = u
		} else {
			leaving = append(leaving, u)
		}
	}
	n.stopUpstreams(leaving)
	fresh := n.handOver(cfg)
	for _, c := range cfg.Upstreams {
		u := kept[c.Name]
		if u == nil {
			var openErr error
			if u, openErr = n.newUpstream(c, cfg); openErr != nil {
				err = errors.Join(err, openErr)
				continue
			}
		}
		// What is in the buffer was not put to this upstream's filter.
		if slices.Contains(fresh, c.Name) && (c.Readings == intake.Raw || c.Readings == intake.Summaries || !reflect.ValueOf(c.Meters).IsZero()) {
			u.cursor.Skip()
		}
		next = append(next, u)
		s.naming.intake.Routes = append(s.naming.intake.Routes, intake.Route{Audience: u.cursor.Audience(), Readings: c.Readings, Meters: c.Meters})
	}
	s.naming.intake.Retired = n.retire(cfg)
	return next, err
}

// handOver takes an upstream that comes as another goes for the same one under a
// new name. It returns the names of those that are new altogether.
func (n *Node) handOver(cfg *config.Config) (fresh []string) {
	cursors, names := strays(n.ring, cfg)
	// With a choice, it is a backlog that must not be left behind.
	slices.SortStableFunc(cursors, func(a, b *buffer.Cursor) int { return int(min(b.Stats().Backlog, 1)) - int(min(a.Stats().Backlog, 1)) })
	for i, name := range names {
		if i >= len(cursors) {
			fresh = append(fresh, name)
		} else if renamed, err := cursors[i].Rename(name); err == nil {
			n.log.Warn().Str("upstream", cursors[i].Name()).Str("to", name).Uint64("backlog", renamed.Stats().Backlog).
				Msg("this upstream is no longer in the config; the new one takes its place and its backlog")
		}
	}
	return fresh
}

// retire removes the cursors that no upstream has, and returns those that it
// keeps for their backlog.
func (n *Node) retire(cfg *config.Config) (retired buffer.Audience) {
	cursors, _ := strays(n.ring, cfg)
	for _, cursor := range cursors {
		backlog := cursor.Stats().Backlog
		// Readings that are staged may be for it too.
		if staged := !n.ring.Pending().Data.IsZero() && n.collector != nil; backlog == 0 && !staged {
			cursor.Remove()
			continue
		}
		if retired |= cursor.Audience(); backlog > 0 {
			n.log.Warn().Str("upstream", cursor.Name()).Uint64("backlog", backlog).
				Msg("this upstream is no longer in the config; its backlog is kept, while there is room, for when it or a new one is added")
		}
	}
	return retired
}

func (n *Node) newUpstream(c config.Upstream, cfg *config.Config) (*upstream, error) {
	cursor, err := n.ring.Cursor(c.Name)
	if err != nil {
		return nil, err
	}
	u := &upstream{settings: c, cursor: cursor}
	u.Upstream, err = forward.New(cursor, c.Config, forward.Env{
		Node: n.name, Log: n.log, Catalogue: cfg.Catalogue, Enterprise: cfg.Node.Enterprise,
		Clock: upstreamClock{n.clock}, Resolver: n.env.Resolver, Stdout: n.env.Stdout,
		MeterOrigin: n.meterOrigin, Dropped: n.dropped,
		MeterName: n.directory.Name, Connected: n.repeatLocations(n.setup.Load().cfg == nil),
	})
	return u, err
}

// repeatLocations returns what one upstream calls when it has come up. At the
// node's start the trackers have just sent; and a link that flaps must not fill
// the buffer with locations.
func (n *Node) repeatLocations(starting bool) func(*buffer.Cursor) {
	repeats := policy.Allowance{Interval: 10 * time.Minute, Burst: 4}
	return func(c *buffer.Cursor) {
		if !starting && repeats.Take(time.Now()) {
			n.intake.RepeatLocations(c.Audience())
		}
		starting = false
	}
}

// upstreamClock is the node's clock as upstreams see it.
type upstreamClock struct{ *clock.Clock }

func (c upstreamClock) Known() (plausible, synchronised bool) {
	now := c.Read()
	return now.Quality != clock.Unset, now.Own == clock.Synchronised
}

func (c upstreamClock) SetParentTime(now time.Time, synchronised bool) {
	quality := clock.Plausible
	if synchronised {
		quality = clock.Synchronised
	}
	c.SetFromParent(now, quality)
}

func (c upstreamClock) Now() (time.Time, bool) {
	now := c.Read()
	return time.Unix(int64(now.Time.Unix), 0), now.Quality != clock.Unset
}
