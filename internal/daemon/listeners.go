package daemon

import (
	"errors"
	"slices"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/listen"
)

func (n *Node) listenEnv(cfg *config.Config) listen.Env {
	return listen.Env{
		Pipeline: n.pipeline, Clock: n.clock, Drops: n.drops, Log: n.log,
		MaxSessions: cfg.Limits.Sessions, MaxHandshakes: cfg.Limits.Handshakes, BufferSize: cfg.Buffer.MaxSize,
	}
}

// openListeners returns the listeners of a config, reusing old ones where it can, and the old
// ones that are no longer needed. If it fails, it restores the old listeners.
func (n *Node) openListeners(old *setup, cfg *config.Config) (next, leaving []*listen.Listener, err error) {
	env := n.listenEnv(cfg)
	next = make([]*listen.Listener, len(cfg.Listeners))
	leaving = slices.Clone(old.listeners)
	for i, c := range cfg.Listeners {
		if j := slices.IndexFunc(leaving, func(l *listen.Listener) bool { return l.CanUpdate(c, env) }); j >= 0 {
			next[i] = leaving[j]
			leaving = slices.Delete(leaving, j, j+1)
		}
	}
	// Listeners that do not need the port of an old one are opened first, so that most failures
	// happen before anything has been closed.
	var opened, closed []*listen.Listener
	for _, mayClose := range []bool{false, true} {
		for i, c := range cfg.Listeners {
			samePort := func(l *listen.Listener) bool { return l.URL().Port == c.URL.Port && l.URL().Path == c.URL.Path }
			if next[i] != nil || !mayClose && slices.ContainsFunc(leaving, samePort) {
				continue
			}
			for j := slices.IndexFunc(leaving, samePort); j >= 0; j = slices.IndexFunc(leaving, samePort) {
				leaving[j].Remove()
				closed = append(closed, leaving[j])
				leaving = slices.Delete(leaving, j, j+1)
			}
			l, err := listen.Open(c, env)
			if err != nil {
				return nil, nil, errors.Join(err, n.restoreListeners(old, opened, closed))
			}
			next[i] = l
			opened = append(opened, next[i])
		}
	}
	if len(closed) > 0 {
		// Traffic is flowing to these ports, and the rest of a reload can take seconds.
		for _, l := range opened {
			l.Start()
		}
	}
	return next, leaving, nil
}

// restoreListeners undoes a replacement that has failed halfway.
func (n *Node) restoreListeners(old *setup, opened, closed []*listen.Listener) (err error) {
	for _, l := range opened {
		l.Remove()
	}
	if len(closed) == 0 {
		return nil
	}
	restored := *old
	restored.listeners = nil
	n.cfg = old.cfg
	for _, l := range old.listeners {
		if slices.Contains(closed, l) {
			again, listenErr := listen.Open(l.Config(), n.listenEnv(old.cfg))
			if listenErr != nil {
				err = errors.Join(err, listenErr)
				continue
			}
			l = again
		}
		restored.listeners = append(restored.listeners, l)
	}
	n.publish(&restored)
	return err
}
