package daemon

import (
	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/internal/drop"
	"github.com/tinyipfix/concentrator/internal/transport"
)

// lineHandler takes what a serial listener finds.
type lineHandler struct{ *listener }

// sender is the device, as a line has no addresses.
func (h lineHandler) sender() collect.Sender { return collect.Sender{Identity: h.url.Path} }

func (h lineHandler) Judge(message []byte) transport.Likeness {
	var fits, checked bool
	h.node.ring.Stage(func(b *buffer.Batch) { fits, checked = h.node.collector.Examine(b, h.sender(), message) })
	switch {
	case fits && checked:
		return transport.Sound
	case fits:
		return transport.Possible
	}
	return transport.Unlike
}

func (h lineHandler) Message(message []byte) {
	arrival := h.arrival()
	arrival.Stream, arrival.Noisy = true, true
	h.node.ring.Stage(func(b *buffer.Batch) { h.node.collector.Receive(b, h.sender(), message, arrival) })
	h.handled(1, arrival.At)
}

func (h lineHandler) Noise() {
	h.node.drops.Report(drop.Noise, 1, func(e *zerolog.Event) { e.Stringer("listener", h.url).Int("baud", h.cfg.Baud) })
}

func (h lineHandler) Changed(err error) {
	if err != nil {
		h.node.log.Warn().Stringer("listener", h.url).Err(err).Msg("cannot read the serial device; trying again until it works")
	} else {
		h.node.log.Info().Stringer("listener", h.url).Int("baud", h.cfg.Baud).Msg("opened the serial device")
	}
}
