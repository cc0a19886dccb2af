//go:build linux

// Command benchmark runs the concentrator beside other forwarders on loopback, on
// the same 12-byte readings, and prints medians and ratios from that one run. It
// fails if a reading does not arrive. docs/reference/benchmark.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// bench is one run.
type bench struct {
	ctx    context.Context
	dir    string
	binary string
	runs   int
	window time.Duration
	// figures holds every measurement by its name.
	figures map[string][]float64
}

type part struct {
	name string
	run  func(*bench) error
}

var parts = []part{
	{"live", (*bench).live}, {"variants", (*bench).variants}, {"peak", (*bench).peak},
	{"drain", (*bench).drain}, {"backlog", (*bench).backlog}, {"wear", (*bench).wear},
}

func main() {
	b := &bench{figures: map[string][]float64{}}
	flag.IntVar(&b.runs, "runs", 3, "how many times to take each timing")
	flag.DurationVar(&b.window, "window", 10*time.Second, "how long to measure steady traffic; a multiple of 10s holds whole commits")
	only := flag.String("only", "", "run only these `parts`, of live, variants, peak, drain, backlog and wear")
	chart := flag.String("chart", "", "write a chart to this SVG `file`")
	plainLoop := flag.String("plain-loop", "", "be the plain Go loop on this `address` (used by the benchmark itself)")
	flag.Parse()
	var stop func()
	b.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var err error
	if *plainLoop != "" {
		err = runPlainLoop(b.ctx, *plainLoop)
	} else {
		err = b.run(strings.FieldsFunc(*only, func(r rune) bool { return r == ',' }), *chart)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "benchmark:", err)
		os.Exit(1)
	}
}

func (b *bench) run(only []string, chart string) (err error) {
	// Not the temporary folder, which may be in RAM, where commits cost nothing.
	b.dir, err = os.MkdirTemp(".", ".benchmark-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.dir)) }()
	b.dir, err = filepath.Abs(b.dir)
	if err != nil {
		return err
	}
	b.binary = filepath.Join(b.dir, "concentrator")
	build := exec.CommandContext(b.ctx, "go", "build", "-o", b.binary, "github.com/tinyipfix/concentrator/cmd/concentrator")
	build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	if err := build.Run(); err != nil {
		return err
	}
	for _, p := range parts {
		if len(only) == 0 || slices.Contains(only, p.name) {
			if err := p.run(b); err != nil {
				return fmt.Errorf("%s: %w", p.name, err)
			}
		}
	}
	b.report(os.Stdout)
	if chart != "" {
		return os.WriteFile(chart, []byte(b.chart()), 0o644)
	}
	return nil
}

func (b *bench) record(name string, value float64) {
	b.figures[name] = append(b.figures[name], value)
	fmt.Fprintf(os.Stderr, "%-44s %10.3f\n", name, value)
}

// median returns 0 for a figure that was not measured.
func (b *bench) median(name string) float64 {
	values := slices.Sorted(slices.Values(b.figures[name]))
	if len(values) == 0 {
		return 0
	}
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}
