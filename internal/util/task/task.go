// Package task runs goroutines that start and stop together.
package task

import (
	"context"
	"sync"
)

// Group is a set of goroutines that start and stop together. The zero value is
// stopped. Only one goroutine at a time may call its methods.
type Group struct {
	cancel context.CancelFunc
	done   chan struct{}
}

// Start returns a new group that runs the jobs.
func Start(jobs ...func(context.Context)) *Group {
	g := new(Group)
	g.Start(jobs...)
	return g
}

// Start runs each job in a goroutine. It does nothing if the group is running.
func (g *Group) Start(jobs ...func(context.Context)) {
	if g.cancel != nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	g.cancel, g.done = cancel, done
	go func() {
		var wg sync.WaitGroup
		for _, job := range jobs {
			wg.Go(func() { job(ctx) })
		}
		wg.Wait()
		close(done)
	}()
}

// Cancel tells the jobs to stop, and does not wait for them.
func (g *Group) Cancel() {
	if g.cancel != nil {
		g.cancel()
	}
}

// Stop tells the jobs to stop, and waits for them.
func (g *Group) Stop() { g.StopBy(nil) }

// StopBy is like Stop, but waits only until deadline is closed, and reports whether
// the jobs have ended. Use it for jobs that may be stuck in a system call.
func (g *Group) StopBy(deadline <-chan struct{}) bool {
	if g.cancel == nil {
		return true
	}
	g.cancel()
	g.cancel = nil
	select {
	case <-g.done:
		return true
	case <-deadline:
		select {
		case <-g.done:
			return true
		default:
			return false
		}
	}
}
