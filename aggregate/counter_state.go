package aggregate

import (
	"bytes"
	"encoding/binary"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// A saved counter is a counterRecord, a historyRecord, a doubtRecord and the held
// values. It may end after any of them: the first version saved only the first,
// and a counter that runs normally needs only two.
type (
	counterRecord struct {
		Value savedNumber
		Kind  records.Kind
		At    reading.Time
	}
	historyRecord struct {
		Current   levelRecord
		Step      float64
		Interval  float32
		Since     uint32
		HasFallen bool
	}
	doubtRecord struct {
		FormerValue, SinceFormer savedNumber
		Former                   levelRecord
		ResetUnconfirmed         bool
		HeldReadings, Late       uint8
		Behind                   timesBehind
	}
	levelRecord struct {
		Unix, Start                  uint32
		Unproven                     float64
		Readings, Rises, UnprovenFor uint8
	}
)

func (l level) record() levelRecord {
	return levelRecord{l.unix, l.start, l.unproven, l.readings, l.rises, l.unprovenFor}
}

func (r levelRecord) level(value savedNumber) level {
	return level{value: value.number(), unix: r.Unix, start: r.Start, readings: r.Readings, rises: r.Rises, unproven: r.Unproven, unprovenFor: r.UnprovenFor}
}

type savedNumber [16]byte

func saveNumber(n records.Number) savedNumber { return savedNumber(n.Append(nil)) }

func (n savedNumber) number() records.Number { return records.Integer(n[:], true) }

func (c *counter) encode() []byte {
	dst := appendFixed(nil, counterRecord{saveNumber(c.current.value), c.kind, c.order.latest})
	dst = appendFixed(dst, historyRecord{c.current.record(), c.step, c.interval, c.order.since, c.order.hasFallen})
	if c.former.readings == 0 && len(c.held) == 0 && c.order.late == 0 && c.order.behind.Readings == 0 {
		return dst
	}
	dst = appendFixed(dst, doubtRecord{
		saveNumber(c.former.value), saveNumber(c.sinceFormer), c.former.record(),
		c.resetUnconfirmed, c.heldReadings, c.order.late, c.order.behind,
	})
	for _, value := range c.held {
		dst = value.Append(dst)
	}
	return dst
}

func decodeCounter(value []byte) (*counter, bool) {
	in := bytes.NewReader(value)
	var first counterRecord
	if binary.Read(in, binary.BigEndian, &first) != nil {
		return nil, false
	}
	// A part that is absent keeps the values that it has here.
	history := historyRecord{Current: levelRecord{Unix: first.At.Unix, Readings: confirmations}}
	var doubt doubtRecord
	_ = binary.Read(in, binary.BigEndian, &history)
	_ = binary.Read(in, binary.BigEndian, &doubt)
	c := &counter{
		kind: first.Kind, step: history.Step, interval: history.Interval, saved: true,
		current: history.Current.level(first.Value), former: doubt.Former.level(doubt.FormerValue),
		sinceFormer: doubt.SinceFormer.number(), resetUnconfirmed: doubt.ResetUnconfirmed, heldReadings: doubt.HeldReadings,
		order: counterOrder{first.At, history.Since, history.HasFallen, doubt.Late, doubt.Behind},
	}
	var held savedNumber
	for len(c.held) < confirmations && binary.Read(in, binary.BigEndian, &held) == nil {
		c.held = append(c.held, held.number())
	}
	return c, true
}
