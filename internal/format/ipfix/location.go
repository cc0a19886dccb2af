package ipfix

import (
	"maps"
	"slices"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/reading"
)

// maxHeldBytes limits the memory for parts that wait for the rest of their location.
// Each part counts as the length of its value plus partOverhead.
const (
	maxHeldBytes = 256 << 10
	partOverhead = 64
)

// openLocation is a location whose first parts have arrived, in order.
type openLocation struct {
	location.Assembly
	// written counts the parts that have been added to a batch as separate records.
	written int
}

// addPart adds a location record. When the last part of a location arrives, all its
// parts are written as one record. A part that is out of sequence is written as a
// separate record, so that it is not lost.
func (e *Encoder) addPart(r reading.Reading) {
	s := &e.session
	number, total := location.PartNumber(r, e.options.Enterprise)
	open := s.locations[r.Meter]
	if open != nil && (number != open.Len()+1 || total != open.Total || r.Time != open.Time) {
		e.closeLocation(r.Meter)
		open = nil
	}
	if open == nil {
		if number != 1 || total < 1 {
			e.addReading(e.templateOf(r), r)
			return
		}
		open = &openLocation{Assembly: location.Assembly{Meter: r.Meter, Time: r.Time, Total: total}}
		s.locations[r.Meter] = open
	}
	open.Add(number, r)
	s.heldBytes += len(r.Value) + partOverhead
	if open.Complete() {
		place, ok := open.Place(e.options.Enterprise)
		if ok && e.addPlace(r.Meter, place) {
			open.written = total
		}
		e.closeLocation(r.Meter)
	}
	if s.heldBytes > maxHeldBytes {
		for _, meter := range slices.Sorted(maps.Keys(s.locations)) {
			e.closeLocation(meter)
		}
	}
}

// writeParts adds the parts that are not yet written to the batch, as separate records.
func (e *Encoder) writeParts(open *openLocation) {
	for ; open.written < open.Len(); open.written++ {
		r := open.Reading(open.written)
		e.addReading(e.templateOf(r), r)
	}
}

// closeLocation writes what is left of a meter's open location, and frees it.
func (e *Encoder) closeLocation(meter reading.MeterID) {
	s := &e.session
	open := s.locations[meter]
	e.writeParts(open)
	for i := range open.Len() {
		s.heldBytes -= len(open.Reading(i).Value) + partOverhead
	}
	delete(s.locations, meter)
}

// flushLocations writes the parts of all open locations as separate records. They
// cannot wait, because the cursor moves past them once the batch is emitted. The
// locations stay open, so that they can still be written whole.
func (e *Encoder) flushLocations() {
	for meter, open := range e.session.locations {
		e.writeParts(open)
		// Without a time, nothing shows that a much later part is of the same location.
		if open.Time.Unix == 0 {
			e.closeLocation(meter)
		}
	}
}

// addPlace adds a whole location as one record. It reports false if the record is too
// large for a message.
func (e *Encoder) addPlace(meter reading.MeterID, place location.Place) bool {
	w := placeWriter{Encoder: e, place: place, name: "location ", v: e.batch.values}
	if e.domainOf(meter) == 0 {
		w.name = "location of "
		w.fields = []reading.Field{meterField}
		w.v = be.AppendUint32(w.v, uint32(meter))
	}
	t := w.write()
	if headerSize+setHeaderSize+len(w.v)-len(e.batch.values) > e.options.Size {
		return false
	}
	e.addRecord(e.domainOf(meter), t, w.v)
	return true
}
