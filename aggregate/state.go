package aggregate

import (
	"encoding/binary"
	"slices"

	"github.com/tinyipfix/concentrator/reading"
)

// The first byte of a saved key says what it holds.
const (
	savedWindow  = 'w'
	savedCounter = 'c'
)

// windowHeader is followed by the layout and the value of the summary so far.
type windowHeader struct {
	Clock      reading.Clock
	Enterprise reading.Enterprise
	LayoutSize uint16
}

func appendFixed[T windowKey | counterKey | windowHeader | counterRecord | historyRecord | pendingRecord](dst []byte, v T) []byte {
	dst, _ = binary.Append(dst, binary.BigEndian, v) // The size is fixed.
	return dst
}

// Save calls put for each entry that has changed since the last call, with a nil value
// for one that is to be deleted. Store the entries in the same transaction as the
// readings that were added and the summaries that were emitted. Open windows then
// survive a crash, and nothing is counted twice.
func (s *Summarizer) Save(put func(key, value []byte)) {
	for key := range s.changedWindows {
		var value []byte
		if w := s.windows[key]; w != nil {
			w.saved = true
			if r, err := s.reading(key, w); err == nil {
				layout := r.Layout.Encoding()
				value = appendFixed(nil, windowHeader{w.clock, s.options.Enterprise, uint16(len(layout))})
				value = append(append(value, layout...), r.Value...)
			}
		}
		put(appendFixed([]byte{savedWindow}, key), value)
	}
	for key := range s.changedCounters {
		var value []byte
		if c, ok := s.counters.Peek(key); ok {
			c.saved = true
			value = c.encode()
		}
		put(appendFixed([]byte{savedCounter}, key), value)
	}
	clear(s.changedWindows)
	clear(s.changedCounters)
}

// Restore loads an entry that Save produced. A window whose spec no longer exists is
// due at once.
func (s *Summarizer) Restore(now Moment, key, value []byte) {
	switch {
	case len(key) == 0:
	case key[0] == savedWindow:
		s.restoreWindow(now, key[1:], value)
	case key[0] == savedCounter:
		var k counterKey
		if _, err := binary.Decode(key[1:], binary.BigEndian, &k); err != nil {
			return
		}
		c, ok := decodeCounter(value)
		if !ok || !slices.Contains(s.specIDs, k.Spec) {
			s.changedCounters[k] = struct{}{}
			return
		}
		s.counters.Add(k, c)
	}
}

func (s *Summarizer) restoreWindow(now Moment, key, value []byte) {
	var k windowKey
	var h windowHeader
	_, keyErr := binary.Decode(key, binary.BigEndian, &k)
	n, err := binary.Decode(value, binary.BigEndian, &h)
	end := n + int(h.LayoutSize)
	if keyErr != nil || err != nil || end > len(value) {
		return
	}
	layout, err := reading.ParseLayout(value[n:end])
	w := &window{clock: h.Clock, closeAt: now.At, saved: true}
	if err != nil || layout.Size() != len(value)-end ||
		!w.summary.Parse(h.Enterprise, reading.Reading{Layout: layout, Value: value[end:]}) {
		s.changedWindows[k] = struct{}{}
		return
	}
	if i := slices.Index(s.specIDs, k.Spec); i >= 0 {
		w.schedule(now, k.Start+w.summary.Seconds, s.options.Specs[i].Wait)
	}
	s.open(k, w)
}
