package daemon

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/status/admin"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// tailQueue is how many lines wait for a slow reader before some are skipped.
const tailQueue = 1024

// watch is what people see of the readings that pass. It is guarded by Stage.
type watch struct {
	activity *meters.Activity
	encoder  *jsonl.Encoder
	tails    []*tail
}

type tail struct {
	meters  policy.Meters
	lines   chan []byte
	skipped atomic.Uint64
}

// observe is told of every reading before the rules are.
func (n *Node) observe(r reading.Reading, via meters.Via, summary bool) {
	if via.Relayed || !summary && !n.collector.InCrowd(via.Sender) {
		n.watch.activity.Observe(r, via, summary)
	}
	for _, t := range n.watch.tails {
		switch {
		case !t.meters.Has(r.Meter, n.directory.Name(r.Meter)):
		case len(t.lines) == cap(t.lines):
			t.skipped.Add(1)
		default:
			r.Time = reading.Time{Unix: n.clock.Settle(r.Time)}
			t.lines <- n.watch.encoder.Append(nil, r)
		}
	}
}

// Tail gives send the lines of some meters, and how many were skipped before
// each, until it fails or the context ends.
func (n *Node) Tail(ctx context.Context, selected []string, send func(line []byte, skipped uint64) error) {
	t := &tail{lines: make(chan []byte, tailQueue), meters: admin.Select(selected...)}
	n.ring.Stage(func(*buffer.Batch) { n.watch.tails = append(n.watch.tails, t) })
	defer n.ring.Stage(func(*buffer.Batch) {
		n.watch.tails = slices.DeleteFunc(n.watch.tails, func(other *tail) bool { return other == t })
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
