package ingest

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// tailQueue is how many lines can wait for a slow reader before some are skipped.
const tailQueue = 1024

// tail is one running 'concentrator tail'.
type tail struct {
	meters  policy.Meters
	lines   chan []byte
	skipped atomic.Uint64
}

// Tail calls send with each reading of the selected meters as a JSON line, and with the
// number of lines skipped before it. It returns when send fails or the context ends.
func (p *Pipeline) Tail(ctx context.Context, selected []string, send func(line []byte, skipped uint64) error) {
	t := &tail{lines: make(chan []byte, tailQueue), meters: meters.Select(selected...)}
	p.cfg.Ring.Stage(func(*buffer.Batch) { p.tails = append(p.tails, t) })
	defer p.cfg.Ring.Stage(func(*buffer.Batch) {
		p.tails = slices.DeleteFunc(p.tails, func(other *tail) bool { return other == t })
	})
	for {
		select {
		case line := <-t.lines:
			if send(line, t.skipped.Swap(0)) != nil {
				return
			}
		case <-ctx.Done():
			return
		}
	}
}

// sendToTail queues a reading without blocking. The caller holds the stage lock.
func (p *Pipeline) sendToTail(t *tail, r reading.Reading) {
	switch {
	case !t.meters.Has(r.Meter, p.directory.Name(r.Meter)):
	case len(t.lines) == cap(t.lines):
		t.skipped.Add(1)
	default:
		r.Time = reading.Time{Unix: p.cfg.Clock.Correct(r.Time)}
		t.lines <- p.tailEncoder.Append(nil, r)
	}
}
