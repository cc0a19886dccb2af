package daemon

import (
	"errors"
	"reflect"
	"slices"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/transport"
)

// runningListener is a listener with its goroutine.
type runningListener struct {
	*listener
	crew
	// settings is its entry in the config. Reloads change it, so it belongs to Run.
	settings config.Listener
}

func (l *runningListener) launch() { l.start(l.endpoint.run) }

// canBecome reports whether the listener can take on other settings and keep its
// socket, so that nothing that is on its way gets lost.
func (l *runningListener) canBecome(next config.Listener) bool {
	now := l.settings
	now.Server, next.Server = nil, nil
	if now.URL.Scheme == transport.UDP {
		now.Allow, now.IdentifyBy = next.Allow, next.IdentifyBy
	}
	return reflect.DeepEqual(now, next)
}

func (l *runningListener) become(next config.Listener) {
	if next.Server != nil {
		l.setServer(next.Server)
	} else if !reflect.DeepEqual(l.settings, next) {
		l.stop() // The kernel keeps what arrives meanwhile.
		l.cfg = next
	}
	l.settings = next
}

// openListeners returns the listeners of a config, and the old ones that it has no
// use for. If it fails, the old ones are as they were.
func (n *Node) openListeners(old *setup, cfg *config.Config) (next, leaving []*runningListener, err error) {
	next, leaving = make([]*runningListener, len(cfg.Listeners)), slices.Clone(old.listeners)
	for i, c := range cfg.Listeners {
		sameLimits := old.cfg != nil && old.cfg.Limits.Sessions == cfg.Limits.Sessions && old.cfg.Limits.Handshakes == cfg.Limits.Handshakes
		if j := slices.IndexFunc(leaving, func(l *runningListener) bool { return l.canBecome(c) }); j >= 0 && (sameLimits || c.URL.Scheme == transport.UDP) {
			next[i] = leaving[j]
			leaving = slices.Delete(leaving, j, j+1)
		}
	}
	// Those that need no old listener's port come first, so that most failures
	// disturb nothing.
	var opened, closed []*runningListener
	for _, mayClose := range []bool{false, true} {
		for i, c := range cfg.Listeners {
			inTheWay := func(l *runningListener) bool { return l.url.Port == c.URL.Port && l.url.Path == c.URL.Path }
			if next[i] != nil || !mayClose && slices.ContainsFunc(leaving, inTheWay) {
				continue
			}
			for j := slices.IndexFunc(leaving, inTheWay); j >= 0; j = slices.IndexFunc(leaving, inTheWay) {
				leaving[j].retire()
				closed, leaving = append(closed, leaving[j]), slices.Delete(leaving, j, j+1)
			}
			l, err := n.listen(c)
			if err != nil {
				return nil, nil, errors.Join(err, n.restoreListeners(old, opened, closed))
			}
			next[i] = &runningListener{listener: l, settings: c}
			opened = append(opened, next[i])
		}
	}
	if len(closed) > 0 {
		// Traffic is flowing to these ports, and the rest of a reload can take seconds.
		for _, l := range opened {
			l.launch()
		}
	}
	return next, leaving, nil
}

func (l *runningListener) retire() {
	l.stop()
	l.countKernelDrops()
	_ = l.endpoint.Close() // Nothing is written through a listener that must arrive.
}

// restoreListeners undoes a replacement that has failed half way.
func (n *Node) restoreListeners(old *setup, opened, closed []*runningListener) (err error) {
	for _, l := range opened {
		l.retire()
	}
	if len(closed) == 0 {
		return nil
	}
	restored := *old
	restored.listeners, n.cfg = nil, old.cfg
	for _, l := range old.listeners {
		if slices.Contains(closed, l) {
			again, listenErr := n.listen(l.settings)
			if err = errors.Join(err, listenErr); listenErr != nil {
				continue
			}
			l = &runningListener{listener: again, settings: l.settings}
		}
		restored.listeners = append(restored.listeners, l)
	}
	n.setup.Store(&restored)
	return err
}
