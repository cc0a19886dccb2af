package daemon

import (
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/clock"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/intake"
	"github.com/tinyipfix/concentrator/policy"
)

// openUpstreams gives each upstream its cursor and its route. The cursor of one
// that has left the config is kept for its backlog.
func (n *Node) openUpstreams() error {
	settings := &n.naming.intake
	before := n.ring.Cursors()
	added := ""
	env := forward.Env{
		Node: n.name, Log: n.log, Catalogue: n.cfg.Catalogue, Clock: upstreamClock{n.clock}, Resolver: n.env.Resolver, Stdout: n.env.Stdout,
		Enterprise: n.cfg.Node.Enterprise, MeterName: n.directory.Name,
	}
	for _, c := range n.cfg.Upstreams {
		cursor, err := n.ring.Cursor(c.Name)
		if err != nil {
			return err
		}
		if !slices.Contains(before, cursor) {
			added = c.Name
		}
		settings.Routes = append(settings.Routes, intake.Route{Audience: cursor.Audience(), Readings: c.Readings, Meters: c.Meters})
		env.Connected = n.repeatLocations()
		u, err := forward.New(cursor, c.Config, env)
		if err != nil {
			return err
		}
		n.upstreams = append(n.upstreams, u)
	}
	for _, cursor := range before {
		if slices.ContainsFunc(n.cfg.Upstreams, func(c config.Upstream) bool { return c.Name == cursor.Name() }) {
			continue
		}
		backlog := cursor.Stats().Backlog
		log := n.log.With().Str("upstream", cursor.Name()).Uint64("backlog", backlog).Logger()
		switch {
		case backlog == 0:
			cursor.Remove()
		case added != "":
			// A new cursor starts no later than any other, so this is a rename.
			log.Warn().Str("to", added).Msg("this upstream is no longer in the config; its backlog goes to the new one")
			cursor.Remove()
		default:
			log.Warn().Msg("this upstream is no longer in the config; its backlog is kept, while there is room, " +
				"for when it or a new one is added")
			settings.Retired |= cursor.Audience()
		}
	}
	return nil
}

// repeatLocations returns what one upstream calls when it has come up. The first
// time, the trackers have just sent; and a link that flaps must not fill the
// buffer with locations.
func (n *Node) repeatLocations() func(*buffer.Cursor) {
	first, repeats := true, policy.Allowance{Interval: 10 * time.Minute, Burst: 4}
	return func(c *buffer.Cursor) {
		if !first && repeats.Take(time.Now()) {
			n.intake.RepeatLocations(c.Audience())
		}
		first = false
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
