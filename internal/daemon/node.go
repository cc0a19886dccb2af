// Package daemon wires a node together from its config, and owns its goroutines.
//
// A reading goes from a listener through collect and intake into the buffer, and
// from there to each upstream.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/admin"
	"github.com/tinyipfix/concentrator/internal/clock"
	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/drop"
	"github.com/tinyipfix/concentrator/internal/intake"
	"github.com/tinyipfix/concentrator/internal/logqueue"
	"github.com/tinyipfix/concentrator/internal/meters"
	"github.com/tinyipfix/concentrator/internal/problem"
)

// Env is what a node takes from its surroundings. Nil fields mean the real ones,
// or nothing.
type Env struct {
	// Log is written under the pipeline's lock, so its writer must never wait.
	// LogDropped counts the lines that the writer gave up instead.
	Log        zerolog.Logger
	LogDropped func() logqueue.Dropped
	Stdout     io.Writer
	Machine    clock.Machine
	Resolver   forward.Resolver
	// Load reads the config again for a reload, and Reloaded is told of its success.
	Load     func() (*config.Config, error)
	Reloaded func(*config.Config)
	// Ready is called once the node listens.
	Ready func()
}

// Node is one concentrator.
type Node struct {
	// These do not change after Open.
	env       Env
	log       zerolog.Logger
	name      string
	started   time.Time
	clock     *clock.Clock
	drops     *drop.Ledger
	problems  *problem.Registry
	ring      *buffer.Ring
	intake    *intake.Intake
	directory *meters.Directory
	volatile  *volatile // Nil unless the buffer is in RAM.
	admin     *admin.Server
	reloads   chan reloadRequest
	failures  chan error

	// These are guarded by the ring's Stage.
	collector *collect.Collector
	children  *children
	watch     watch
	// pastLoss is what the collectors that reloads have replaced had counted.
	pastLoss   collect.Loss
	lastCommit time.Time

	// cfg is the config that is being put into effect. It belongs to Open and Run,
	// as committing does.
	cfg        *config.Config
	committing crew

	setup atomic.Pointer[setup]
}

// setup is the parts that a reload can replace. It is immutable.
type setup struct {
	cfg       *config.Config
	naming    naming
	listeners []*runningListener
	upstreams []*upstream
	measuring *measuring
	page      *page
	past      pastDrops
	// refused says why the last reload failed, if it did. partial says that some
	// part may not match cfg.
	refused error
	partial bool
}

// Open opens the buffer and the sockets. The caller must then call Run, which
// closes them.
func Open(cfg *config.Config, env Env) (*Node, error) {
	if env.Machine == nil {
		env.Machine = clock.ThisMachine()
	}
	if env.LogDropped == nil {
		env.LogDropped = func() logqueue.Dropped { return logqueue.Dropped{} }
	}
	n := &Node{
		env: env, log: env.Log, started: time.Now(), clock: clock.New(cfg.Node.Clock, env.Machine), drops: drop.NewLedger(env.Log),
		problems: new(problem.Registry), reloads: make(chan reloadRequest), failures: make(chan error, 1), watch: watch{activity: meters.NewActivity()},
	}
	n.setup.Store(new(setup))
	n.watchProblems()
	if err := n.openBuffer(cfg); err != nil {
		return nil, err
	}
	n.name = cmp.Or(cfg.Node.Name, fmt.Sprintf("%016x", n.ring.Identity()))
	n.cfg = cfg
	var err error
	n.ring.Stage(func(b *buffer.Batch) {
		if n.directory, err = meters.OpenDirectory(b, cfg.Limits.Names); err == nil {
			n.children, err = openChildren(n, b)
		}
	})
	n.intake = intake.New(intake.Config{
		Ring: n.ring, Clock: n.clock, Directory: n.directory, Drops: n.drops, Problems: n.problems, Log: n.log, Checkpoint: n.checkpoint, Observe: n.observe,
	})
	if err == nil {
		err = n.openAdmin(cfg.Admin.Socket)
	}
	if err == nil {
		err = n.apply(cfg)
	}
	if err != nil {
		return nil, errors.Join(err, n.close())
	}
	return n, nil
}

func (n *Node) openBuffer(cfg *config.Config) (err error) {
	options := cfg.Buffer.Options
	var saved savedState
	if cfg.Buffer.StateFile != "" {
		saved = readState(cfg.Buffer.StateFile, n.log)
		options.Identity = saved.identity
	}
	options.Report = func(e buffer.Event) {
		n.log.Warn().Str("buffer", cfg.Buffer.Path).Uint64("readings", e.Readings).Msg(e.Message)
	}
	if n.ring, err = buffer.Open(cfg.Buffer.Path, options); err != nil {
		return err
	}
	n.ring.Stage(saved.restore)
	if cfg.Buffer.InRAM || cfg.Buffer.StateFile != "" {
		n.volatile = newVolatile(n, cfg, saved)
	}
	return nil
}

func (n *Node) close() error {
	if n.admin != nil {
		n.admin.Close()
	}
	return n.ring.Close()
}

// Run runs the node until the context ends or a listener fails. It stops in the
// order that loses nothing and leaves nothing to send twice: the inputs, a
// commit, the upstreams, and a commit of their cursors.
func (n *Node) Run(ctx context.Context) (err error) {
	serving := start(n.serveAdmin)
	saving := start(n.volatile.run)
	n.committing.start(n.intake.Run)
	err = n.retire(nil, false)
	n.launch()
	n.log.Info().Str("node", n.name).Strs("listen", n.setup.Load().urls()).Str("buffer", n.cfg.Buffer.Path).Msg("ready")
	if n.env.Ready != nil {
		n.env.Ready()
	}
	for ctx.Err() == nil && err == nil {
		select {
		case <-ctx.Done():
		case err = <-n.failures:
		case request := <-n.reloads:
			request.result <- n.reload(request.discard)
		}
	}

	s := n.setup.Load()
	for _, l := range s.listeners {
		l.stop()
	}
	s.measuring.stop()
	n.committing.stop()
	saving.stop()
	_ = n.intake.Commit() // The next one reports it if this lasts.
	n.stopUpstreams(s.upstreams)
	err = errors.Join(err, n.intake.Commit())
	n.volatile.saveState()
	s.page.stop()
	serving.stop()
	for _, l := range s.listeners {
		err = errors.Join(err, l.endpoint.Close())
	}
	if err = errors.Join(err, n.close()); err == nil {
		n.log.Info().Msg("stopped")
	}
	return err
}

// launch starts whatever part of the setup is not running.
func (n *Node) launch() {
	s := n.setup.Load()
	for _, u := range s.upstreams {
		u.crew.start(u.Run)
	}
	for _, l := range s.listeners {
		l.launch()
	}
	s.measuring.launch()
	s.page.launch()
}

func (s *setup) urls() []string {
	urls := []string{}
	for _, l := range s.listeners {
		urls = append(urls, l.url.String())
	}
	return urls
}

// checkpoint stages, before each commit, the state that must match its readings.
func (n *Node) checkpoint(b *buffer.Batch) func() {
	n.noteEvictions()
	n.lastCommit = time.Now()
	c := n.children.save(b)
	if n.volatile != nil {
		n.volatile.signal()
	}
	switch {
	case c.Empty():
		return nil
	case n.volatile != nil && n.volatile.cautious:
		return func() { n.volatile.postpone(c) }
	}
	return func() { n.children.parent.Stored(c) }
}
