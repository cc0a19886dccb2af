//go:build !lite

package web

import (
	"fmt"
	"strconv"
	"strings"
)

// kind is a metric's type. For a counter, it also says how to treat a source value that goes
// down.
type kind uint8

const (
	gauge kind = iota
	// resetCounter is a counter whose source restarts from 0 when a reload replaces its part of the
	// node.
	resetCounter
	// maxCounter is a counter whose source can go down and count the same things again, as when
	// readings are resent.
	maxCounter
)

// counters remembers the last scrape, so that no counter ever goes down. It holds
// only the series that were in it.
type counters map[string]counter

type counter struct{ source, shown float64 }

// exposition is one scrape in Prometheus's text format.
type exposition struct {
	text          []byte
	before, after counters
}

type sample struct {
	labels string
	value  float64
}

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func label(name, value string) string {
	return name + `="` + labelEscaper.Replace(strings.ToValidUTF8(value, "")) + `"`
}

// family writes one metric. Samples with the same labels, such as those of two
// sensors for one element, are summed.
func (e *exposition) family(name string, k kind, help string, samples ...sample) {
	if len(samples) == 0 {
		return
	}
	name, typeName := "concentrator_"+name, "counter"
	if k == gauge {
		typeName = "gauge"
	}
	e.text = fmt.Appendf(e.text, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", name, help, typeName)
	sums := map[string]float64{}
	for _, s := range samples {
		sums[s.labels] += s.value
	}
	for _, s := range samples {
		value, first := sums[s.labels]
		delete(sums, s.labels)
		if !first {
			continue
		}
		series := name
		if s.labels != "" {
			series += "{" + s.labels + "}"
		}
		if k != gauge {
			value = e.count(series, k, value)
		}
		e.text = fmt.Appendf(e.text, "%s %s\n", series, strconv.FormatFloat(value, 'f', -1, 64))
	}
}

func (e *exposition) count(series string, k kind, source float64) float64 {
	c := e.before[series]
	switch {
	case k == maxCounter:
		c.shown = max(c.shown, source)
	case source < c.source:
		c.shown += source
	default:
		c.shown += source - c.source
	}
	c.source = source
	e.after[series] = c
	return c.shown
}
