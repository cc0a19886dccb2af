// Package reading is the model that every other package shares: a reading is a
// meter, a time, a layout and the bytes that the meter sent. A Catalogue gives
// those bytes names, types and units.
package reading

import "encoding/binary"

// MeterID identifies a meter throughout a mesh. It is sent as
// originalObservationDomainId.
type MeterID uint32

// Time is when a reading was taken, in whole seconds.
type Time struct {
	// Unix counts seconds since 1970. Zero means unknown.
	Unix uint32
	// Clock is set if Unix came from a clock that may still be corrected.
	Clock Clock
}

// Clock describes a wall clock that was not known to be right when it was read.
// Time.Unix minus Epoch is the time since boot, which stays true however the
// wall clock is set later. The zero Clock stands for a trusted one.
type Clock struct {
	// Boot is a random, non-zero ID of one boot of the machine.
	Boot uint32
	// Epoch is when that boot began according to the wall clock, in Unix seconds.
	Epoch int64
}

// Reading is one record of one meter.
type Reading struct {
	Meter  MeterID
	Time   Time
	Layout *Layout
	// Value holds the fields of Layout.Fields, bit for bit as they arrived. It usually
	// points into memory that will be reused, so copy it to keep it.
	Value []byte
}

// AppendRecord appends the reading as the data record that Layout.Template
// describes: the stamp, then the value.
func (r Reading) AppendRecord(dst []byte) []byte {
	stamp := r.Layout.stamp
	for i := int(stamp.MeterLength) - 1; i >= 0; i-- {
		dst = append(dst, byte(r.Meter>>(8*i)))
	}
	if stamp.Time {
		dst = binary.BigEndian.AppendUint32(dst, r.Time.Unix)
	}
	return append(dst, r.Value...)
}
