package simulate

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

const (
	// RecordSize is the length of a synthetic meter's record.
	RecordSize = 12
	// MaxRecords is the most records that fit one message in every TinyIPFIX dialect.
	MaxRecords = (tinyipfix.MaxMessageSize - tinyipfix.MinHeaderSize) / (tinyipfix.SetHeaderSize + RecordSize)
	// maxCompressedRecords is the same for Compressed IPFIX. The simulated header of
	// that format is no longer than MinHeaderSize.
	maxCompressedRecords = (tinyipfix.MaxCompressedSize - tinyipfix.MinHeaderSize - tinyipfix.SetHeaderSize) / RecordSize

	// firstElementID is where the user's IDs begin in the default enterprise.
	firstElementID reading.ElementID = 100
)

// Elements returns the fields of a synthetic meter's record, in order.
func Elements() []reading.Element {
	key := func(n reading.ElementID) reading.Key {
		return reading.Key{Enterprise: reading.DefaultEnterprise, ID: firstElementID + n}
	}
	return []reading.Element{
		{Key: key(0), Name: "temperature", Type: reading.Signed16, Scale: 0.01, Unit: "Cel"},
		{Key: key(1), Name: "humidity", Type: reading.Unsigned16, Scale: 0.01, Unit: "%"},
		{Key: key(2), Name: "meter_number", Type: reading.Unsigned32},
		{Key: key(3), Name: "reading_number", Type: reading.Unsigned32},
	}
}

// Meter is a synthetic meter. It does no I/O and is not safe for concurrent use.
type Meter struct {
	firmware              *firmware
	random                *rand.Rand
	number, readings      uint32
	temperature, humidity randomWalk
}

// NewMeter returns a meter of one of tinyipfix.Dialects. The same number and
// seed give the same values.
func NewMeter(number uint32, dialect tinyipfix.Dialect, seed uint64) *Meter {
	random := rand.New(rand.NewPCG(seed, uint64(number)))
	return &Meter{
		firmware: newFirmware(dialect, Elements()), random: random, number: number,
		temperature: randomWalk{centre: 1800 + random.Int32N(600), step: 5, maxOffset: 500},
		humidity:    randomWalk{centre: 4000 + random.Int32N(2000), step: 15, maxOffset: 1500},
	}
}

// Next returns a data message with the meter's next readings, which are numbered
// from 1, and the template message to send before it, or nil if none is due.
// The caller owns both. It panics unless records is from 1 to MaxRecords, or to
// 20 in Compressed IPFIX.
func (m *Meter) Next(records int) (template, data []byte) {
	if records < 1 || records > MaxRecords {
		panic(fmt.Sprintf("simulate: %d records in one message", records))
	}
	body := make([]byte, 0, records*RecordSize)
	for range records {
		m.readings++
		body = binary.BigEndian.AppendUint16(body, uint16(m.temperature.next(m.random)))
		body = binary.BigEndian.AppendUint16(body, uint16(m.humidity.next(m.random)))
		body = binary.BigEndian.AppendUint32(body, m.number)
		body = binary.BigEndian.AppendUint32(body, m.readings)
	}
	if records > 1 && m.firmware.dialect == tinyipfix.Standard {
		// This dialect's sequence number counts records, so 8 bits would wrap
		// within a few lost messages.
		m.firmware.header.WideSequence = true
	}
	template, data, err := m.firmware.frame(body)
	if err != nil {
		panic(err) // The layout is fixed, so there are too many records.
	}
	return template, data
}

// randomWalk moves by at most step at a time, and stays within maxOffset of its centre.
// It uses integers, so that a seed gives the same values on every processor.
type randomWalk struct{ centre, step, maxOffset, offset int32 }

func (w *randomWalk) next(random *rand.Rand) int32 {
	w.offset = min(max(w.offset+random.Int32N(2*w.step+1)-w.step, -w.maxOffset), w.maxOffset)
	return w.centre + w.offset
}

// SyntheticOptions describe a group of synthetic meters, numbered from 1.
type SyntheticOptions struct {
	Meters int
	// Count is the number of readings of each meter.
	Count int
	// Records is the number of readings in a message; 0 counts as 1.
	Records int
	// Interval is the time between a meter's data messages. The meters are
	// spread evenly over it.
	Interval time.Duration
	Dialects Dialects
	Seed     uint64
}

// Synthetic returns a script that makes its datagrams as it is played.
func Synthetic(o SyntheticOptions) (Script, error) {
	if o.Records == 0 {
		o.Records = 1
	}
	switch {
	case o.Meters < 1 || o.Meters > MaxMeters:
		return Script{}, fmt.Errorf("--meters must be from 1 to %d, not %d", MaxMeters, o.Meters)
	case o.Count < 1 || int64(o.Count) > math.MaxInt32:
		return Script{}, fmt.Errorf("--count must be from 1 to %d, not %d", math.MaxInt32, o.Count)
	case o.Records < 1 || o.Records > MaxRecords:
		return Script{}, fmt.Errorf("--records must be from 1 to %d, not %d", MaxRecords, o.Records)
	case o.Records > maxCompressedRecords && o.Dialects.anyCompressed():
		return Script{}, fmt.Errorf("--records must be from 1 to %d for Compressed IPFIX, not %d", maxCompressedRecords, o.Records)
	case o.Interval < 0:
		return Script{}, fmt.Errorf("--interval must be 0 or more, not %s", o.Interval)
	}
	rounds := (o.Count-1)/o.Records + 1
	if o.Interval > maxDuration/time.Duration(rounds) {
		return Script{}, fmt.Errorf("%d messages, one every %s, would take more than ten years; lower --count or --interval",
			rounds, o.Interval)
	}
	datagrams := func(yield func(Datagram) bool) {
		meters := make([]*Meter, o.Meters)
		for i := range meters {
			meters[i] = NewMeter(uint32(i+1), o.Dialects.of(i), o.Seed)
		}
		for round := range rounds {
			records := min(o.Records, o.Count-round*o.Records)
			for i, m := range meters {
				at := o.Interval*time.Duration(round) + o.Interval/time.Duration(o.Meters)*time.Duration(i)
				template, data := m.Next(records)
				if template != nil && !yield(Datagram{Meter: i, At: at, Data: template}) {
					return
				}
				if !yield(Datagram{Meter: i, At: at, Data: data, Readings: records}) {
					return
				}
			}
		}
	}
	return Script{Meters: o.Meters, Datagrams: datagrams, Elements: Elements()}, nil
}
