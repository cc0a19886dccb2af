// Package daemon starts, stops and reloads a node. It builds the node's parts from the config
// and owns their goroutines, but handles no readings itself: those go from package listen
// through package ingest into the buffer, and from there to package forward.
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
	"github.com/tinyipfix/concentrator/internal/listen"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/internal/util/logqueue"
	"github.com/tinyipfix/concentrator/internal/util/problem"
	"github.com/tinyipfix/concentrator/internal/util/task"
)

// Env is what a node needs from the process that runs it. Every field is optional.
type Env struct {
	// Log is written under the stage lock, so its writer must never block. LogDropped counts the
	// lines that the writer has dropped instead.
	Log        zerolog.Logger
	LogDropped func() logqueue.Dropped
	Stdout     io.Writer
	Machine    clock.Machine
	Resolver   forward.Resolver
	// Load reads the config again for a reload. Reloaded is called when it has been applied.
	Load     func() (*config.Config, error)
	Reloaded func(*config.Config)
	// ZoneError says why the time zone may be wrong.
	ZoneError error
	// Ready is called when the node is listening, and again after each takeover.
	Ready func()
}

// Node is one concentrator.
type Node struct {
	// These do not change after Open.
	env      Env
	log      zerolog.Logger
	name     string
	clock    *clock.Clock
	drops    *drop.Counters
	problems *problem.Registry
	ring     *buffer.Ring
	pipeline *ingest.Pipeline
	reporter *status.Reporter
	storage  *storageWatcher
	admin    *adminSocket
	reloads  chan reloadRequest

	// cfg is the config that is being put into effect. Only Open and Run use these two.
	cfg       *config.Config
	committer task.Group

	setup atomic.Pointer[setup]
	// successor is the node that has taken over from this one, on another buffer file.
	successor atomic.Pointer[Node]
}

