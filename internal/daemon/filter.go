package daemon

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/ingest"
)

// An upstream's filter, its 'meters' and 'readings', is applied as a reading is
// stored. What was stored under an earlier filter is put to the present one as it
// is sent. Later readings are not, since a meter's name can be forgotten meanwhile.

// filterTable has a filterRecord for each cursor whose upstream has a filter.
const filterTable buffer.Table = 'f'

type filterRecord struct {
	Hash filterHash
	// Since is the offset of the first reading that was stored under this filter.
	Since buffer.Offset
}

type filterHash [8]byte

// unknownOffset is Since until the readings of the earlier filter are committed.
const unknownOffset buffer.Offset = math.MaxUint64

func hasFilter(c config.Upstream) bool {
	return c.Readings == ingest.Raw || c.Readings == ingest.Summaries || len(c.Meters.IDs)+len(c.Meters.Names) > 0
}

func hashFilter(c config.Upstream) filterHash {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %d %q", c.Readings, c.Meters.IDs, c.Meters.Names))
	return filterHash(sum[:8])
}

// filterKey stays the same when a cursor is renamed.
func filterKey(cursor *buffer.Cursor) []byte {
	return binary.BigEndian.AppendUint64(nil, uint64(cursor.Audience()))
}

// filteredSince returns the offset from which the cursor's readings were stored
// under the upstream's filter, or unknownOffset if they were stored under another.
func (n *Node) filteredSince(cursor *buffer.Cursor, c config.Upstream) buffer.Offset {
	if !hasFilter(c) {
		return 0
	}
	var record filterRecord
	var err error
	n.ring.Stage(func(b *buffer.Batch) {
		stored, _ := b.Get(filterTable, filterKey(cursor))
		_, err = binary.Decode(stored, binary.BigEndian, &record)
	})
	if err != nil || record.Hash != hashFilter(c) {
		return unknownOffset
	}
	return record.Since
}

func (n *Node) forgetFilter(cursor *buffer.Cursor) {
	n.ring.Stage(func(b *buffer.Batch) {
		if _, stored := b.Get(filterTable, filterKey(cursor)); stored {
			b.Delete(filterTable, filterKey(cursor))
		}
	})
}

// beginFilter notes that every later reading is stored under the upstream's filter.
// The upstream must not be running yet.
func (n *Node) beginFilter(u *upstream) {
	u.filteredSince = u.cursor.End()
	record := filterRecord{hashFilter(u.settings), u.filteredSince}
	value, _ := binary.Append(nil, binary.BigEndian, record) // The size is fixed.
	n.ring.Stage(func(b *buffer.Batch) { b.Put(filterTable, filterKey(u.cursor), value) })
}

// excludes returns the test of whether an upstream must not get a stored reading.
func (n *Node) excludes(u *upstream, cfg *config.Config) func(buffer.Entry) bool {
	return func(e buffer.Entry) bool {
		switch {
		case e.Offset >= u.filteredSince:
			return false
		case !u.settings.Meters.Has(e.Meter, n.directory.Name(e.Meter)):
			return true
		case e.Housekeeping:
			return false
		case records.IsSummary(cfg.Node.Enterprise, e.Layout):
			return u.settings.Readings == ingest.Raw
		}
		return u.settings.Readings == ingest.Summaries
	}
}
