// Package sensor takes the node's own measurements.
package sensor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/textfile"
	"github.com/tinyipfix/concentrator/reading"
)

// maxFileSize is a page, the most that a sysfs file holds.
const maxFileSize = 4096

// Config describes one sensor.
type Config struct {
	Element reading.Element
	// File holds a number.
	File string
	// Scale and Offset turn that number into the element's unit.
	Scale, Offset float64
	Every         time.Duration
}

// Status describes a sensor.
type Status struct {
	Element  string `json:"element"`
	Readings uint64 `json:"readings"`
	Failures uint64 `json:"failures"`
	// Error says why the last attempt failed, if it did.
	Error string `json:"error,omitempty"`
}

// Sensor measures at an interval.
type Sensor struct {
	cfg    Config
	layout *reading.Layout
	log    zerolog.Logger

	mu     sync.Mutex
	status Status
}

// New returns a sensor.
func New(cfg Config, log zerolog.Logger) (*Sensor, error) {
	field := reading.Field{Key: cfg.Element.Key, Length: uint16(cfg.Element.Type.Size())}
	layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{field})
	if err != nil {
		return nil, fmt.Errorf("sensor %s: %w", cfg.Element.Name, err)
	}
	log = log.With().Str("sensor", cfg.Element.Name).Logger()
	return &Sensor{cfg: cfg, layout: layout, log: log, status: Status{Element: cfg.Element.Name}}, nil
}

// Run measures now and at each interval until the context ends, and gives take
// each value.
func (s *Sensor) Run(ctx context.Context, take func(*reading.Layout, []byte)) {
	ticker := time.NewTicker(s.cfg.Every)
	defer ticker.Stop()
	for {
		value, err := s.measure()
		if s.note(err); err == nil {
			take(s.layout, value)
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (s *Sensor) measure() ([]byte, error) {
	text, err := textfile.Read(s.cfg.File, maxFileSize)
	if err != nil {
		return nil, err
	}
	x, err := strconv.ParseFloat(string(bytes.TrimSpace(text)), 64)
	if err != nil {
		return nil, errors.New(s.cfg.File + " does not hold just a number")
	}
	return s.cfg.Element.AppendNumber(nil, x*s.cfg.Scale+s.cfg.Offset, s.layout.Size())
}

func (s *Sensor) note(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		if s.status.Error != "" {
			s.log.Info().Msg("the sensor works again")
		}
		s.status.Readings++
		s.status.Error = ""
		return
	}
	if s.status.Error == "" {
		s.log.Warn().Err(err).Msg("the sensor fails; nothing is sent for it until it works")
	}
	s.status.Failures++
	s.status.Error = err.Error()
}

// Status returns the sensor's figures.
func (s *Sensor) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

// Elements returns the elements of the built-in sensors.
func Elements(reading.Enterprise) []reading.Element { return nil }
