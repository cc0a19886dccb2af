package listen

import (
	"net/netip"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/serial"
	"github.com/tinyipfix/concentrator/internal/util/drop"
)

const xbeeAdvice = "the XBee is in API mode, whose frames cannot be read; set it to transparent mode (AP=0)"

// handler passes what one socket receives to the pipeline, for every scheme. A transport
// calls it from one goroutine at a time.
type handler struct {
	*Listener
	// udp is the socket of a UDP listener, and batch is reused for its datagrams.
	udp   *transport.Socket
	batch []ingest.Message
	// connections holds each session's templates. It is nil unless the sessions are streams.
	connections map[transport.Session]*collect.Connection
}

func (h *handler) arrival() collect.Arrival {
	return collect.Arrival{At: time.Now(), Time: h.env.Clock.Now(), IdentifyBy: h.cfg.IdentifyBy}
}

// deliver hands messages to the pipeline. received is their number plus any that were
// refused. At most once a second it also asks the kernel how many it has dropped.
func (h *handler) deliver(messages []ingest.Message, received int, arrival collect.Arrival) {
	h.env.Pipeline.Receive(messages, arrival)
	h.Messages.Add(uint64(received))
	if arrival.At.Sub(h.dropsChecked) >= time.Second {
		h.dropsChecked = arrival.At
		h.countKernelDrops()
	}
}

// datagrams handles a batch from a UDP socket.
func (h *handler) datagrams(datagrams []transport.Datagram) {
	arrival := h.arrival()
	h.batch = h.batch[:0]
	for _, d := range datagrams {
		m := ingest.Message{Data: d.Data, Addr: d.Path.Remote}
		if !h.cfg.Allow.Allows(m.Addr.Addr()) {
			h.notAllowed(m.Addr.Addr(), arrival.At)
			continue
		}
		if link.IsMessage(d.Data) {
			m.Child = udpPeer{h.udp, d.Path}
		}
		h.batch = append(h.batch, m)
	}
	h.deliver(h.batch, len(datagrams), arrival)
}

// Message handles a message from a DTLS, TCP, TLS or SCTP session.
func (h *handler) Message(s transport.Session, data []byte) {
	m := ingest.Message{Data: data, Addr: s.Addr(), Identity: s.Identity()}
	if link.IsMessage(data) {
		m.Child = sessionPeer{s}
	}
	arrival := h.arrival()
	arrival.From = m.Addr.Addr()
	if h.connections != nil {
		if h.connections[s] == nil {
			h.connections[s] = collect.NewConnection()
		}
		arrival.Stream = true
		arrival.Connection = h.connections[s]
	}
	h.deliver([]ingest.Message{m}, 1, arrival)
}

// Closed frees what was kept for a session.
func (h *handler) Closed(s transport.Session) {
	h.env.Pipeline.SessionClosed(sessionPeer{s}, h.connections[s])
	delete(h.connections, s)
}

// Refused counts a peer that the transport has refused. Each refusal has the same name
// as its drop reason.
func (h *handler) Refused(from netip.AddrPort, why transport.Refusal, err error) {
	if why == transport.NotAllowed {
		h.notAllowed(from.Addr(), time.Now())
		return
	}
	h.env.Drops.Report(drop.Reason(why), 1, func(e *zerolog.Event) {
		e.Stringer("sender", from).Stringer("listener", h.url).Err(err)
	})
}

// notAllowed counts a sender that is not on the allow list, and logs it once.
func (h *handler) notAllowed(addr netip.Addr, now time.Time) {
	h.env.Drops.Count(drop.NotAllowed, 1)
	if !h.refused.Contains(addr) && h.refusalLogs.Take(now) {
		h.refused.Add(addr, struct{}{})
		h.env.Drops.Log(drop.NotAllowed, func(e *zerolog.Event) { e.Stringer("sender", addr).Stringer("listener", h.url) })
	}
}

// serialHandler adapts a handler to serial.Handler. A serial line has no addresses, so
// the path of the device identifies the sender.
type serialHandler struct{ *handler }

// Classify says how likely it is that some bytes on the line are a message.
func (h serialHandler) Classify(data []byte) serial.Confidence {
	fits, checked := h.env.Pipeline.Examine(h.url.Path, data)
	switch {
	case fits && checked:
		return serial.Valid
	case fits:
		return serial.Plausible
	}
	return serial.Invalid
}

// Message handles a message from the line.
func (h serialHandler) Message(data []byte) {
	h.xbeeFrames.Store(false)
	arrival := h.arrival()
	arrival.Stream, arrival.Noisy = true, true
	h.deliver([]ingest.Message{{Data: data, Identity: h.url.Path}}, 1, arrival)
}

// Noise counts a run of bytes that were skipped.
func (h serialHandler) Noise() {
	h.env.Drops.Report(drop.Noise, 1, func(e *zerolog.Event) { e.Stringer("listener", h.url).Int("baud", h.cfg.Baud) })
}

// XBeeFrame warns that the radio is in the wrong mode.
func (h serialHandler) XBeeFrame() {
	known := h.xbeeFrames.Swap(true)
	if !known && h.refusalLogs.Take(time.Now()) {
		h.env.Log.Warn().Stringer("listener", h.url).Msg(xbeeAdvice)
	}
}

// udpPeer sends replies to a child over UDP.
type udpPeer struct {
	socket *transport.Socket
	path   transport.Path
}

// Send ignores errors, because a child that gets no reply asks again.
func (p udpPeer) Send(message []byte) { _ = p.socket.WriteTo(message, p.path) }

// sessionPeer sends replies to a child over a session.
type sessionPeer struct{ session transport.Session }

// Send ignores errors, because a child that gets no reply asks again.
func (p sessionPeer) Send(message []byte) { _ = p.session.Write(message) }
