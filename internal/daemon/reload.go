package daemon

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/jsonline"
)

// Reload reads the config again and puts it into effect. If it returns an error,
// nothing has changed.
func (n *Node) Reload(ctx context.Context) error {
	result := make(chan error, 1)
	select {
	case n.reloads <- result:
		return <-result
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (n *Node) reload() error {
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
	if err != nil {
		kept := *n.setup.Load()
		kept.refused, n.cfg = err, kept.cfg
		n.setup.Store(&kept)
	}
	n.launch()
	if err != nil {
		n.log.Error().Err(err).Msg("did not reload; the node runs on with its last good settings")
		return err
	}
	if n.env.Reloaded != nil {
		n.env.Reloaded(cfg)
	}
	n.log.Info().Strs("listen", n.setup.Load().urls()).Msg("reloaded")
	return nil
}

// needsRestart names a setting that cannot change while the node runs.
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

// apply replaces the parts whose settings differ, and leaves the new ones to be
// launched. All that can fail comes first.
func (n *Node) apply(cfg *config.Config) (err error) {
	old := n.setup.Load()
	n.cfg = cfg
	s := &setup{cfg: cfg, naming: nameAll(n.name, cfg), measuring: old.measuring, page: old.page}
	if !old.measuring.serves(s) {
		if s.measuring, err = n.newMeasuring(s); err != nil {
			return err
		}
	}
	if err := checkUpstreams(n.ring, cfg); err != nil {
		return err
	}
	if !old.page.serves(cfg) {
		if s.page, err = n.openPage(cfg); err != nil {
			return err
		}
	}
	if s.listeners, err = n.replaceListeners(old, cfg); err != nil {
		if s.page != old.page {
			s.page.stop()
		}
		return err
	}

	if s.measuring != old.measuring {
		old.measuring.stop()
	}
	if s.page != old.page {
		old.page.stop()
	}
	s.upstreams, err = n.replaceUpstreams(old, s)
	n.directory.SetLabels(s.naming.labels)
	n.ring.Stage(func(b *buffer.Batch) { err = errors.Join(err, n.configure(b, old, s)) })
	n.setup.Store(s)
	if err != nil && old.cfg == nil {
		s.page.stop()
		for _, l := range s.listeners {
			err = errors.Join(err, l.endpoint.Close())
		}
	}
	return err
}

// configure changes what happens to readings between a listener and the buffer.
func (n *Node) configure(b *buffer.Batch, old, s *setup) error {
	cfg := s.cfg
	n.watch.activity.SetCatalogue(cfg.Catalogue)
	n.watch.encoder = jsonline.NewEncoder(jsonline.Options{Catalogue: cfg.Catalogue, Enterprise: cfg.Node.Enterprise, Name: n.directory.Name})
	if !reflect.DeepEqual(old.naming.intake, s.naming.intake) {
		if err := n.intake.Configure(b, s.naming.intake); err != nil {
			return err
		}
	}
	if n.collector != nil && reflect.DeepEqual(old.naming.rules, s.naming.rules) && old.cfg.Limits.Limits == cfg.Limits.Limits {
		return nil
	}
	collector, err := collect.New(b, collect.Config{
		Node: n.name, Rules: s.naming.rules, Limits: cfg.Limits.Limits, Take: n.intake.Take, Drops: n.drops, Log: n.log,
	})
	if err == nil {
		n.collector = collector
	}
	return err
}
