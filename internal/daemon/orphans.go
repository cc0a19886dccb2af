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

// unmatched returns the orphan cursors, whose upstreams are no longer in the config, and the
// upstreams that have no cursor yet.
func unmatched(ring *buffer.Ring, cfg *config.Config) (cursors []*buffer.Cursor, added []config.Upstream) {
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
	if _, fresh := n.findRenames(old, cfg); len(n.ring.Cursors())+len(fresh) > buffer.MaxCursors {
		return fmt.Errorf("with those that are being removed, there would be over %d upstreams; add the new ones in a second step",
			buffer.MaxCursors)
	}
	return nil
}

// findRenames works out which added upstreams are removed ones under a new name, so that they
// keep their backlog. An upstream counts as renamed if it keeps its URL, or if exactly one was
// added and one removed. Anything less certain counts as new: a wrong guess would take the
// backlog from another upstream, whereas a new cursor starts at the oldest reading that is
// still waiting. It returns the new name of each renamed cursor, and the names that are new.
func (n *Node) findRenames(old *setup, cfg *config.Config) (renames map[*buffer.Cursor]string, fresh []string) {
	renames = map[*buffer.Cursor]string{}
	cursors, added := unmatched(n.ring, cfg)
	for _, c := range added {
		i := slices.IndexFunc(cursors, func(cursor *buffer.Cursor) bool {
			return cursor.Name() == c.URLs[0] ||
				slices.ContainsFunc(old.upstreams, func(u *upstream) bool {
					return u.cursor == cursor && u.settings.URLs[0] == c.URLs[0]
				})
		})
		if i < 0 {
			fresh = append(fresh, c.Name)
			continue
		}
		renames[cursors[i]] = c.Name
		cursors = slices.Delete(cursors, i, i+1)
	}
	// An upstream that this reload removes is a likelier match than one that was removed earlier.
	leaving := slices.DeleteFunc(slices.Clone(cursors), func(cursor *buffer.Cursor) bool {
		return !slices.ContainsFunc(old.upstreams, func(u *upstream) bool { return u.cursor == cursor })
	})
	if len(leaving) > 0 {
		cursors = leaving
	}
	if len(fresh) != 1 || len(cursors) != 1 {
		return renames, fresh
	}
	// With a new URL and a new filter it is a different upstream. Given the old cursor, it would
	// skip readings that no other upstream has.
	c := added[slices.IndexFunc(added, func(c config.Upstream) bool { return c.Name == fresh[0] })]
	if n.pipeline.FilteredSince(cursors[0], filterOf(c)) != ingest.UnknownOffset {
		renames[cursors[0]] = c.Name
		fresh = nil
	}
	return renames, fresh
}

func (n *Node) renameCursors(renames map[*buffer.Cursor]string) {
	for cursor, name := range renames {
		// If this fails, the cursor is kept and reported like any other orphan.
		if renamed, err := cursor.Rename(name); err == nil {
			n.log.Warn().Str("upstream", cursor.Name()).Str("to", name).Uint64("backlog", renamed.Stats().Backlog).
				Msg("this upstream is no longer in the config; the new one takes its place and its backlog")
		}
	}
}

// retired returns the cursors that get no new readings, which are the orphans. If the config
// has no upstream at all, the orphans still get them, or an upstream that later takes over
// such a cursor would skip them.
func (n *Node) retired(cfg *config.Config) (retired buffer.Audience) {
	if cursors, _ := unmatched(n.ring, cfg); len(cfg.Upstreams) > 0 {
		for _, cursor := range cursors {
			retired |= cursor.Audience()
		}
	}
	return retired
}

// removeOrphans runs after apply. It gives the upstreams that have left the config a moment to drain,
// and then removes the orphan cursors that have no backlog. With discard it removes them all.
func (n *Node) removeOrphans(before []*upstream, discard bool) error {
	s := n.setup.Load()
	cursors, _ := unmatched(n.ring, s.cfg)
	if len(cursors) == 0 {
		return nil
	}
	leaving := slices.DeleteFunc(slices.Clone(before), func(u *upstream) bool { return !slices.Contains(cursors, u.cursor) })
	// A backlog does not include uncommitted readings, so commit before trusting it.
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
			n.log.Warn().Str("upstream", cursor.Name()).Uint64("backlog", backlog).
				Msg("discarded the backlog of a removed upstream, as asked")
			n.drops.Count(drop.Discarded, int(min(backlog, 1<<31-1)))
			cursor.Remove()
		case backlog > 0:
			n.log.Warn().Str("upstream", cursor.Name()).Uint64("backlog", backlog).
				Msg("this upstream is no longer in the config; " +
					"its backlog is kept, while there is room, for when it or a new one is added")
		case counted:
			cursor.Remove()
		}
	}
	return n.pipeline.SetRetired(n.retired(s.cfg))
}
