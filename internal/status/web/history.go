//go:build !lite

package web

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	sampleEvery = 2 * time.Second
	chartPoints = 150
)

// samplesPerPoint makes charts of 5 minutes, 2 hours and 24 hours.
var samplesPerPoint = [...]int{1, 24, 288}

// history keeps each upstream's backlog. A point is the highest of its samples, so
// that a short outage still shows on a long chart.
type history struct {
	mu      sync.Mutex
	samples int
	points  map[string]*[len(samplesPerPoint)][]uint64
}

func (h *history) sample(ctx context.Context, backlogs func() map[string]uint64) {
	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()
	for {
		h.add(backlogs())
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (h *history) add(backlogs map[string]uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.points == nil {
		h.points = map[string]*[len(samplesPerPoint)][]uint64{}
	}
	maps.DeleteFunc(h.points, func(name string, _ *[len(samplesPerPoint)][]uint64) bool {
		_, exists := backlogs[name]
		return !exists
	})
	for name, backlog := range backlogs {
		if h.points[name] == nil {
			h.points[name] = new([len(samplesPerPoint)][]uint64)
		}
		for span, points := range h.points[name] {
			if len(points) == 0 || h.samples%samplesPerPoint[span] == 0 {
				points = append(slices.Delete(points, 0, len(points)/chartPoints), 0)
			}
			points[len(points)-1] = max(points[len(points)-1], backlog)
			h.points[name][span] = points
		}
	}
	h.samples++
}

// chart has the points of each upstream, the oldest first, Step seconds apart.
type chart struct {
	Step   float64             `json:"step"`
	Points map[string][]uint64 `json:"points"`
}

// chart takes an index of samplesPerPoint.
func (h *history) chart(span int) chart {
	h.mu.Lock()
	defer h.mu.Unlock()
	span = min(max(span, 0), len(samplesPerPoint)-1)
	c := chart{Step: sampleEvery.Seconds() * float64(samplesPerPoint[span]), Points: map[string][]uint64{}}
	for name, points := range h.points {
		c.Points[name] = slices.Clone(points[span])
	}
	return c
}
