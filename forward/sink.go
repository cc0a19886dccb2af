package forward

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/output"
	"github.com/tinyipfix/concentrator/internal/output/broker"
	"github.com/tinyipfix/concentrator/internal/output/file"
	"github.com/tinyipfix/concentrator/internal/output/sink"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// outputSettings converts the public Config to the form that the outputs use.
func (u *Upstream) outputSettings() output.Settings {
	cfg := u.cfg
	return output.Settings{
		Format:   string(cfg.Format),
		Security: cfg.Security.options(),
		Broker:   broker.Settings(cfg.Broker),
		Rotation: file.Rotation{Size: cfg.IPFIX.RotateSize, Every: cfg.IPFIX.RotateEvery, Keep: cfg.IPFIX.Keep},
	}
}

func (u *Upstream) sinkEnv() sink.Env {
	return sink.Env{
		Node:         u.env.Node,
		Log:          u.env.Log,
		Stdout:       u.env.Stdout,
		JSON:         jsonl.Options{Catalogue: u.env.Catalogue, Enterprise: u.env.Enterprise, Name: u.env.MeterName},
		IPFIX:        u.ipfixOptions(),
		Meter:        u.describeMeter,
		Cursor:       u.cursor,
		Confirm:      func(before buffer.Offset, note []byte) error { return u.status.confirm(before, note, 0) },
		ResetBackoff: u.failover.resetBackoff,
		TooLarge:     u.status.tooLarge,
	}
}

// sinkDeliverer gives readings to a sink in batches, and confirms each batch when
// the sink has flushed it.
type sinkDeliverer struct {
	open     sink.Opener
	backlog  *backlog
	failover *failover
	pacer    *pacer
	status   *statusTracker
}

// unflushed describes what a sink has taken since its last flush.
type unflushed struct {
	readings, bytes int
	due             time.Time
}

func (d *sinkDeliverer) session(ctx context.Context, to target) error {
	err := d.deliver(ctx, to)
	switch {
	case errors.Is(err, sink.ErrReopen):
		return errMove
	case errors.Is(err, syscall.ENOSPC):
		return fmt.Errorf("%w; make room on that drive, for example by moving files away", err)
	}
	return err
}

// deliver fills a batch, flushes it when it is full or due, and waits for more readings.
func (d *sinkDeliverer) deliver(ctx context.Context, to target) error {
	out, err := d.open(ctx, to.url, to.addr)
	if err != nil {
		return err
	}
	defer out.Close()
	// After a failure, a sink with a backlog is up only once it has stored something.
	if d.status.state() == Connecting || d.backlog.cursor.Stats().Backlog == 0 {
		d.status.up(to)
	}
	leave, stop := d.failover.watch(ctx, to)
	defer stop()
	timer := time.NewTimer(0)
	defer timer.Stop()
	reader := d.backlog.newReader()
	var batch unflushed
	var stopAt time.Time // It is set when the context ends.
	for {
		if ctx.Err() != nil && stopAt.IsZero() {
			stopAt = time.Now().Add(sink.DrainTime)
		}
		full, err := d.fill(out, reader, &batch)
		if err != nil {
			return err
		}
		moving := signalled(leave)
		if full || moving || signalled(out.NeedsFlush()) || !stopAt.IsZero() || !time.Now().Before(batch.due) {
			if err := d.flush(out, reader.Offset(), batch, to); err != nil {
				return err
			}
			batch = unflushed{}
		}
		ready := d.pacer.ready(time.Now())
		switch {
		case !stopAt.IsZero() && (!full || time.Now().After(stopAt) || !ready.IsZero()):
			return ctx.Err()
		case moving:
			return errMove
		case !ready.IsZero():
			if !idle.Sleep(ctx, time.Until(ready)) {
				return ctx.Err()
			}
		case !full:
			setTimer(timer, batch.due)
			select {
			case <-timer.C:
			case <-d.backlog.committed:
			case <-leave:
			case <-out.NeedsFlush():
			case <-ctx.Done():
			}
		}
	}
}

// fill gives the sink readings, and reports whether the batch is full.
func (d *sinkDeliverer) fill(out sink.Sink, reader *backlogReader, batch *unflushed) (bool, error) {
	limit := sink.MaxBatch
	if d.pacer.rate > 0 {
		limit = int(min(sink.MaxBatch, d.pacer.rate/10+1))
	}
	for batch.bytes < limit {
		e, ok := reader.Next()
		if !ok {
			return false, reader.Err()
		}
		n, err := out.Put(e)
		if err != nil {
			return false, err
		}
		if due := d.backlog.dueAt(e); batch.readings == 0 || due.Before(batch.due) {
			batch.due = due
		}
		batch.readings++
		batch.bytes += n
	}
	return true, nil
}

// flush has the sink store its batch, and confirms the readings before an offset.
func (d *sinkDeliverer) flush(out sink.Sink, before buffer.Offset, batch unflushed, to target) error {
	note, err := out.Flush()
	if err != nil {
		return err
	}
	if batch.bytes > 0 {
		d.pacer.spend(time.Now(), batch.bytes)
		d.status.sent(batch.bytes, batch.readings)
		d.status.up(to)
		d.failover.resetBackoff()
	}
	return d.status.confirm(before, note, 0)
}
