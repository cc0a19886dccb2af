package daemon

import (
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/transport/serial"
	"github.com/tinyipfix/concentrator/internal/util/drop"
)

const xbeeAdvice = "the XBee is in API mode, whose frames cannot be read; set it to transparent mode (AP=0)"

// lineHandler takes what a serial listener finds.
type lineHandler struct{ *listener }

// sender is the device, as a line has no addresses.
func (h lineHandler) sender() collect.Sender { return collect.Sender{Identity: h.url.Path} }

func (h lineHandler) Judge(message []byte) serial.Likeness {
	var fits, checked bool
	h.node.ring.Stage(func(b *buffer.Batch) { fits, checked = h.node.collector.Examine(b, h.sender(), message) })
	switch {
	case fits && checked:
		return serial.Sound
	case fits:
		return serial.Possible
	}
	return serial.Unlike
}

func (h lineHandler) Message(message []byte) {
	h.xbeeFrames.Store(false)
	arrival := h.arrival()
	arrival.Stream, arrival.Noisy = true, true
	h.node.ring.Stage(func(b *buffer.Batch) { h.node.collector.Receive(b, h.sender(), message, arrival) })
	h.handled(1, arrival.At)
}

func (h lineHandler) Noise() {
	h.node.drops.Report(drop.Noise, 1, func(e *zerolog.Event) { e.Stringer("listener", h.url).Int("baud", h.cfg.Baud) })
}

func (h lineHandler) XBeeFrame() {
	known := h.xbeeFrames.Swap(true)
	if !known && h.refusalLogs.Take(time.Now()) {
		h.node.log.Warn().Stringer("listener", h.url).Msg(xbeeAdvice)
	}
}
