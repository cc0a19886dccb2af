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
	"sync"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/admin"
	"github.com/tinyipfix/concentrator/internal/clock"
	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/drop"
	"github.com/tinyipfix/concentrator/internal/intake"
	"github.com/tinyipfix/concentrator/internal/location"
	"github.com/tinyipfix/concentrator/internal/meters"
	"github.com/tinyipfix/concentrator/internal/sensor"
	"github.com/tinyipfix/concentrator/reading"
)

// Env is what a node takes from its surroundings. Nil fields mean the real ones.
type Env struct {
	Log      zerolog.Logger
	Stdout   io.Writer
	Machine  clock.Machine
	Resolver forward.Resolver
}

// Node is one concentrator.
type Node struct {
	cfg     *config.Config
	env     Env
	log     zerolog.Logger
	name    string
	naming  naming
	started time.Time

	clock     *clock.Clock
	drops     *drop.Ledger
	ring      *buffer.Ring
	intake    *intake.Intake
	directory *meters.Directory
	trackers  []*location.Tracker
	collector *collect.Collector // Guarded by the ring's Stage.
	children  *children          // Guarded by the ring's Stage.
	listeners []*listener
	sensors   []*sensor.Sensor
	upstreams []*forward.Upstream
	admin     *admin.Server
}

// Open opens the buffer and the sockets. The caller must then call Run, which
// closes them.
func Open(cfg *config.Config, env Env) (*Node, error) {
	if env.Machine == nil {
		env.Machine = clock.ThisMachine()
	}
	n := &Node{
		cfg: cfg, env: env, log: env.Log, started: time.Now(),
		clock: clock.New(cfg.Node.Clock, env.Machine), drops: drop.NewLedger(env.Log),
	}
	var err error
	if n.ring, err = buffer.Open(cfg.Buffer.Path, cfg.Buffer.Options); err != nil {
		return nil, err
	}
	if err := n.open(); err != nil {
		return nil, errors.Join(err, n.close())
	}
	return n, nil
}

func (n *Node) open() (err error) {
	cfg := n.cfg
	n.name = cmp.Or(cfg.Node.Name, fmt.Sprintf("%016x", n.ring.Identity()))
	n.naming = nameAll(n.name, cfg)
	n.ring.Stage(func(b *buffer.Batch) { n.directory, err = meters.OpenDirectory(b, cfg.Limits.Names) })
	if err != nil {
		return err
	}
	n.directory.SetLabels(n.naming.labels)
	n.intake = intake.New(intake.Config{
		Ring: n.ring, Clock: n.clock, Directory: n.directory, Drops: n.drops, Log: n.log, Checkpoint: n.checkpoint,
	})
	if err := n.openUpstreams(); err != nil {
		return err
	}
	n.ring.Stage(func(b *buffer.Batch) {
		if err = n.intake.Configure(b, n.naming.intake); err != nil {
			return
		}
		n.collector, err = collect.New(b, collect.Config{
			Node: n.name, Rules: n.naming.rules, Limits: cfg.Limits.Limits, Take: n.intake.Take, Drops: n.drops, Log: n.log,
		})
		if err == nil {
			n.children, err = openChildren(n, b)
		}
	})
	if err != nil {
		return err
	}
	for _, p := range n.naming.places {
		n.trackers = append(n.trackers, location.NewTracker(p.Config, n.log))
	}
	for _, c := range cfg.Sensors {
		s, err := sensor.New(c, sensor.Env{Log: n.log, Enterprise: cfg.Node.Enterprise, Health: n.health})
		if err != nil {
			return err
		}
		n.sensors = append(n.sensors, s)
	}
	for _, c := range cfg.Listeners {
		l, err := n.listen(c)
		if err != nil {
			return err
		}
		n.listeners = append(n.listeners, l)
	}
	n.admin, err = admin.Listen(cfg.Admin.Socket)
	return err
}

func (n *Node) close() error {
	var errs []error
	if n.admin != nil {
		errs = append(errs, n.admin.Close())
	}
	for _, l := range n.listeners {
		errs = append(errs, l.endpoint.Close())
	}
	return errors.Join(append(errs, n.ring.Close())...)
}

// Run runs the node until the context ends or a listener fails. It stops in the
// order that loses nothing and leaves nothing to send twice: the inputs, a
// commit, the upstreams, and a commit of their cursors.
func (n *Node) Run(ctx context.Context) error {
	background := context.WithoutCancel(ctx)
	serving := start(background, func(ctx context.Context) { n.admin.Serve(ctx, n) })
	committing := start(background, n.intake.Run)
	var jobs []func(context.Context)
	for _, u := range n.upstreams {
		jobs = append(jobs, u.Run)
	}
	forwarding := start(background, jobs...)

	inputs, ctx := errgroup.WithContext(ctx)
	urls := []string{}
	for _, l := range n.listeners {
		inputs.Go(func() error { return l.serve(ctx) })
		urls = append(urls, l.url.String())
	}
	jobs = nil
	for _, s := range n.sensors {
		jobs = append(jobs, func(ctx context.Context) { s.Run(ctx, n.takeOwn) })
	}
	for i, t := range n.trackers {
		emit := func(p location.Place, moved bool) { n.intake.Locate(n.naming.places[i].meter, p, moved) }
		jobs = append(jobs, func(ctx context.Context) { t.Run(ctx, emit) })
	}
	measuring := start(ctx, jobs...)
	n.log.Info().Str("node", n.name).Strs("listen", urls).Str("buffer", n.cfg.Buffer.Path).Msg("ready")

	<-ctx.Done()
	err := inputs.Wait()
	measuring.stopWithin(time.Second / 4)
	committing.stop()
	_ = n.intake.Commit() // The next one reports it if this lasts.
	if !forwarding.stopWithin(forward.StopTime) {
		n.log.Warn().Msg("an upstream is stuck in a write; its last readings will be sent again")
	}
	err = errors.Join(err, n.intake.Commit())
	serving.stop()
	if err = errors.Join(err, n.close()); err == nil {
		n.log.Info().Msg("stopped")
	}
	return err
}

// checkpoint stages, before each commit, the state that must match its readings.
func (n *Node) checkpoint(b *buffer.Batch) func() { return n.children.save(b) }

func (n *Node) takeOwn(layout *reading.Layout, value []byte) {
	n.intake.TakeOwn(n.naming.self, layout, value)
}

// crew is goroutines that stop together.
type crew struct {
	cancel context.CancelFunc
	done   chan struct{}
}

func start(ctx context.Context, jobs ...func(context.Context)) crew {
	ctx, cancel := context.WithCancel(ctx)
	c := crew{cancel: cancel, done: make(chan struct{})}
	go func() {
		var wg sync.WaitGroup
		for _, job := range jobs {
			wg.Go(func() { job(ctx) })
		}
		wg.Wait()
		close(c.done)
	}()
	return c
}

func (c crew) stop() {
	c.cancel()
	<-c.done
}

// stopWithin is for jobs that may be stuck in a system call, which only the end
// of the process can interrupt.
func (c crew) stopWithin(limit time.Duration) bool {
	c.cancel()
	select {
	case <-c.done:
		return true
	case <-time.After(limit):
		return false
	}
}
