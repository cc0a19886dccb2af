package daemon

import (
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/clock"
	"github.com/tinyipfix/concentrator/internal/config"
)

// openUpstreams gives each upstream its cursor. It returns the cursors that are
// kept, for their backlog, although their upstream has left the config.
func (n *Node) openUpstreams() (retired buffer.Audience, err error) {
	before := n.ring.Cursors()
	added := ""
	env := forward.Env{
		Node: n.name, Log: n.log, Catalogue: n.cfg.Catalogue, Clock: upstreamClock{n.clock}, Resolver: n.env.Resolver, Stdout: n.env.Stdout,
	}
	for _, c := range n.cfg.Upstreams {
		cursor, err := n.ring.Cursor(c.Name)
		if err != nil {
			return 0, err
		}
		if !slices.Contains(before, cursor) {
			added = c.Name
		}
		u, err := forward.New(cursor, c.Config, env)
		if err != nil {
			return 0, err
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
			retired |= cursor.Audience()
		}
	}
	return retired, nil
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
