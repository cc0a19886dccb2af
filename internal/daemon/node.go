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
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/internal/util/logqueue"
	"github.com/tinyipfix/concentrator/internal/util/problem"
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
	// ZoneError says why the time zone may be wrong.
	ZoneError error
	// Ready is called once the node listens, and again by each successor.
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
	intake    *ingest.Intake
	directory *meters.Directory
	volatile  *volatile // Nil unless the buffer is in RAM.
	storage   *storage
	admin     *adminSocket
	reloads   chan reloadRequest

	// These are guarded by the ring's Stage.
	collector *collect.Collector
	children  *children
	watch     watch
	losses    losses
	// pastLoss is what the collectors that reloads have replaced had counted.
	pastLoss   collect.Loss
	lastCommit time.Time

	// cfg is the config that is being put into effect. It belongs to Open and Run,
	// as committing does.
	cfg        *config.Config
	committing crew

	setup atomic.Pointer[setup]
	// successor is the node that runs in this one's place, on another buffer file.
	successor atomic.Pointer[Node]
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
	n, err := openBuffer(cfg, env)
	if err != nil {
		return nil, err
	}
	if err := n.openParts(); err != nil {
		return nil, errors.Join(err, n.close())
	}
	return n, nil
}

// openBuffer returns a node that has only its buffer.
func openBuffer(cfg *config.Config, env Env) (n *Node, err error) {
	if env.Machine == nil {
		env.Machine = clock.ThisMachine()
	}
	if env.LogDropped == nil {
		env.LogDropped = func() logqueue.Dropped { return logqueue.Dropped{} }
	}
	n = &Node{
		env: env, log: env.Log, started: time.Now(), clock: clock.New(cfg.Node.Clock, env.Machine), drops: drop.NewLedger(env.Log),
		problems: new(problem.Registry), reloads: make(chan reloadRequest), watch: watch{activity: meters.NewActivity()},
	}
	n.cfg = cfg
	n.setup.Store(new(setup))
	n.storage = newStorage(n, cfg)
	n.watchProblems()
	n.watchTimeZone(env.ZoneError)

	options := cfg.Buffer.Options
	options.Report = n.storage.report
	var saved savedState
	if cfg.Buffer.StateFile != "" {
		saved = readState(cfg.Buffer.StateFile, n.log)
		options.Identity = saved.identity
	}
	if saved.identity != 0 && !cfg.Buffer.InRAM {
		n.storage.expectFile()
	}
	n.ring, err = buffer.Open(cfg.Buffer.Path, options)
	if err != nil {
		return nil, err
	}
	n.ring.Stage(saved.restore)
	if cfg.Buffer.InRAM || cfg.Buffer.StateFile != "" {
		n.volatile = newVolatile(n, cfg, saved)
	}
	return n, nil
}

// openParts loads the state from the buffer, and opens the sockets.
func (n *Node) openParts() (err error) {
	cfg := n.cfg
	n.name = cmp.Or(cfg.Node.Name, fmt.Sprintf("%016x", n.ring.Identity()))
	n.ring.Stage(func(b *buffer.Batch) {
		if n.directory, err = meters.OpenDirectory(b, cfg.Limits.Names); err == nil {
			n.children, err = openChildren(n, b)
		}
	})
	n.intake = ingest.New(ingest.Config{
		Ring: n.ring, Clock: n.clock, Directory: n.directory, Drops: n.drops, Problems: n.problems, Log: n.log, Checkpoint: n.checkpoint, Observe: n.observe,
	})
	if err == nil {
		n.admin, err = openAdmin(n, cfg.Admin.Socket)
	}
	if err == nil {
		err = n.apply(cfg)
	}
	return err
}

func (n *Node) close() error {
	n.admin.close()
	return n.ring.Close()
}

// Run runs the node until the context ends. When another
// buffer file appears at the path, as on a drive that is mounted late, a new node
// on that file takes over within this call.
func (n *Node) Run(ctx context.Context) error {
	for {
		running := n.current()
		next, err := running.serve(ctx)
		if next == nil {
			err = errors.Join(err, running.close())
			if err == nil {
				n.log.Info().Msg("stopped")
			}
			return err
		}
		if err := next.takeOver(running); err != nil {
			return err
		}
		n.successor.Store(next)
	}
}

// current returns the node that Run is running.
func (n *Node) current() *Node { return cmp.Or(n.successor.Load(), n) }

// serve runs the node until it must stop, and returns its successor if it has one.
// It stops in the order that loses nothing and leaves nothing to send twice: the
// inputs, a commit, the upstreams, and a commit of their cursors.
func (n *Node) serve(ctx context.Context) (next *Node, err error) {
	serving := start(n.admin.serve)
	saving := start(n.volatile.run, n.storage.run)
	n.committing.start(n.intake.Run)
	err = n.retire(nil, false)
	n.launch()
	n.log.Info().Str("node", n.name).Strs("listen", n.setup.Load().urls()).Str("buffer", n.cfg.Buffer.Path).Msg("ready")
	if n.env.Ready != nil {
		n.env.Ready()
	}
	for ctx.Err() == nil && err == nil && next == nil {
		select {
		case <-ctx.Done():
		case request := <-n.reloads:
			request.result <- n.reload(request.discard)
		case next = <-n.storage.successors:
		}
	}

	s := n.setup.Load()
	if next != nil {
		// This can take seconds, in which the listeners must still be read.
		n.stopUpstreams(s.upstreams)
	}
	for _, l := range s.listeners {
		l.stop()
	}
	s.measuring.stop()
	n.committing.stop()
	saving.stop()
	if next == nil {
		_ = n.intake.Commit() // The next one reports it if this lasts.
		n.stopUpstreams(s.upstreams)
		err = errors.Join(err, n.intake.Commit())
		n.volatile.saveState()
	}
	s.page.stop()
	serving.stop()
	for _, l := range s.listeners {
		err = errors.Join(err, l.endpoint.Close())
	}
	return next, err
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
	n.noteLosses()
	n.lastCommit = time.Now()
	n.storage.signal()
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
