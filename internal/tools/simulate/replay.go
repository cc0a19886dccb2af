package simulate

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/tinyipfix/concentrator/internal/tools/capture"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Replay returns a script that sends the messages of hex, raw or pcap files unchanged,
// even invalid ones. Each file is one meter, except that a pcap has one for each sender.
// The files are interleaved. A speed above 0 follows the times in a pcap.
func Replay(paths []string, speed float64) (Script, error) {
	if err := checkAmount("--speed", speed); err != nil {
		return Script{}, err
	}
	type step struct {
		Datagram
		// index is the position in the file.
		index int
	}
	var steps []step
	meters := 0
	for _, path := range paths {
		captured, err := capture.ReadFile(path)
		if err != nil {
			return Script{}, err
		}
		senders := map[netip.AddrPort]int{}
		elapsed := 0.0
		for index, c := range captured {
			if speed != 0 && c.Time.IsZero() {
				return Script{}, fmt.Errorf("%s has no times for --speed to follow; use --rate", path)
			}
			if _, known := senders[c.From]; !known {
				if meters == MaxMeters {
					return Script{}, fmt.Errorf("%s: more than the limit of %d senders; replay a part of it", path, MaxMeters)
				}
				senders[c.From] = meters
				meters++
			}
			// The order in the file holds even if the capturing clock stepped back.
			elapsed = max(elapsed, c.Time.Sub(captured[0].Time).Seconds())
			at, err := scaleTime(elapsed, speed)
			if err != nil {
				return Script{}, fmt.Errorf("%s: %w", path, err)
			}
			steps = append(steps, step{Datagram{Meter: senders[c.From], At: at, Data: c.Data}, index})
		}
	}
	order.Stable(steps, func(a, b step) int { return cmp.Or(cmp.Compare(a.At, b.At), cmp.Compare(a.index, b.index)) })

	// Data may come before its template. A pass in reverse leaves each counter with its
	// meter's first templates.
	counters := make([]recordCounter, meters)
	for _, s := range slices.Backward(steps) {
		counters[s.Meter].count(s.Data)
	}
	datagrams := make([]Datagram, len(steps))
	for i, s := range steps {
		datagrams[i] = s.Datagram
		datagrams[i].Readings = counters[s.Meter].count(s.Data)
	}
	return Script{Meters: meters, Datagrams: slices.Values(datagrams)}, nil
}

// recordCounter follows one meter's templates in order to count its readings.
type recordCounter struct {
	dialect tinyipfix.Dialect
	sizes   map[tinyipfix.SetID]int
}

// count returns the number of records that can be read in a message.
func (c *recordCounter) count(data []byte) int {
	if d, _ := tinyipfix.Detect(data, c.dialect); d != tinyipfix.Unknown && d != c.dialect {
		c.dialect = d
		c.sizes = map[tinyipfix.SetID]int{}
	}
	m, err := c.dialect.Parse(data)
	if err != nil {
		return 0
	}
	sets, err := m.Sets(c.dialect)
	if err != nil || !m.Fits(c.dialect) {
		return 0
	}
	records := 0
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		if set.ID != tinyipfix.TemplateSetID {
			n, _ := set.Count(c.sizes[set.ID]) // An invalid set has no records.
			records += n
			continue
		}
		templates, _ := set.Templates(c.dialect) // An invalid set has no templates.
		for _, t := range templates {
			c.sizes[t.ID] = 0
			for _, f := range t.Fields {
				c.sizes[t.ID] += int(f.Length)
			}
		}
	}
	return records
}
