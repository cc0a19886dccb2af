// Package jsonline writes readings as lines of JSON.
package jsonline

import (
	"encoding/json"
	"strconv"
	"time"

	"github.com/tinyipfix/concentrator/reading"
)

// maxPlans bounds the cache of layouts.
const maxPlans = 1024

// Encoder is not safe for concurrent use.
type Encoder struct {
	catalogue *reading.Catalogue
	plans     map[string][]member
}

// member is one entry of "values".
type member struct {
	reading.Column
	// prefix is the quoted name and the colon.
	prefix []byte
}

// NewEncoder returns an encoder that names and converts values by the catalogue.
func NewEncoder(catalogue *reading.Catalogue) *Encoder {
	return &Encoder{catalogue: catalogue, plans: map[string][]member{}}
}

func (e *Encoder) plan(l *reading.Layout) []member {
	members, ok := e.plans[l.Encoding()]
	if ok {
		return members
	}
	for _, c := range e.catalogue.Columns(l) {
		name, _ := json.Marshal(c.Name) // A string cannot fail.
		members = append(members, member{c, append(name, ':')})
	}
	if len(e.plans) >= maxPlans {
		clear(e.plans)
	}
	e.plans[l.Encoding()] = members
	return members
}

// Append appends a reading, whose time is settled, and a newline.
func (e *Encoder) Append(dst []byte, r reading.Reading) []byte {
	dst = appendTime(append(dst, `{"time":`...), r.Time.Unix)
	dst = strconv.AppendUint(append(dst, `,"meter":`...), uint64(r.Meter), 10)
	dst = append(dst, `,"values":{`...)
	for i, m := range e.plan(r.Layout) {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = m.Element.AppendJSON(append(dst, m.prefix...), m.In(r.Value))
	}
	return append(dst, "}}\n"...)
}

func appendTime(dst []byte, unix uint32) []byte {
	if unix == 0 {
		return append(dst, "null"...)
	}
	return append(time.Unix(int64(unix), 0).UTC().AppendFormat(append(dst, '"'), time.RFC3339), '"')
}
