// Package shape turns the records of a template into readings.
package shape

import (
	"hash/crc32"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

var (
	// MeterKey is the field in which a record names its meter.
	MeterKey = reading.Key{ID: reading.OriginalObservationDomainID}
	timeKey  = reading.Key{ID: reading.ObservationTimeSeconds}
)

// span locates a field in a record. A length of 0 means that there is none.
type span struct{ offset, length int }

func (s span) in(record []byte) []byte { return record[s.offset : s.offset+s.length] }

// Shape says how the records of one template become readings. It is immutable.
type Shape struct {
	// Wire is the template as it was sent.
	Wire   *reading.Layout
	Layout *reading.Layout
	// meter and time are where the record says them, if it is believed.
	meter, time span
	// Bare is the body of the template's message in the Bare dialect.
	Bare []byte
	// Hash stands for the layout.
	Hash uint32
}

// ForChild returns the shape of records from another concentrator: they say
// their meter and time themselves, and pass on unchanged.
func ForChild(t tinyipfix.Template) (*Shape, error) {
	if err := t.Check(); err != nil {
		return nil, err
	}
	wire, err := reading.NewLayout(reading.Stamp{}, t.Fields)
	if err != nil {
		return nil, err
	}
	return New(wire, Options{Child: true})
}

// Options is the part of a sender's settings that decides a Shape.
type Options struct {
	Child bool
	Stamp reading.Stamp
}

// New returns the shape of the records of a template.
func New(wire *reading.Layout, how Options) (*Shape, error) {
	s := &Shape{Wire: wire, Hash: crc32.ChecksumIEEE([]byte(wire.Encoding()))}
	own, stamp := wire.Fields(), how.Stamp
	// A meter is not believed when it names itself, unless the config has turned
	// our own naming off because its records say it.
	if offset, length := wire.Find(MeterKey); length > 0 && length <= 4 && (how.Child || stamp.MeterLength == 0) {
		if s.meter = (span{offset, length}); offset == 0 {
			own, stamp.MeterLength = own[1:], uint8(length)
		}
	}
	// The same record has the same layout at every hop: a leading meter ID and
	// time are held as the stamp, whoever wrote them.
	if offset, length := wire.Find(timeKey); length == 4 {
		s.time = span{offset, length}
		if stamp.Time = own[0].Key == timeKey; stamp.Time {
			own = own[1:]
		}
	}
	var err error
	s.Layout, err = reading.NewLayout(stamp, own)
	s.Bare = tinyipfix.Template{ID: tinyipfix.BareTemplateID, Fields: wire.Fields()}.AppendRecord(nil, tinyipfix.Bare)
	return s, err
}

// RecordSize returns the length of a record as it arrives.
func (s *Shape) RecordSize() int { return s.Wire.Size() }

// Reading makes a reading of a record, which it aliases. The meter and time
// given apply unless the record has its own.
func (s *Shape) Reading(record []byte, meter reading.MeterID, arrival reading.Time) reading.Reading {
	r := reading.Reading{Meter: meter, Time: arrival, Layout: s.Layout, Value: record[len(record)-s.Layout.Size():]}
	if s.meter.length > 0 {
		r.Meter = reading.MeterID(reading.Uint(s.meter.in(record)))
	}
	if s.time.length > 0 {
		r.Time = reading.Time{Unix: uint32(reading.Uint(s.time.in(record)))}
	}
	return r
}
