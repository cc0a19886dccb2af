// Package shape turns records into readings, and is the one place that takes a reading's meter
// ID and time from its fields. A Shape reads the two standard IPFIX elements for them. A
// FieldMapper then applies the fields that the config names for a meter: id_field, time_field
// and split.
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
	// meter and time locate the record's own meter ID and time, if it has them and they are
	// trusted.
	meter, time span
	// Bare is the body of the template's message in the Bare dialect.
	Bare []byte
	// Hash is a checksum of the layout as it was sent.
	Hash uint32
}

// ForChild returns the shape of records from another concentrator. They carry their own meter
// ID and time, and are passed on unchanged.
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
func New(wire *reading.Layout, options Options) (*Shape, error) {
	s := &Shape{Wire: wire, Hash: crc32.ChecksumIEEE([]byte(wire.Encoding()))}
	own, stamp := wire.Fields(), options.Stamp
	// A meter ID in the record is trusted only from a child, or if the config has turned off the
	// ID that this node adds (meter_id_length: 0).
	if offset, length := wire.Find(MeterKey); length > 0 && length <= 4 && (options.Child || stamp.MeterLength == 0) {
		s.meter = span{offset, length}
		if offset == 0 {
			own = own[1:]
			stamp.MeterLength = uint8(length)
		}
	}
	// The same record has the same layout at every hop: a leading meter ID and
	// time are held as the stamp, whoever wrote them.
	if offset, length := wire.Find(timeKey); length == 4 {
		s.time = span{offset, length}
		stamp.Time = own[0].Key == timeKey
		if stamp.Time {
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
