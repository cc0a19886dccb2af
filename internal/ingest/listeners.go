package ingest

import (
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/link"
)

// Listeners use these methods as well as Receive.

// HasRoom reports whether size more bytes can wait for the next commit.
func (p *Pipeline) HasRoom(size buffer.Size) (ok bool) {
	p.cfg.Ring.Stage(func(b *buffer.Batch) { ok = b.Room() > size })
	return ok
}

// Examine checks, without accepting it, whether a message from a serial line fits what
// is known of its sender. See collect.Collector.Examine.
func (p *Pipeline) Examine(identity string, message []byte) (fits, checked bool) {
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		fits, checked = p.collector.Examine(b, collect.Sender{Identity: identity}, message)
	})
	return fits, checked
}

// SessionClosed frees the link session and the templates of a session that has ended.
// conn may be nil.
func (p *Pipeline) SessionClosed(peer link.Peer, conn *collect.Connection) {
	p.cfg.Ring.Stage(func(*buffer.Batch) {
		p.children.parent.Closed(peer)
		if conn != nil {
			conn.Close()
		}
	})
}
