package forward

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

const (
	// sinkBatch is the most bytes that are written between two confirmations.
	sinkBatch = 64 * 1024
	// sinkStopTime is how long a sink goes on writing after the node is stopped,
	// so that the last readings show up without a restart.
	sinkStopTime = time.Second
)

// sink is a destination that can tell when readings are safe.
type sink interface {
	// put takes a reading, and returns how many bytes it comes to.
	put(buffer.Entry) (int, error)
	// flush returns once all readings so far are safe, with a note for the cursor.
	flush() (note []byte, err error)
	close()
}

// breakable is a sink that can fail while it is idle. Its next flush says why.
type breakable interface{ broken() <-chan struct{} }

// brokenSignal is nil for a sink that is not breakable. A flush may replace it.
func brokenSignal(out sink) <-chan struct{} {
	if b, ok := out.(breakable); ok {
		return b.broken()
	}
	return nil
}

// sinkCourier moves the cursor whenever its sink has flushed.
type sinkCourier struct {
	*Upstream
	open func(context.Context, target) (sink, error)
}

// unflushed describes what a sink has taken since its last flush.
type unflushed struct {
	readings, bytes int
	due             time.Time
}

func (c *sinkCourier) session(ctx context.Context, to target) error {
	err := c.deliver(ctx, to)
	if errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("%w; make room on that drive, as by moving files away", err)
	}
	return err
}

func (c *sinkCourier) deliver(ctx context.Context, to target) error {
	out, err := c.open(ctx, to)
	if err != nil {
		return err
	}
	defer out.close()
	if c.state() == Connecting || c.cursor.Stats().Backlog == 0 {
		c.up(to)
	}
	leave, stop := c.route.watch(ctx, to)
	defer stop()
	timer := time.NewTimer(0)
	defer timer.Stop()
	reader := c.newSource()
	var batch unflushed
	var stopAt time.Time
	for {
		if ctx.Err() != nil && stopAt.IsZero() {
			stopAt = time.Now().Add(sinkStopTime)
		}
		more, err := c.fill(out, reader, &batch)
		if err != nil {
			return err
		}
		moving := closed(leave)
		if more || moving || closed(brokenSignal(out)) || !stopAt.IsZero() || !time.Now().Before(batch.due) {
			if err := c.flush(out, reader.Offset(), batch, to); err != nil {
				return err
			}
			batch = unflushed{}
		}
		ready := c.pacer.ready(time.Now())
		switch {
		case !stopAt.IsZero() && (!more || time.Now().After(stopAt) || !ready.IsZero()):
			return ctx.Err()
		case moving:
			return errMove
		case !ready.IsZero():
			if !idle.Sleep(ctx, time.Until(ready)) {
				return ctx.Err()
			}
		case !more:
			setTimer(timer, batch.due)
			select {
			case <-timer.C:
			case <-c.committed:
			case <-leave:
			case <-brokenSignal(out):
			case <-ctx.Done():
			}
		}
	}
}

// fill gives the sink readings, and reports whether the batch is full.
func (c *sinkCourier) fill(out sink, reader *source, batch *unflushed) (bool, error) {
	limit := sinkBatch
	if c.cfg.Rate > 0 {
		limit = int(min(sinkBatch, c.cfg.Rate/10+1))
	}
	for batch.bytes < limit {
		e, ok := reader.Next()
		if !ok {
			return false, reader.Err()
		}
		n, err := out.put(e)
		if err != nil {
			return false, err
		}
		if due := c.dueAt(e); batch.readings == 0 || due.Before(batch.due) {
			batch.due = due
		}
		batch.readings, batch.bytes = batch.readings+1, batch.bytes+n
	}
	return true, nil
}

func (c *sinkCourier) flush(out sink, before buffer.Offset, batch unflushed, to target) error {
	note, err := out.flush()
	if err != nil {
		return err
	}
	if batch.bytes > 0 {
		c.pacer.spend(time.Now(), batch.bytes)
		c.sent(batch.bytes, batch.readings)
		c.up(to)
		c.proven()
	}
	return c.confirm(before, note, 0)
}
