// Package sensor takes the node's own measurements.
package sensor

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/util/number"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	// DefaultTimeout leaves room for a 1-Wire bus, where each sensor takes most of a second.
	DefaultTimeout = 10 * time.Second
	// maxText is a page, the most that a sysfs file holds.
	maxText = 4096
	// killWait is how long a cancelled measurement waits for its command to be killed.
	killWait = 100 * time.Millisecond
)

// Config describes one sensor. It has one of File, Command and System.
type Config struct {
	// Element is what File or Command measures.
	Element reading.Element
	// File is a path, or a pattern that matches one file.
	File string
	// Command is a program and its arguments.
	Command []string
	System  System
	// Scale and Offset turn the number that is read into the element's unit.
	Scale, Offset  float64
	Every, Timeout time.Duration
}

// Env holds what a sensor needs from its node.
type Env struct {
	Log        zerolog.Logger
	Enterprise reading.Enterprise
	Health     func() Health
}

// Status describes a sensor.
type Status struct {
	// Element is the element's name, or that of the system sensor.
	Element  string `json:"element"`
	Readings uint64 `json:"readings"`
	Failures uint64 `json:"failures"`
	// Error says why the last attempt failed, if it did.
	Error string `json:"error,omitempty"`
}

// Sensor measures at an interval.
type Sensor struct {
	cfg      Config
	env      Env
	elements []reading.Element
	layout   *reading.Layout
	// source names what is read, and read returns a number for each element.
	source string
	read   func(context.Context) ([]float64, error)

	mu     sync.Mutex
	status Status
}

// New returns a sensor.
func New(cfg Config, env Env) (*Sensor, error) {
	cfg.Scale = cmp.Or(cfg.Scale, 1)
	cfg.Timeout = cmp.Or(cfg.Timeout, DefaultTimeout)
	s := &Sensor{cfg: cfg, env: env, elements: []reading.Element{cfg.Element}, status: Status{Element: cfg.Element.Name}}
	converted := func(x float64, err error) ([]float64, error) { return []float64{x*cfg.Scale + cfg.Offset}, err }
	switch {
	case cfg.System != "":
		s.source = string(cfg.System)
		s.status.Element = s.source
		s.elements = cfg.System.elements(cmp.Or(env.Enterprise, reading.DefaultEnterprise))
		s.read = func(ctx context.Context) ([]float64, error) { return cfg.System.read(ctx, "/proc", env.Health) }
	case len(cfg.Command) > 0:
		s.source = strings.Join(cfg.Command, "\x00")
		s.read = func(ctx context.Context) ([]float64, error) { return converted(runCommand(ctx, cfg.Command)) }
	default:
		s.source = cfg.File
		s.read = func(ctx context.Context) ([]float64, error) { return converted(readFile(ctx, cfg.File)) }
	}
	var fields []reading.Field
	for _, e := range s.elements {
		fields = append(fields, reading.Field{Key: e.Key, Length: uint16(e.Size())})
	}
	layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, fields)
	if err != nil {
		return nil, fmt.Errorf("sensor %s: %w", s.status.Element, err)
	}
	s.layout = layout
	s.env.Log = env.Log.With().Str("sensor", s.status.Element).Logger()
	return s, nil
}

// Run measures now and then at each interval, until the context ends. It passes each
// encoded value to emit.
func (s *Sensor) Run(ctx context.Context, emit func(*reading.Layout, []byte)) {
	ticker := time.NewTicker(s.cfg.Every)
	defer ticker.Stop()
	for ctx.Err() == nil {
		value, err := s.measure(ctx)
		if ctx.Err() != nil {
			return
		}
		s.recordResult(err)
		if err == nil {
			emit(s.layout, value)
		}
		select {
		case <-ctx.Done():
		case <-ticker.C:
		}
	}
}

// inFlight holds, for each source that is being read, a channel that closes when the
// read returns. A read that is stuck in a driver cannot be interrupted, so its goroutine
// leaks. This map limits that to one goroutine for each source, even across reloads.
var inFlight sync.Map

func (s *Sensor) measure(ctx context.Context) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, s.cfg.Timeout)
	defer cancel()
	errTimeout := fmt.Errorf("no value within %s; check the sensor, or raise its timeout", s.cfg.Timeout)
	done := make(chan struct{})
	for {
		earlier, taken := inFlight.LoadOrStore(s.source, done)
		if !taken {
			break
		}
		select {
		case <-earlier.(chan struct{}):
		case <-ctx.Done():
			return nil, errTimeout
		}
	}
	var numbers []float64
	var err error
	go func() {
		defer close(done)
		defer inFlight.Delete(s.source)
		numbers, err = s.read(ctx)
	}()
	select {
	case <-done:
	case <-ctx.Done():
		if len(s.cfg.Command) > 0 {
			select {
			case <-done:
			case <-time.After(killWait):
			}
		}
	}
	if ctx.Err() != nil {
		return nil, errTimeout
	}
	if err != nil {
		return nil, err
	}
	return s.encode(numbers)
}

func (s *Sensor) encode(numbers []float64) (value []byte, err error) {
	for i, e := range s.elements {
		value, err = e.AppendNumber(value, numbers[i], e.Size())
		if err != nil {
			return nil, fmt.Errorf("%w; check the scale of the sensor and of the element", err)
		}
	}
	return value, nil
}

// recordResult counts a measurement, and logs when the sensor starts or stops failing.
func (s *Sensor) recordResult(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		if s.status.Error != "" {
			s.env.Log.Info().Msg("the sensor works again")
		}
		s.status.Readings++
		s.status.Error = ""
		return
	}
	if s.status.Error == "" {
		s.env.Log.Warn().Err(err).Msg("the sensor fails; nothing is sent for it until it works")
	}
	s.status.Failures++
	s.status.Error = err.Error()
}

// Status returns the sensor's counters and its last error.
func (s *Sensor) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

// parseNumber parses a text that is one decimal number. Its error is worded to follow
// "the file holds" or "the command prints".
func parseNumber(text []byte) (float64, error) {
	text = bytes.Trim(text, " \t\r\n\x00")
	if len(text) == 0 {
		return 0, errors.New("nothing, where a number is needed")
	}
	x, err := number.ParseFloat(string(text), number.Options{Strict: true})
	if err != nil {
		return 0, fmt.Errorf("%.40q, where just a number such as 21.5 is needed", text)
	}
	return x, nil
}
