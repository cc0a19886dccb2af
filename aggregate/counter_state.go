package aggregate

import (
	"bytes"
	"encoding/binary"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// A saved counter is a counterRecord, a historyRecord, a pendingRecord and the held
// values. It may end after any of them. A counter that runs normally needs only the
// first two, and state from older versions has only the first.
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
	pendingRecord struct {
		FormerValue, SinceFormer savedNumber
		Former                   levelRecord
		ResetUnconfirmed         bool
		HeldReadings, Late       uint8
		Behind                   backdatedRun
	}
	levelRecord struct {
		Unix, Start                   uint32
		Tentative                     float64
		Readings, Rises, TentativeFor uint8
	}
)

func (l level) record() levelRecord {
	return levelRecord{l.unix, l.start, l.tentative, l.readings, l.rises, l.tentativeFor}
}

func (r levelRecord) level(value savedNumber) level {
	return level{
		value: value.number(), unix: r.Unix, start: r.Start, readings: r.Readings, rises: r.Rises,
		tentative: r.Tentative, tentativeFor: r.TentativeFor,
	}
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
	dst = appendFixed(dst, pendingRecord{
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
	var pending pendingRecord
	_ = binary.Read(in, binary.BigEndian, &history)
	_ = binary.Read(in, binary.BigEndian, &pending)
	c := &counter{
		kind: first.Kind, step: history.Step, interval: history.Interval, saved: true,
		current: history.Current.level(first.Value), former: pending.Former.level(pending.FormerValue),
		sinceFormer: pending.SinceFormer.number(), resetUnconfirmed: pending.ResetUnconfirmed,
		heldReadings: pending.HeldReadings,
		order:        counterOrder{first.At, history.Since, history.HasFallen, pending.Late, pending.Behind},
	}
	var held savedNumber
	for len(c.held) < confirmations && binary.Read(in, binary.BigEndian, &held) == nil {
		c.held = append(c.held, held.number())
	}
	return c, true
}
