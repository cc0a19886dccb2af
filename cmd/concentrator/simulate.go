package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyipfix/concentrator/internal/tools/simulate"
)

// simulateReplayRate is slow enough for a small receiver's socket buffer.
const simulateReplayRate = 1000

type simulateFlags struct {
	run       simulate.Options
	synthetic simulate.SyntheticOptions
	csv       simulate.CSVOptions
	csvPath   string
	hexPaths  []string
	dialect   string
	speed     float64
	dryRun    bool
}

func simulateCommand() *cobra.Command {
	var s simulateFlags
	cmd := &cobra.Command{
		Use:   "simulate",
		Short: "Play synthetic meters, a CSV file or captured messages over UDP",
		Example: `  concentrator simulate --meters 20 --count 100 --interval 100ms --dialect mixed
  concentrator simulate --csv log.csv --meter-column node --time-column time --speed 60
  concentrator simulate --hex meter1.hex --hex meter2.hex`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("%q needs a flag before it: --csv FILE, --hex FILE or --to HOST:PORT", args[0])
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return s.play(cmd) },
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&s.run.To, "to", "127.0.0.1:4739", "send to `HOST:PORT` or udp://HOST:PORT")
	f.Float64Var(&s.run.Rate, "rate", 0, "at most `N` datagrams a second overall; 0 is unlimited (default 1000 with --csv or --hex)")
	f.BoolVar(&s.dryRun, "dry-run", false, "print the datagrams as lines of hex instead of sending them")
	f.StringVar(&s.dialect, "dialect", "rfc8272", "`NAME` of the dialect: rfc8272, bare, esp32, arduino, compressed, vermont or mixed")
	f.IntVar(&s.synthetic.Meters, "meters", 5, "number of synthetic meters")
	f.IntVar(&s.synthetic.Count, "count", 10, "readings per meter")
	f.DurationVar(&s.synthetic.Interval, "interval", time.Second, "time between a meter's data messages")
	f.IntVar(&s.synthetic.Records, "records", 1, "readings per message")
	f.Uint64Var(&s.synthetic.Seed, "seed", 1, "the same seed gives the same values")
	f.StringVar(&s.csvPath, "csv", "", "replay the rows of `FILE`, one datagram each")
	f.StringVar(&s.csv.MeterColumn, "meter-column", "", "`COLUMN` that tells meters apart")
	f.StringVar(&s.csv.SequenceColumn, "sequence-column", "", "`COLUMN` to send as the sequence number")
	f.StringVar(&s.csv.TimeColumn, "time-column", "", "`COLUMN` that orders the rows")
	f.DurationVar(&s.csv.TimeUnit, "time-unit", 0, "what 1 in the time column stands for (default 1s, or the unit of a Unix time)")
	f.StringVar(&s.csv.DateOrder, "date-order", "", "`ORDER` of dates such as 03/04/2024, day-first or month-first, if the file does not show it")
	f.StringArrayVar(&s.csv.Fields, "field", nil, "send `COLUMN[=PEN/ID][:TYPE[:SCALE]]`; repeatable (default every other numeric column)")
	f.StringVar(&s.csv.Decimal, "decimal", "", "decimal `MARK`, point or comma, if the file does not show it")
	f.StringArrayVar(&s.hexPaths, "hex", nil, "replay the messages of a hex, raw or pcap `FILE`; repeatable")
	f.Float64Var(&s.speed, "speed", 0, "follow the times of --time-column or a pcap, `N` times as fast")
	return cmd
}

// script builds what the flags ask for, and refuses a flag that it would ignore.
func (s *simulateFlags) script(given func(flag string) bool) (simulate.Script, error) {
	const synthetic, csv, hex = "synthetic meters", "--csv", "--hex"
	source := synthetic
	switch {
	case given("csv") && given("hex"):
		return simulate.Script{}, errors.New("give --csv or --hex, not both")
	case given("csv"):
		source = csv
	case given("hex"):
		source = hex
	}
	for _, group := range []struct{ flags, sources []string }{
		{[]string{"meters", "count", "interval", "records", "seed"}, []string{synthetic}},
		{[]string{"meter-column", "sequence-column", "time-column", "time-unit", "date-order", "field", "decimal"}, []string{csv}},
		{[]string{"dialect"}, []string{synthetic, csv}},
		{[]string{"speed"}, []string{csv, hex}},
	} {
		if at := slices.IndexFunc(group.flags, given); at >= 0 && !slices.Contains(group.sources, source) {
			return simulate.Script{}, fmt.Errorf("--%s is for %s, not for %s", group.flags[at], strings.Join(group.sources, " or "), source)
		}
	}
	if source != synthetic && !given("rate") {
		s.run.Rate = simulateReplayRate
	}
	dialects, err := simulate.ParseDialects(s.dialect)
	switch {
	case err != nil:
		return simulate.Script{}, err
	case source == hex:
		return simulate.Replay(s.hexPaths, s.speed)
	case source == csv:
		s.csv.Dialects, s.csv.Speed = dialects, s.speed
		return simulate.CSV(s.csvPath, s.csv)
	}
	s.synthetic.Dialects = dialects
	return simulate.Synthetic(s.synthetic)
}

func (s *simulateFlags) play(cmd *cobra.Command) error {
	script, err := s.script(cmd.Flags().Changed)
	if err != nil {
		return err
	}
	stdout, stderr := cmd.OutOrStdout(), cmd.ErrOrStderr()
	for _, note := range script.Notes {
		fmt.Fprintln(stderr, "note:", note)
	}
	var counts simulate.Counts
	if s.dryRun {
		// Standard output stays a hex file that decode and --hex can read.
		fmt.Fprint(stderr, script.ElementsYAML())
		counts, err = simulate.Print(cmd.Context(), script, stdout)
		fmt.Fprintln(stderr, "not sent:", counts)
	} else {
		fmt.Fprint(stdout, script.ElementsYAML())
		s.run.Warn = func(message string) { fmt.Fprintln(stderr, "warning:", message) }
		counts, err = simulate.Run(cmd.Context(), script, s.run)
		if counts.Elapsed > 0 || err == nil {
			fmt.Fprintf(stdout, "sent in %s: %s\n", counts.Elapsed.Round(time.Millisecond), counts)
		}
	}
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}
