package sensor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"path/filepath"

	"github.com/tinyipfix/concentrator/reading"
)

// System names a built-in sensor.
type System string

// The built-in sensors.
const (
	SystemLoad   System = "load"
	SystemMemory System = "memory"
	SystemUptime System = "uptime"
	SystemHealth System = "health"
)

// Systems returns every System.
func Systems() []System { return []System{SystemLoad, SystemMemory, SystemUptime, SystemHealth} }

func (s System) String() string { return string(s) }

// Health holds the node's counters that the health sensor reports. Each counts readings.
type Health struct{ Backlog, Dropped, Evicted, Accepted uint64 }

// Elements returns the elements of the built-in sensors.
func Elements(own reading.Enterprise) []reading.Element {
	var all []reading.Element
	for _, s := range Systems() {
		all = append(all, s.elements(own)...)
	}
	return all
}

func (s System) elements(own reading.Enterprise) []reading.Element {
	var elements []reading.Element
	add := func(like reading.Element, first reading.ElementID, names ...string) {
		for i, name := range names {
			like.Key = reading.Key{Enterprise: own, ID: first + reading.ElementID(i)}
			like.Name = name
			elements = append(elements, like)
		}
	}
	switch s {
	case SystemLoad:
		add(reading.Element{Type: reading.Unsigned32, Length: 3, Scale: 0.01}, 81, "systemLoad1", "systemLoad5", "systemLoad15")
	case SystemMemory:
		add(reading.Element{Type: reading.Unsigned64, Length: 4, Unit: "KiBy"}, 84, "systemMemoryTotal", "systemMemoryAvailable")
	case SystemUptime:
		add(reading.Element{Type: reading.Unsigned32, Unit: "s"}, 86, "systemUptime")
	case SystemHealth:
		add(reading.Element{Type: reading.Unsigned64, Length: 6}, 87, "nodeBacklog", "nodeDropped", "nodeEvicted", "nodeAccepted")
	}
	return elements
}

func (s System) read(ctx context.Context, proc string, health func() Health) ([]float64, error) {
	switch s {
	case SystemLoad:
		return readProc(ctx, filepath.Join(proc, "loadavg"), "", 3)
	case SystemUptime:
		numbers, err := readProc(ctx, filepath.Join(proc, "uptime"), "", 1)
		if err != nil {
			return nil, err
		}
		return []float64{math.Floor(numbers[0])}, nil
	case SystemMemory:
		total, err := readProc(ctx, filepath.Join(proc, "meminfo"), "MemTotal:", 1)
		if err != nil {
			return nil, err
		}
		available, err := readProc(ctx, filepath.Join(proc, "meminfo"), "MemAvailable:", 1)
		return append(total, available...), err
	}
	if health == nil {
		return nil, errors.New("the node does not report its health")
	}
	h := health()
	return []float64{float64(h.Backlog), float64(h.Dropped), float64(h.Evicted), float64(h.Accepted)}, nil
}

// readProc returns the n numbers that follow a label.
func readProc(ctx context.Context, path, label string, n int) ([]float64, error) {
	text, err := readText(ctx, path)
	if err != nil {
		return nil, fmt.Errorf("this sensor needs Linux's /proc: %w", err)
	}
	_, text, _ = bytes.Cut(text, []byte(label))
	var numbers []float64
	for word := range bytes.FieldsSeq(text) {
		x, err := parseNumber(word)
		if err != nil {
			break
		}
		numbers = append(numbers, x)
		if len(numbers) == n {
			return numbers, nil
		}
	}
	return nil, fmt.Errorf("%s does not hold what Linux 3.14 and later put there", path)
}
