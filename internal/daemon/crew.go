package daemon

import (
	"context"
	"sync"
	"time"
)

// crew is goroutines that start and stop together. The zero value is stopped. It
// belongs to Run.
type crew struct {
	cancel context.CancelFunc
	done   chan struct{}
}

func start(jobs ...func(context.Context)) *crew {
	c := new(crew)
	c.start(jobs...)
	return c
}

// start does nothing if the crew is running.
func (c *crew) start(jobs ...func(context.Context)) {
	if c.cancel != nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	c.cancel, c.done = cancel, done
	go func() {
		var wg sync.WaitGroup
		for _, job := range jobs {
			wg.Go(func() { job(ctx) })
		}
		wg.Wait()
		close(done)
	}()
}

// signal tells the crew to stop, and does not wait.
func (c *crew) signal() {
	if c.cancel != nil {
		c.cancel()
	}
}

func (c *crew) stop() { c.stopBy(nil) }

// stopBy is for jobs that may be stuck in a system call, which only the end of
// the process can interrupt. It reports whether they have ended.
func (c *crew) stopBy(deadline <-chan struct{}) bool {
	if c.cancel == nil {
		return true
	}
	c.cancel()
	c.cancel = nil
	select {
	case <-c.done:
		return true
	case <-deadline:
		select {
		case <-c.done:
			return true
		default:
			return false
		}
	}
}

// after returns a channel that is closed after d.
func after(d time.Duration) (<-chan struct{}, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(context.Background(), d)
	return ctx.Done(), cancel
}
