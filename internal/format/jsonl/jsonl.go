// Package jsonl writes readings as lines of JSON.
package jsonl

import (
	"strconv"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/util/layoutcache"
	"github.com/tinyipfix/concentrator/reading"
)

// Options says how readings are named. Name may be nil.
type Options struct {
	Catalogue  *reading.Catalogue
	Enterprise reading.Enterprise
	Name       func(reading.MeterID) string
}

// Encoder formats readings as JSON lines. It is not safe for concurrent use.
type Encoder struct {
	options Options
	plans   *layoutcache.Cache[plan]
	summary records.Summary
	columns []reading.Column
}

// plan caches what the encoder needs to know about one layout.
type plan struct {
	members               []member
	summary, announcement bool
}

// member is one entry of "values".
type member struct {
	reading.Column
	// prefix is the quoted name and the colon.
	prefix []byte
}

// NewEncoder returns an encoder.
func NewEncoder(options Options) *Encoder {
	return &Encoder{options: options, plans: layoutcache.New(func(l *reading.Layout) plan {
		p := plan{summary: records.IsSummary(options.Enterprise, l), announcement: records.IsAnnouncement(options.Enterprise, l)}
		for _, c := range options.Catalogue.Columns(l) {
			p.members = append(p.members, member{c, append(appendString(nil, c.Name), ':')})
		}
		return p
	})}
}

// HasLine reports whether a record gets a line of its own. An announcement does not,
// because the meter's name appears on the lines of its readings instead.
func (e *Encoder) HasLine(r reading.Reading, housekeeping bool) bool {
	return !housekeeping || !e.plans.Get(r.Layout).announcement
}

// Append appends a reading and a newline. The reading's time must already be corrected.
func (e *Encoder) Append(dst []byte, r reading.Reading) []byte {
	p := e.plans.Get(r.Layout)
	summary := p.summary && e.summary.Parse(e.options.Enterprise, r)
	dst = appendTime(append(dst, `{"time":`...), r.Time.Unix)
	if summary {
		dst = appendTime(append(dst, `,"start":`...), r.Time.Unix-min(e.summary.Seconds, r.Time.Unix))
	}
	dst = strconv.AppendUint(append(dst, `,"meter":`...), uint64(r.Meter), 10)
	if e.options.Name != nil {
		if name := e.options.Name(r.Meter); name != "" {
			dst = appendString(append(dst, `,"name":`...), name)
		}
	}
	if summary {
		dst = strconv.AppendUint(append(dst, `,"count":`...), e.summary.Count, 10)
		return append(e.appendSummary(append(dst, `,"values":{`...)), "}}\n"...)
	}
	dst = append(dst, `,"values":{`...)
	for i, m := range p.members {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = m.Element.AppendJSON(append(dst, m.prefix...), m.In(r.Value))
	}
	return append(dst, "}}\n"...)
}

var suffixes = [...]string{
	records.Min: "_min", records.Max: "_max", records.Sum: "_sum",
	records.First: "_first", records.Last: "_last", records.Increase: "_increase",
}

func (e *Encoder) appendSummary(dst []byte) []byte {
	s := &e.summary
	start := len(dst)
	e.columns = s.Columns(e.columns[:0], e.options.Catalogue)
	key := func(name string) []byte {
		if len(dst) > start {
			dst = append(dst, ',')
		}
		return append(appendString(dst, name), ':')
	}
	for i, c := range e.columns {
		f, element, name := &s.Fields[i], c.Element, c.Name
		for j, suffix := range suffixes {
			statistic := records.Statistic(j)
			if statistic == records.Sum && s.Functions&records.Mean != 0 {
				dst = f.AppendMean(key(name+"_mean"), s.Count, element)
			}
			if s.Functions.Has(statistic) {
				dst = f.AppendJSON(key(name+suffix), statistic, s.Count, element)
			}
		}
	}
	return dst
}

// appendString appends a JSON string that is also safe to show on a terminal. It does
// not allocate for plain text.
func appendString(dst []byte, text string) []byte {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			return reading.Element{Type: reading.String}.AppendJSON(dst, []byte(text))
		}
	}
	return append(append(append(dst, '"'), text...), '"')
}

func appendTime(dst []byte, unix uint32) []byte {
	if unix == 0 {
		return append(dst, "null"...)
	}
	return append(time.Unix(int64(unix), 0).UTC().AppendFormat(append(dst, '"'), time.RFC3339), '"')
}
