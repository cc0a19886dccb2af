package ingest

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// Filter is an upstream's 'readings' and 'meters' settings.
//
// A filter is applied when a reading is stored. Readings that were stored under an earlier
// filter are checked against the current one when they are sent. Later readings are not
// checked again, because the meter's name may have been forgotten by then.
type Filter struct {
	Readings Selection
	Meters   policy.Meters
}

// filterTable has a filterRecord for each cursor whose upstream has a filter.
const filterTable buffer.Table = 'f'

type filterRecord struct {
	Hash filterHash
	// Since is the offset of the first reading that was stored under this filter.
	Since buffer.Offset
}

type filterHash [8]byte

// UnknownOffset stands in for the start of a filter until BeginFilter has recorded it.
const UnknownOffset buffer.Offset = math.MaxUint64

// Active reports whether the filter leaves out anything that an upstream gets by default.
func (f Filter) Active() bool {
	return f.Readings == Raw || f.Readings == Summaries || len(f.Meters.IDs)+len(f.Meters.Names) > 0
}

func (f Filter) hash() filterHash {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %d %q", f.Readings, f.Meters.IDs, f.Meters.Names))
	return filterHash(sum[:8])
}

// filterKey returns a key that stays the same when the cursor is renamed.
func filterKey(cursor *buffer.Cursor) []byte {
	return binary.BigEndian.AppendUint64(nil, uint64(cursor.Audience()))
}

// FilteredSince returns the offset from which the cursor's readings were stored under
// the filter, or UnknownOffset if they were stored under another one.
func (p *Pipeline) FilteredSince(cursor *buffer.Cursor, f Filter) buffer.Offset {
	if !f.Active() {
		return 0
	}
	var record filterRecord
	var err error
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		stored, _ := b.Get(filterTable, filterKey(cursor))
		_, err = binary.Decode(stored, binary.BigEndian, &record)
	})
	if err != nil || record.Hash != f.hash() {
		return UnknownOffset
	}
	return record.Since
}

// ForgetFilter deletes the record of the cursor's filter, if there is one.
func (p *Pipeline) ForgetFilter(cursor *buffer.Cursor) {
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		if _, stored := b.Get(filterTable, filterKey(cursor)); stored {
			b.Delete(filterTable, filterKey(cursor))
		}
	})
}

// BeginFilter records that the cursor's readings are stored under the filter from now
// on, and returns the offset at which that begins.
func (p *Pipeline) BeginFilter(cursor *buffer.Cursor, f Filter) buffer.Offset {
	record := filterRecord{f.hash(), cursor.End()}
	value, _ := binary.Append(nil, binary.BigEndian, record) // A fixed-size value always encodes.
	p.cfg.Ring.Stage(func(b *buffer.Batch) { b.Put(filterTable, filterKey(cursor), value) })
	return record.Since
}

// Excludes reports whether the filter leaves out a stored reading. It does not take the stage lock.
func (p *Pipeline) Excludes(f Filter, own reading.Enterprise, e buffer.Entry) bool {
	switch {
	case !f.Meters.Has(e.Meter, p.directory.Name(e.Meter)):
		return true
	case e.Housekeeping:
		return false
	case records.IsSummary(own, e.Layout):
		return f.Readings == Raw
	}
	return f.Readings == Summaries
}
