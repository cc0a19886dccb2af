package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/listen"
)

// reloadRequest asks Run for a reload.
type reloadRequest struct {
	discard bool
	result  chan error
}

// Reload reads the config again and puts it into effect. If it returns an error, nothing has
// changed unless the error says so. With discard, it drops the backlogs of upstreams that are
// no longer in the config.
func (n *Node) Reload(ctx context.Context, discard bool) error {
	request := reloadRequest{discard, make(chan error, 1)}
	select {
	case n.reloads <- request:
		return <-request.result
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (n *Node) reload(discard bool) error {
	old := n.setup.Load()
	if n.env.Load == nil {
		return errors.New("this node was started without a config file")
	}
	cfg, err := n.env.Load()
	if err == nil {
		err = needsRestart(old.cfg, cfg)
	}
	if err == nil {
		err = n.apply(cfg)
	}
	n.startParts()
	applied := n.setup.Load().cfg == cfg
	if applied {
		err = errors.Join(err, n.removeOrphans(old.upstreams, discard))
		if n.env.Reloaded != nil {
			n.env.Reloaded(cfg)
		}
	}
	switch {
	case err == nil:
		n.log.Info().Strs("listen", n.setup.Load().urls()).Msg("reloaded")
		return nil
	case applied:
		err = fmt.Errorf("%w; the rest of the file is in effect: fix this and reload again", err)
		n.log.Error().Err(err).Msg("reloaded only in part")
	default:
		n.log.Error().Err(err).Msg("did not reload; the node runs on with its last good settings")
	}
	kept := *n.setup.Load()
	kept.reloadErr = err
	kept.partial = kept.partial || applied
	n.cfg = kept.cfg
	n.publish(&kept)
	return err
}

// needsRestart returns an error if a setting has changed that cannot change while the node
// runs.
func needsRestart(old, cfg *config.Config) error {
	for _, setting := range []struct {
		key  string
		same bool
	}{
		{"buffer.path", old.Buffer.Path == cfg.Buffer.Path},
		{"buffer.max_size", old.Buffer.MaxSize == cfg.Buffer.MaxSize},
		{"buffer.overflow", old.Buffer.Overflow == cfg.Buffer.Overflow},
		{"buffer.commit_interval", old.Buffer.CommitInterval == cfg.Buffer.CommitInterval},
		{"buffer.state_file", old.Buffer.StateFile == cfg.Buffer.StateFile},
		{"buffer.trust_ram", old.Buffer.TrustRAM == cfg.Buffer.TrustRAM},
		{"node.name", old.Node.Name == cfg.Node.Name},
		{"node.clock", old.Node.Clock == cfg.Node.Clock},
		{"limits.children", old.Limits.Children == cfg.Limits.Children},
		{"admin.socket", old.Admin.Socket == cfg.Admin.Socket},
		{"log.format", old.Log.Format == cfg.Log.Format},
	} {
		if !setting.same {
			return fmt.Errorf("%s has changed, which takes a restart; restart the node, or change it back", setting.key)
		}
	}
	return nil
}

// apply replaces the parts whose settings have changed; startParts starts the new ones. The
// steps that a bad config can make fail come first, and leave the node as it was. The later
// steps fail only if the buffer is damaged or a key file changes at that moment.
func (n *Node) apply(cfg *config.Config) (err error) {
	old := n.setup.Load()
	n.cfg = cfg
	s := &setup{cfg: cfg, resolved: resolve(n.name, cfg), local: old.local, page: old.page}
	if !old.local.matches(s) {
		s.local, err = n.newLocalSources(s)
		if err != nil {
			return err
		}
	}
	if err := n.checkUpstreams(old, cfg); err != nil {
		return err
	}
	if !old.page.matches(cfg) {
		s.page, err = n.openPage(old.page, cfg)
		if err != nil {
			return err
		}
	}
	var leaving []*listen.Listener
	s.listeners, leaving, err = n.openListeners(old, cfg)
	if err != nil {
		if s.page != old.page {
			s.page.stop()
		}
		return err
	}

	if s.local != old.local {
		old.local.stop()
	}
	if s.page != old.page {
		old.page.stop()
	}
	filtered, err := n.replaceUpstreams(old, s)
	n.pipeline.Directory().SetLabels(s.resolved.labels)
	err = errors.Join(err, n.pipeline.Apply(s.resolved.ingest, cfg.Limits.Meters, old.partial))
	err = errors.Join(err, n.beginFilters(s, filtered, old.cfg != nil))
	err = errors.Join(err, n.pipeline.ApplyCollector(s.resolved.rules, cfg.Limits.Limits, old.partial))
	for _, l := range leaving {
		l.Remove()
	}
	for i, l := range s.listeners {
		l.Update(cfg.Listeners[i])
	}
	s.past = old.past
	for _, u := range old.upstreams {
		if !slices.Contains(s.upstreams, u) {
			s.past.Add(u.Status())
		}
	}
	n.publish(s)
	if err != nil && old.cfg == nil {
		s.page.stop()
		for _, l := range s.listeners {
			err = errors.Join(err, l.Close())
		}
	}
	return err
}

// commitNow commits at once, without waiting for the commit interval.
func (n *Node) commitNow() error {
	n.committer.Stop()
	defer n.committer.Start(n.pipeline.Run)
	return n.pipeline.Commit()
}
