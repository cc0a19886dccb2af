package daemon

import (
	"net/netip"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/util/drop"
)

// datagramHandler takes the batches of a UDP listener.
type datagramHandler struct {
	*listener
	socket *transport.Socket
}

func (h datagramHandler) receive(datagrams []transport.Datagram) {
	n, arrival := h.node, h.arrival()
	n.ring.Stage(func(b *buffer.Batch) {
		for _, d := range datagrams {
			switch from := d.Path.Remote; {
			case !h.cfg.Allow.Allows(from.Addr()):
				h.notAllowed(from.Addr(), arrival.At)
			case link.Is(d.Data):
				n.children.receive(b, link.Origin{Peer: udpPeer{h.socket, d.Path}, Addr: from}, d.Data, arrival)
			default:
				n.collector.Receive(b, collect.Sender{Addr: from}, d.Data, arrival)
			}
		}
	})
	h.handled(len(datagrams), arrival.At)
}

// udpPeer is the way back to a child over UDP.
type udpPeer struct {
	socket *transport.Socket
	path   transport.Path
}

// Send ignores errors: the child asks again.
func (p udpPeer) Send(message []byte) { _ = p.socket.WriteTo(message, p.path) }

// sessionHandler takes the messages of a listener that has connections.
type sessionHandler struct {
	*listener
	// connections is nil unless the listener's sessions are streams.
	connections map[transport.Session]*collect.Connection
}

func (h sessionHandler) Message(s transport.Session, message []byte) {
	n, arrival := h.node, h.arrival()
	arrival.From = s.Addr().Addr()
	if h.connections != nil {
		if h.connections[s] == nil {
			h.connections[s] = collect.NewConnection()
		}
		arrival.Stream, arrival.Connection = true, h.connections[s]
	}
	sender := collect.Sender{Identity: s.Identity()}
	if sender.Identity == "" {
		sender.Addr = s.Addr()
	}
	n.ring.Stage(func(b *buffer.Batch) {
		if link.Is(message) {
			n.children.receive(b, link.Origin{Peer: sessionPeer{s}, Identity: sender.Identity, Addr: s.Addr()}, message, arrival)
		} else {
			n.collector.Receive(b, sender, message, arrival)
		}
	})
	h.handled(1, arrival.At)
}

func (h sessionHandler) Closed(s transport.Session) {
	h.node.ring.Stage(func(*buffer.Batch) {
		h.node.children.parent.Closed(sessionPeer{s})
		if conn := h.connections[s]; conn != nil {
			conn.Close()
		}
	})
	delete(h.connections, s)
}

// Refused relies on each refusal having the name of its drop reason.
func (h sessionHandler) Refused(from netip.AddrPort, why transport.Refusal, err error) {
	if why == transport.NotAllowed {
		h.notAllowed(from.Addr(), time.Now())
		return
	}
	h.node.drops.Report(drop.Reason(why), 1, func(e *zerolog.Event) { e.Stringer("sender", from).Stringer("listener", h.url).Err(err) })
}

// sessionPeer is the way back to a child over a connection.
type sessionPeer struct{ session transport.Session }

// Send ignores errors: the child asks again.
func (p sessionPeer) Send(message []byte) { _ = p.session.Write(message) }