// setup holds the parts that a reload can replace. It is not changed once it is published.
type setup struct {
	cfg       *config.Config
	resolved  resolved
	listeners []*listen.Listener
	upstreams []*upstream
	local     *localSources
	page      *page
	past      status.UpstreamDrops
	// reloadErr says why the last reload failed, if it did. partial says that a reload failed
	// midway, so some part may not match cfg.
	reloadErr error
	partial   bool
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

// openBuffer returns a node that has opened its buffer, but no sockets yet.
func openBuffer(cfg *config.Config, env Env) (n *Node, err error) {
	if env.Machine == nil {
		env.Machine = clock.ThisMachine()
	}
	if env.LogDropped == nil {
		env.LogDropped = func() logqueue.Dropped { return logqueue.Dropped{} }
	}
	started := time.Now()
	n = &Node{
		env: env, log: env.Log, cfg: cfg, clock: clock.New(cfg.Node.Clock, env.Machine), drops: drop.NewCounters(env.Log),
		problems: new(problem.Registry), reloads: make(chan reloadRequest),
	}
	n.setup.Store(new(setup))
	n.storage = newStorageWatcher(n, cfg)
	if env.ZoneError != nil {
		n.log.Warn().Err(env.ZoneError).Msg("the time zone may be wrong")
	}

	options := cfg.Buffer.Options
	options.Report = n.storage.report
	var saved ingest.SavedState
	if cfg.Buffer.StateFile != "" {
		saved = ingest.ReadStateFile(cfg.Buffer.StateFile, n.log)
		options.Identity = saved.Identity
	}
	if saved.Identity != 0 && !cfg.Buffer.InRAM {
		n.storage.expectFile()
	}
	n.ring, err = buffer.Open(cfg.Buffer.Path, options)
	if err != nil {
		return nil, err
	}
	if cfg.Buffer.InRAM {
		warnOfRAM(n.log, cfg)
	}

	n.name = cmp.Or(cfg.Node.Name, fmt.Sprintf("%016x", n.ring.Identity()))
	n.pipeline = ingest.New(ingest.Config{
		Ring: n.ring, Clock: n.clock, Drops: n.drops, Problems: n.problems, Log: n.log, Commits: n.storage.wake,
		InRAM: cfg.Buffer.InRAM, TrustRAM: cfg.Buffer.TrustRAM, StateFile: cfg.Buffer.StateFile,
	})
	n.pipeline.Restore(saved)
	n.reporter = status.NewReporter(status.Sources{
		Node: n.name, Started: started, Clock: n.clock, Ring: n.ring, Pipeline: n.pipeline,
		Drops: n.drops, Problems: n.problems, LogDropped: env.LogDropped,
	})
	n.problems.AddCheck(n.timeZoneProblems)
	return n, nil
}

// openParts loads the state from the buffer, and opens the sockets.
func (n *Node) openParts() error {
	cfg := n.cfg
	err := n.pipeline.Load(ingest.LoadOptions{
		Node: n.name, BufferPath: cfg.Buffer.Path, CommitInterval: cfg.Buffer.CommitInterval,
		MaxNames: cfg.Limits.Names, MaxChildren: cfg.Limits.Children,
	})
	if err != nil {
		return err
	}
	n.admin, err = openAdmin(n, cfg.Admin.Socket)
	if err != nil {
		return err
	}
	return n.apply(cfg)
}

// publish makes a setup the current one, for the pipeline and the status too.
func (n *Node) publish(s *setup) {
	var topology ingest.Topology
	parts := status.Parts{
		BufferPath: s.cfg.Buffer.Path, InRAM: s.cfg.Buffer.InRAM, Listeners: s.listeners,
		Sensors: s.local.sensors, ReloadError: s.reloadErr, PastDrops: s.past,
	}
	for _, l := range s.listeners {
		topology.MessageCounts = append(topology.MessageCounts, &l.Messages)
	}
	for _, c := range s.cfg.Upstreams {
		topology.Configured = append(topology.Configured, c.Name)
	}
	for _, u := range s.upstreams {
		topology.Upstreams = append(topology.Upstreams, ingest.Upstream{Name: u.settings.Name, Cursor: u.cursor, RelayTrace: u.Relay})
		parts.Upstreams = append(parts.Upstreams, u.Upstream)
	}
	if s.cfg.Location != nil {
		parts.Location = s.local.trackers[0]
	}
	if s.page != nil {
		parts.PageURL = s.page.url
	}
	n.setup.Store(s)
	n.pipeline.SetTopology(topology)
	n.reporter.SetParts(parts)
}

// Status returns the node's counters and state.
func (n *Node) Status() status.Status { return n.reporter.Status() }

// ping returns unless the pipeline is stuck. The systemd watchdog relies on it.
func (n *Node) ping() { n.current().pipeline.Ping() }

func (n *Node) close() error {
	n.admin.close()
	return n.ring.Close()
}

// Run runs the node until the context ends. If another buffer file appears at the path, as
// when a drive is mounted late, a new node on that file takes over within this call.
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

// serve runs the node until it must stop, and returns its successor if it has one. So that
// nothing is lost or sent twice, it stops the inputs, commits, stops the upstreams, and then
// commits their cursors.
func (n *Node) serve(ctx context.Context) (next *Node, err error) {
	serving := task.Start(n.admin.serve)
	saving := task.Start(n.pipeline.RunRAMBuffer, n.storage.run)
	n.committer.Start(n.pipeline.Run)
	err = n.removeOrphans(nil, false)
	n.startParts()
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
		// This can take seconds, so do it while the listeners are still reading.
		n.stopUpstreams(s.upstreams)
	}
	for _, l := range s.listeners {
		l.Stop()
	}
	s.local.stop()
	n.committer.Stop()
	saving.Stop()
	if next == nil {
		_ = n.pipeline.Commit() // If the failure lasts, the next commit returns it.
		n.stopUpstreams(s.upstreams)
		err = errors.Join(err, n.pipeline.Commit())
		n.pipeline.SaveState()
	}
	s.page.stop()
	serving.Stop()
	for _, l := range s.listeners {
		err = errors.Join(err, l.Close())
	}
	return next, err
}

// startParts starts whatever part of the setup is not running.
func (n *Node) startParts() {
	s := n.setup.Load()
	for _, u := range s.upstreams {
		u.tasks.Start(u.Run)
	}
	for _, l := range s.listeners {
		l.Start()
	}
	s.local.start()
	s.page.start()
}

func (s *setup) urls() []string {
	urls := []string{}
	for _, l := range s.listeners {
		urls = append(urls, l.URL().String())
	}
	return urls
}
