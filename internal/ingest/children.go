package ingest

import (
	crand "crypto/rand"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/reading"
)

const childTable buffer.Table = 'c'

// children connects the parent's end of the acknowledged link to the pipeline. The stage lock
// guards it. It is also the link.Sink, for which receive sets batch and arrival.
type children struct {
	pipeline *Pipeline
	parent   *link.Parent
	batch    *buffer.Batch
	arrival  collect.Arrival
}

func openChildren(p *Pipeline, b *buffer.Batch, o LoadOptions) (*children, error) {
	var seed [32]byte
	_, _ = crand.Read(seed[:]) // It never fails.
	parent := link.NewParent(link.ParentConfig{
		Identity: p.cfg.Ring.Identity(), Host: hostFingerprint(o), InRAM: p.ram != nil, DelaysAcks: p.ram.delaysAcks(),
		MaxChildren: o.MaxChildren, CommitInterval: o.CommitInterval, Random: rand.New(rand.NewChaCha8(seed)),
		Time: func() (uint32, bool) {
			now := p.cfg.Clock.Read()
			return now.Correct(now.Time), now.Quality == clock.Synchronised
		},
		Cloned: func(name string, from link.Origin) {
			p.cfg.Log.Warn().Str("child", name).Stringer("address", from.Addr).
				Msg("two nodes run on copies of one buffer, as after cloning an SD card; " +
					"nothing is lost, but their meter IDs may clash: " +
					"on one of them, let the backlog drain, delete the buffer and set another node.name")
		},
	})
	b.Touch() // A parent that delays acknowledgements needs the checkpoint of this empty commit.
	return &children{pipeline: p, parent: parent}, b.Each(childTable, parent.Restore)
}

// hostFingerprint returns a text that differs between nodes made from the same disk image. A
// part that cannot be read is left out.
func hostFingerprint(o LoadOptions) string {
	hostname, _ := os.Hostname()
	path, _ := filepath.Abs(o.BufferPath)
	parts := []string{o.Node, hostname, path}
	interfaces, _ := net.Interfaces()
	for _, i := range interfaces {
		if len(i.HardwareAddr) > 0 {
			parts = append(parts, i.HardwareAddr.String())
			break // Later interfaces come and go.
		}
	}
	return strings.Join(parts, "\n")
}

func (c *children) receive(b *buffer.Batch, from link.Origin, message []byte, arrival collect.Arrival) {
	c.batch = b
	c.arrival = arrival
	c.arrival.From = from.Addr.Addr()
	err := c.parent.Receive(arrival.At, from, message, c)
	if err == nil {
		return
	}
	reason := drop.BadLink
	switch {
	case errors.Is(err, link.ErrNoSession):
		reason = drop.NoSession
	case errors.Is(err, link.ErrFull):
		reason = drop.ChildLimit
	case len(message) > 1 && message[0] == 22 && message[1] == 0xfe: // A DTLS handshake record.
		reason, err = drop.UnexpectedDTLS, nil
	}
	sender := collect.Sender{Addr: from.Addr, Identity: from.Identity}
	c.pipeline.cfg.Drops.Report(reason, 1, func(e *zerolog.Event) { e.Str("sender", sender.String()).Err(err) })
}

func (c *children) save(b *buffer.Batch) link.Checkpoint {
	return c.parent.Save(func(key, value []byte) {
		if value == nil {
			b.Delete(childTable, key)
		} else {
			b.Put(childTable, key, value)
		}
	})
}

// Take passes a reading to the pipeline, and reports false if the child must send it again.
func (c *children) Take(r reading.Reading, _ link.Origin) bool {
	return c.pipeline.tryAddFromChild(c.batch, r, c.arrival)
}

// Now returns when the current message arrived.
func (c *children) Now() reading.Time { return c.arrival.Time }

// Commit asks for a commit, and with hurry for an early one.
func (c *children) Commit(hurry bool) {
	c.batch.Touch()
	if hurry {
		c.batch.Hurry()
	}
}

// Trace passes a trace message on to every upstream.
func (c *children) Trace(t link.Trace) {
	for _, u := range c.pipeline.topology.Load().Upstreams {
		u.RelayTrace(t.Bytes())
	}
}
