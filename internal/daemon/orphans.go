package daemon

import (
	"fmt"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/util/drop"
)

// drainTime is how long a removed upstream gets to send what waits for it.
const drainTime = 2 * time.Second

// strays returns the cursors that no upstream of the config has, and the upstreams
// that have no cursor.
func strays(ring *buffer.Ring, cfg *config.Config) (cursors []*buffer.Cursor, added []config.Upstream) {
	cursors = ring.Cursors()
	for _, c := range cfg.Upstreams {
		if i := slices.IndexFunc(cursors, func(cursor *buffer.Cursor) bool { return cursor.Name() == c.Name }); i >= 0 {
			cursors = slices.Delete(cursors, i, i+1)
		} else {
			added = append(added, c)
		}
	}
	return cursors, added
}

func (n *Node) checkUpstreams(old *setup, cfg *config.Config) error {
	if _, fresh := n.findHeirs(old, cfg); len(n.ring.Cursors())+len(fresh) > buffer.MaxCursors {
		return fmt.Errorf("with those that are being removed, there would be over %d upstreams; add the new ones in a second step", buffer.MaxCursors)
	}
	return nil
}

// findHeirs takes an upstream that comes as another goes for the same one under a
// new name, if the URL stays or there is no other to choose. A wrong guess would
// leave one without its backlog, whereas a new cursor begins at the oldest reading
// that any waits for. It also returns the names that are new altogether.
func (n *Node) findHeirs(old *setup, cfg *config.Config) (heirs map[*buffer.Cursor]string, fresh []string) {
	heirs = map[*buffer.Cursor]string{}
	cursors, added := strays(n.ring, cfg)
	for _, c := range added {
		i := slices.IndexFunc(cursors, func(cursor *buffer.Cursor) bool {
			return cursor.Name() == c.URLs[0] ||
				slices.ContainsFunc(old.upstreams, func(u *upstream) bool { return u.cursor == cursor && u.settings.URLs[0] == c.URLs[0] })
		})
		if i < 0 {
			fresh = append(fresh, c.Name)
			continue
		}
		heirs[cursors[i]] = c.Name
		cursors = slices.Delete(cursors, i, i+1)
	}
	// One that goes now is a likelier match than one that went earlier.
	if going := slices.DeleteFunc(slices.Clone(cursors), func(cursor *buffer.Cursor) bool {
		return !slices.ContainsFunc(old.upstreams, func(u *upstream) bool { return u.cursor == cursor })
	}); len(going) > 0 {
		cursors = going
	}
	if len(fresh) != 1 || len(cursors) != 1 {
		return heirs, fresh
	}
	// With another URL and a new filter it is another upstream, which would pass over
	// readings that nothing else has.
	c := added[slices.IndexFunc(added, func(c config.Upstream) bool { return c.Name == fresh[0] })]
	if n.pipeline.FilteredSince(cursors[0], filterOf(c)) != ingest.UnknownOffset {
		heirs[cursors[0]], fresh = c.Name, nil
	}
	return heirs, fresh
}

func (n *Node) handOver(heirs map[*buffer.Cursor]string) {
	for cursor, name := range heirs {
		// If this fails, the cursor is kept and reported like any other stray.
		if renamed, err := cursor.Rename(name); err == nil {
			n.log.Warn().Str("upstream", cursor.Name()).Str("to", name).Uint64("backlog", renamed.Stats().Backlog).
				Msg("this upstream is no longer in the config; the new one takes its place and its backlog")
		}
	}
}

// retired returns the cursors that get no new readings. With no upstream at all the
// strays get them, or the one that takes their place would pass them over.
func (n *Node) retired(cfg *config.Config) (retired buffer.Audience) {
	if cursors, _ := strays(n.ring, cfg); len(cfg.Upstreams) > 0 {
		for _, cursor := range cursors {
			retired |= cursor.Audience()
		}
	}
	return retired
}

// retire follows apply. It lets the upstreams that have left the config finish, and
// removes the strays that have no backlog, or with discard all.
func (n *Node) retire(before []*upstream, discard bool) error {
	s := n.setup.Load()
	cursors, _ := strays(n.ring, s.cfg)
	if len(cursors) == 0 {
		return nil
	}
	leaving := slices.DeleteFunc(slices.Clone(before), func(u *upstream) bool { return !slices.Contains(cursors, u.cursor) })
	// A backlog does not count what is staged.
	counted := len(leaving) == 0 || n.commitNow() == nil
	sending := func(u *upstream) bool {
		now := u.Status()
		return now.State == forward.Up && now.Backlog > 0
	}
	for deadline := time.Now().Add(drainTime); slices.ContainsFunc(leaving, sending) && time.Now().Before(deadline); {
		time.Sleep(drainTime / 100)
	}
	n.stopUpstreams(leaving)

	for _, cursor := range cursors {
		switch backlog := cursor.Stats().Backlog; {
		case backlog > 0 && discard:
			n.log.Warn().Str("upstream", cursor.Name()).Uint64("backlog", backlog).Msg("discarded the backlog of a removed upstream, as asked")
			n.drops.Count(drop.Discarded, int(min(backlog, 1<<31-1)))
			cursor.Remove()
		case backlog > 0:
			n.log.Warn().Str("upstream", cursor.Name()).Uint64("backlog", backlog).
				Msg("this upstream is no longer in the config; its backlog is kept, while there is room, for when it or a new one is added")
		case counted:
			cursor.Remove()
		}
	}
	return n.pipeline.SetRetired(n.retired(s.cfg))
}
