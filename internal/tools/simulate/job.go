package simulate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"
)

// Source is where a job's datagrams come from. Its value names it in error messages.
type Source string

// The sources.
const (
	FromSynthetic Source = "synthetic meters"
	FromCSV       Source = "--csv"
	FromCapture   Source = "--hex"
)

// Job is one run of the simulate command. Only the settings of its Source are used.
type Job struct {
	Source       Source
	Synthetic    SyntheticOptions
	CSV          CSVOptions
	CSVPath      string
	CapturePaths []string
	// Dialect, in the form that ParseDialects takes, and Speed override the fields
	// of Synthetic and CSV.
	Dialect string
	Speed   float64
	Send    Options
	// DryRun prints the datagrams instead of sending them.
	DryRun bool
}

// Run builds the script, sends or prints it, and reports the counts. It is not an
// error if ctx is cancelled.
func (j Job) Run(ctx context.Context, stdout, stderr io.Writer) error {
	script, err := j.script()
	if err != nil {
		return err
	}
	for _, note := range script.Notes {
		fmt.Fprintln(stderr, "note:", note)
	}
	var counts Counts
	if j.DryRun {
		// Standard output gets only hex, so that decode and --hex can read it.
		fmt.Fprint(stderr, script.ElementsYAML())
		counts, err = Print(ctx, script, stdout)
		fmt.Fprintln(stderr, "not sent:", counts)
	} else {
		fmt.Fprint(stdout, script.ElementsYAML())
		j.Send.Warn = func(message string) { fmt.Fprintln(stderr, "warning:", message) }
		counts, err = Run(ctx, script, j.Send)
		if counts.Elapsed > 0 || err == nil {
			fmt.Fprintf(stdout, "sent in %s: %s\n", counts.Elapsed.Round(time.Millisecond), counts)
		}
	}
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func (j Job) script() (Script, error) {
	dialects, err := ParseDialects(j.Dialect)
	if err != nil {
		return Script{}, err
	}
	switch j.Source {
	case FromCapture:
		return Replay(j.CapturePaths, j.Speed)
	case FromCSV:
		j.CSV.Dialects = dialects
		j.CSV.Speed = j.Speed
		return CSV(j.CSVPath, j.CSV)
	default:
		j.Synthetic.Dialects = dialects
		return Synthetic(j.Synthetic)
	}
}
