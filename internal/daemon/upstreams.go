package daemon

import (
	"context"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/internal/util/task"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// upstream is an upstream with its goroutine.
type upstream struct {
	*forward.Upstream
	settings config.Upstream
	cursor   *buffer.Cursor
	tasks    task.Group
	// filteredSince is the offset from which readings were stored under its filter.
	filteredSince buffer.Offset
}

func (n *Node) stopUpstreams(upstreams []*upstream) {
	for _, u := range upstreams {
		u.tasks.Cancel()
	}
	ctx, cancel := context.WithTimeout(context.Background(), forward.StopTime)
	defer cancel()
	for _, u := range upstreams {
		if !u.tasks.StopBy(ctx.Done()) {
			n.log.Warn().Str("upstream", u.settings.Name).
				Msg("the upstream is stuck in a write; its last readings will be sent again")
		}
	}
}

// replaceUpstreams gives a setup its upstreams and their routes. Upstreams that have left the
// config keep running until removeOrphans. It returns the new cursors that have a filter. They must
// skip what is already in the buffer, which was stored without that filter.
func (n *Node) replaceUpstreams(old, s *setup) (filtered []*buffer.Cursor, err error) {
	cfg := s.cfg
	sameEnv := old.cfg != nil && old.cfg.Node.Enterprise == cfg.Node.Enterprise && reflect.DeepEqual(old.cfg.Catalogue, cfg.Catalogue)
	renames, fresh := n.findRenames(old, cfg)
	kept := map[string]*upstream{}
	var changed []*upstream
	for _, u := range old.upstreams {
		switch name := u.settings.Name; {
		case sameEnv && slices.ContainsFunc(cfg.Upstreams, func(c config.Upstream) bool { return reflect.DeepEqual(u.settings, c) }):
			kept[name] = u
		case renames[u.cursor] != "" || slices.ContainsFunc(cfg.Upstreams, func(c config.Upstream) bool { return c.Name == name }):
			changed = append(changed, u)
		}
	}
	n.stopUpstreams(changed)
	n.renameCursors(renames)
	for _, c := range cfg.Upstreams {
		cursor, openErr := n.ring.Cursor(c.Name)
		if openErr != nil {
			err = errors.Join(err, openErr)
			continue
		}
		if slices.Contains(fresh, c.Name) && filterOf(c).Active() {
			filtered = append(filtered, cursor)
			if cursor.Stats().Backlog > 0 {
				n.log.Warn().Str("upstream", c.Name).Uint64("readings", cursor.Stats().Backlog).
					Msg("a new upstream with 'readings' or 'meters' gets what comes from now on, not what is in the buffer")
			}
		}
		if slices.Contains(fresh, c.Name) || !filterOf(c).Active() {
			n.pipeline.ForgetFilter(cursor)
		}
		// Even if it cannot start, its readings must wait for it.
		route := ingest.Route{Audience: cursor.Audience(), Filter: filterOf(c)}
		s.resolved.ingest.Routes = append(s.resolved.ingest.Routes, route)
		u := kept[c.Name]
		if u == nil {
			u, openErr = n.newUpstream(cursor, c, cfg)
			if openErr != nil {
				err = errors.Join(err, openErr)
				continue
			}
		}
		s.upstreams = append(s.upstreams, u)
	}
	s.resolved.ingest.Retired = n.retired(cfg)
	return filtered, err
}

// beginFilters runs after the routes have changed, and records where each new filter begins.
// It commits first, because the pending readings were stored under the old filters.
func (n *Node) beginFilters(s *setup, startNow []*buffer.Cursor, running bool) error {
	var changed []*upstream
	for _, u := range s.upstreams {
		if u.filteredSince == ingest.UnknownOffset && !slices.Contains(n.setup.Load().upstreams, u) {
			changed = append(changed, u)
		}
	}
	if len(changed) > 0 && running {
		if err := n.commitNow(); err != nil {
			return err
		}
	}
	for _, cursor := range startNow {
		cursor.Skip()
	}
	for _, u := range changed {
		u.filteredSince = n.pipeline.BeginFilter(u.cursor, filterOf(u.settings))
	}
	return nil
}

func (n *Node) newUpstream(cursor *buffer.Cursor, c config.Upstream, cfg *config.Config) (u *upstream, err error) {
	u = &upstream{settings: c, cursor: cursor, filteredSince: n.pipeline.FilteredSince(cursor, filterOf(c))}
	u.Upstream, err = forward.New(cursor, c.Config, forward.Env{
		Node: n.name, Log: n.log, Catalogue: cfg.Catalogue, Enterprise: cfg.Node.Enterprise,
		Clock: upstreamClock{n.clock}, Resolver: n.env.Resolver, Stdout: n.env.Stdout,
		MeterOrigin: n.meterOrigin,
		Dropped:     func() uint64 { return status.Faults(n.drops.Counts()) },
		Excludes: func(e buffer.Entry) bool {
			return e.Offset < u.filteredSince && n.pipeline.Excludes(filterOf(c), cfg.Node.Enterprise, e)
		},
		Report:    func(text string) { n.problems.Report("upstream "+c.Name, text) },
		MeterName: n.pipeline.Directory().Name, Connected: n.repeatLocations(n.setup.Load().cfg == nil),
	})
	return u, err
}

func filterOf(c config.Upstream) ingest.Filter {
	return ingest.Filter{Readings: c.Readings, Meters: c.Meters}
}

// meterOrigin returns where a meter was announced, for the options records of IPFIX upstreams.
func (n *Node) meterOrigin(id reading.MeterID) (node string, addr netip.AddrPort) {
	a := n.pipeline.Directory().Lookup(id)
	return a.Node, a.Addr
}

// repeatLocations returns the function that an upstream calls when it has connected, to get
// the latest locations again. It skips the first call after the node starts, when the trackers
// have just sent them. It is rate limited, so that a flapping link cannot fill the buffer.
func (n *Node) repeatLocations(starting bool) func(*buffer.Cursor) {
	repeats := policy.Allowance{Interval: 10 * time.Minute, Burst: 4}
	return func(c *buffer.Cursor) {
		if !starting && repeats.Take(time.Now()) {
			n.pipeline.RepeatLocations(c.Audience())
		}
		starting = false
	}
}

// upstreamClock adapts the node's clock to the interface that upstreams use.
type upstreamClock struct{ *clock.Clock }

func (c upstreamClock) Settle(t reading.Time) uint32 { return c.Correct(t) }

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
