package ingest

import (
	"bytes"
	"errors"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
)

// CloseWindows stores the summary of every open window, whether or not it is due.
func (p *Pipeline) CloseWindows() {
	p.cfg.Ring.Stage(func(b *buffer.Batch) { p.windows.CloseAll(p.emitter(b)) })
}

// CopyStateFrom copies the templates, the held data, the counters' last values and the
// announced meters from a pipeline whose buffer this one replaces. Call it before Load.
func (p *Pipeline) CopyStateFrom(old *Pipeline) (err error) {
	old.cfg.Ring.Stage(func(from *buffer.Batch) {
		p.cfg.Ring.Stage(func(to *buffer.Batch) {
			err = errors.Join(collect.MoveState(from, to), copyWindows(from, to), meters.MoveState(from, to))
		})
	})
	return err
}

// copyWindows overwrites older counter values, from which the same increase would be counted again.
func copyWindows(from, to *buffer.Batch) error {
	return from.Each(windowTable, func(key, value []byte) { to.Put(windowTable, key, bytes.Clone(value)) })
}
