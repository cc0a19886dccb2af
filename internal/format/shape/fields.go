package shape

import (
	"bytes"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/layoutcache"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// ESP32 firmware sends the same fields for humidity as for temperature, and only
// the template's ID tells which. That ID does not survive merging, so for
// humidity it is added as a field.
var (
	esp32Value    = reading.Key{Enterprise: 0xabcdabcd, ID: 2}
	templateField = reading.Field{Key: reading.Key{ID: 145}, Length: 2}
)

const esp32Humidity tinyipfix.SetID = 128

// Fields says which of a meter's own fields describe its readings.
type Fields struct {
	// ID and Time name the fields that hold the meter's ID and the reading's time.
	ID, Time string
	// Split treats a record that repeats a run of fields as several readings.
	Split bool
}

// FieldMapper applies a meter's Fields to its readings. It is not safe for concurrent use.
type FieldMapper struct {
	catalogue *reading.Catalogue
	// plans caches, for each mapping in use, a plan for each layout.
	plans map[mapping]*layoutcache.Cache[*mappingPlan]
	value []byte
}

type mapping struct {
	Fields
	humidity bool
}

type mappingPlan struct {
	// layout is the layout of each part of the record, and size is the length of a part. tagged
	// says that templateField is appended to each.
	layout *reading.Layout
	size   int
	tagged bool
	// id and time have a zero Length if absent.
	id, time reading.Column
}

// NewFieldMapper returns a mapper that finds fields by their names in the catalogue.
func NewFieldMapper(catalogue *reading.Catalogue) *FieldMapper {
	return &FieldMapper{catalogue: catalogue, plans: map[mapping]*layoutcache.Cache[*mappingPlan]{}}
}

// Map calls emit with each reading in a meter's record; a reading is valid only during the
// call. The meter ID and the time stay as they are if their field is absent, and so does the
// ID if the field's value is too large. A time that cannot be read becomes 0.
func (m *FieldMapper) Map(r reading.Reading, fields Fields, dialect tinyipfix.Dialect, set tinyipfix.SetID, emit func(reading.Reading)) {
	how := mapping{fields, dialect == tinyipfix.ESP32 && set == esp32Humidity}
	if how == (mapping{}) {
		emit(r)
		return
	}
	cache := m.plans[how]
	if cache == nil {
		cache = layoutcache.New(func(l *reading.Layout) *mappingPlan { return m.plan(l, how) })
		m.plans[how] = cache
	}
	p := cache.Get(r.Layout)
	if p.size == 0 {
		emit(r)
		return
	}
	for value := range slices.Chunk(r.Value, p.size) {
		part := reading.Reading{Meter: r.Meter, Time: r.Time, Layout: p.layout, Value: value}
		if p.tagged {
			m.value = append(append(m.value[:0], value...), 0, byte(esp32Humidity))
			part.Value = m.value
		}
		if id, ok := idIn(p.id, value, p.layout.Stamp()); ok {
			part.Meter = id
		}
		if p.time.Length > 0 {
			part.Time = reading.Time{Unix: timeIn(p.time, value)}
		}
		emit(part)
	}
}

func (m *FieldMapper) plan(l *reading.Layout, how mapping) *mappingPlan {
	fields := l.Fields()
	p := &mappingPlan{layout: l, size: l.Size()}
	if how.Split && len(fields) > 0 {
		run := shortestRun(fields)
		p.size = l.Size() / (len(fields) / run)
		fields = fields[:run]
	}
	if _, length := l.Find(esp32Value); how.humidity && length > 0 {
		fields = append(slices.Clip(fields), templateField)
		p.tagged = true
	}
	if layout, err := reading.NewLayout(l.Stamp(), fields); err == nil {
		p.layout = layout
	} else {
		p.size, p.tagged = l.Size(), false
	}
	for _, c := range slices.Backward(m.catalogue.Columns(p.layout)) {
		if c.Offset+c.Length > p.size {
			continue
		}
		if c.Name == how.ID || c.Element.Key.String() == how.ID {
			p.id = c
		}
		// If no time stamp is added, the next hop reads each part's time from its own field, so use
		// that here too.
		ownTime := how.Time == "" && !p.layout.Stamp().Time && c.Element.Key == timeKey && c.Element.Type == reading.DateTimeSeconds
		if ownTime || c.Name == how.Time || c.Element.Key.String() == how.Time {
			p.time = c
		}
	}
	return p
}

// shortestRun returns the length of the shortest run of fields that the list
// repeats.
func shortestRun(fields []reading.Field) int {
	for run := 1; run < len(fields); run++ {
		if len(fields)%run == 0 && slices.Equal(fields[run:], fields[:len(fields)-run]) {
			return run
		}
	}
	return len(fields)
}

func idIn(c reading.Column, value []byte, stamp reading.Stamp) (reading.MeterID, bool) {
	if c.Length == 0 || c.Length > 8 {
		return 0, false
	}
	id := reading.Uint(c.In(value))
	most := uint64(math.MaxUint32)
	if stamp.MeterLength > 0 {
		most >>= 8 * (4 - stamp.MeterLength)
	}
	return reading.MeterID(id), id <= most
}

// timeForms lists the accepted text forms: RFC 3339, and those of ESP32 firmware and of
// spreadsheets, which have no zone and are read as UTC.
var timeForms = []string{time.RFC3339, "2006-01-02-15-04-05", time.DateTime, "2006-01-02T15:04:05"}

// timeIn returns the Unix time in a column, or 0 if it has none that a reading can hold.
func timeIn(c reading.Column, value []byte) uint32 {
	field := c.In(value)
	seconds, ok := c.Element.Number(field)
	switch c.Element.Type {
	case reading.DateTimeSeconds:
		seconds, ok = float64(reading.Uint(field)), true
	case reading.DateTimeMilliseconds:
		seconds, ok = float64(reading.Uint(field)/1000), true
	case reading.String, reading.DateTimeMicroseconds, reading.DateTimeNanoseconds:
		text := strings.TrimSpace(string(bytes.Trim(c.Element.AppendJSON(nil, field), `"`)))
		for _, form := range timeForms {
			if t, err := time.Parse(form, text); err == nil {
				seconds, ok = float64(t.Unix()), true
				break
			}
		}
	default:
	}
	if !ok || seconds < 0 || seconds > math.MaxUint32 {
		return 0
	}
	return uint32(seconds)
}
