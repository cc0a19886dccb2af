package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tinyipfix/concentrator/internal/util/plural"
)

const (
	readingInterval = 10 * time.Millisecond
	frameInterval   = 100 * time.Millisecond
)

// script is what happens to the mesh, and when.
type script struct {
	readings int
	steps    []step
	// limit is when readings that are still on their way count as missing.
	limit time.Duration
}

type step struct {
	at   time.Duration
	text string
	do   func(*Mesh) error
}

func cutUplink(m *Mesh) error     { m.SetCut(Hub, true); return nil }
func restoreUplink(m *Mesh) error { m.SetCut(Hub, false); return nil }
func stopHub(m *Mesh) error       { return m.Stop(Hub) }
func startHub(m *Mesh) error      { return m.Start(Hub) }

var twoOutages = script{
	readings: 1200,
	steps: []step{
		{2500 * time.Millisecond, "The uplink is cut. Readings wait in the hub's buffer.", cutUplink},
		{5 * time.Second, "The uplink is back. The hub sends what has waited.", restoreUplink},
		{7500 * time.Millisecond, "The hub is stopped. Readings wait in the gateways.", stopHub},
		{9 * time.Second, "The hub is started again. The gateways reconnect and catch up.", startHub},
	},
	limit: 27 * time.Second,
}

// Run plays the demo, and returns an error unless every reading arrived exactly
// once. On a terminal it redraws a table; otherwise it writes plain lines. If the
// context ends first, it cleans up and returns nil.
func Run(ctx context.Context, out io.Writer, terminal bool) error {
	return twoOutages.run(ctx, &display{out: out, terminal: terminal})
}

func (s script) run(ctx context.Context, d *display) error {
	began := time.Now()
	mesh, err := Open("")
	if err != nil {
		return err
	}
	d.introduce()
	jobs, jobsCtx := errgroup.WithContext(ctx)
	jobs.Go(func() error { return mesh.Measure(jobsCtx, s.readings, readingInterval) })
	jobs.Go(func() error { return s.play(jobsCtx, mesh, d, began) })
	err = jobs.Wait()
	problems := mesh.Snapshot().problems()
	err = errors.Join(err, mesh.Close())
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		d.interrupted()
		return nil
	default:
	}
	// With every node stopped, nothing more can arrive.
	end := mesh.Snapshot()
	d.conclude(end)
	if err := end.Check(); err != nil {
		return errors.Join(err, problems)
	}
	return nil
}

func (s script) play(ctx context.Context, mesh *Mesh, d *display, began time.Time) error {
	frames := time.NewTicker(frameInterval)
	defer frames.Stop()
	d.event(0, "The nodes are up, and the meters begin to send.")
	for steps, measuring := s.steps, true; ; {
		elapsed := time.Since(began)
		if len(steps) > 0 && elapsed >= steps[0].at {
			d.event(elapsed, steps[0].text)
			if err := steps[0].do(mesh); err != nil {
				return err
			}
			steps = steps[1:]
		}
		now := mesh.Snapshot()
		if measuring && now.Sent == s.readings {
			measuring = false
			d.event(elapsed, "The meters have finished.")
		}
		over := !measuring && len(steps) == 0 && now.drained() || elapsed >= s.limit
		d.frame(elapsed, now, over)
		if over {
			return nil
		}
		select {
		case <-ctx.Done():
			return nil
		case <-frames.C:
		}
	}
}

// drained reports whether every reading has arrived, and no node has anything to resend.
func (s Snapshot) drained() bool {
	return s.Missing() == 0 && !slices.ContainsFunc(s.Nodes, func(n Node) bool { return n.Waiting() > 0 })
}

func (s Snapshot) problems() error {
	var errs []error
	for _, n := range s.Nodes {
		if n.Waiting() > 0 {
			errs = append(errs, fmt.Errorf("%s still held %s when the time was up", n.Name, plural.Count(n.Waiting(), "reading")))
		}
		for _, problem := range n.Status.Problems {
			errs = append(errs, fmt.Errorf("%s: %s", n.Name, problem))
		}
	}
	return errors.Join(errs...)
}
