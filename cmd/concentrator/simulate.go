package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyipfix/concentrator/internal/tools/simulate"
)

// simulateReplayRate is the default --rate for files, in datagrams a second. It is slow
// enough for a small receiver's socket buffer.
const simulateReplayRate = 1000

func simulateCommand() *cobra.Command {
	var job simulate.Job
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
		RunE: func(cmd *cobra.Command, _ []string) error {
			given := cmd.Flags().Changed
			source, err := simulateSource(given)
			if err != nil {
				return err
			}
			job.Source = source
			if source != simulate.FromSynthetic && !given("rate") {
				job.Send.Rate = simulateReplayRate
			}
			return job.Run(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&job.Send.To, "to", "127.0.0.1:4739", "send to `HOST:PORT` or udp://HOST:PORT")
	f.Float64Var(&job.Send.Rate, "rate", 0,
		"at most `N` datagrams a second overall; 0 is unlimited (default 1000 with --csv or --hex)")
	f.BoolVar(&job.DryRun, "dry-run", false, "print the datagrams as lines of hex instead of sending them")
	f.StringVar(&job.Dialect, "dialect", "rfc8272",
		"`NAME` of the dialect: rfc8272, bare, esp32, arduino, compressed, vermont or mixed")
	f.IntVar(&job.Synthetic.Meters, "meters", 5, "number of synthetic meters")
	f.IntVar(&job.Synthetic.Count, "count", 10, "readings per meter")
	f.DurationVar(&job.Synthetic.Interval, "interval", time.Second, "time between a meter's data messages")
	f.IntVar(&job.Synthetic.Records, "records", 1, "readings per message")
	f.Uint64Var(&job.Synthetic.Seed, "seed", 1, "the same seed gives the same values")
	f.StringVar(&job.CSVPath, "csv", "", "replay the rows of `FILE`, one datagram each")
	f.StringVar(&job.CSV.MeterColumn, "meter-column", "", "`COLUMN` that tells meters apart")
	f.StringVar(&job.CSV.SequenceColumn, "sequence-column", "", "`COLUMN` to send as the sequence number")
	f.StringVar(&job.CSV.TimeColumn, "time-column", "", "`COLUMN` that orders the rows")
	f.DurationVar(&job.CSV.TimeUnit, "time-unit", 0,
		"the unit of the numbers in the time column (default 1s, or the unit of a Unix time)")
	f.StringVar(&job.CSV.DateOrder, "date-order", "",
		"`ORDER` of dates such as 03/04/2024, day-first or month-first, if the file does not show it")
	f.StringArrayVar(&job.CSV.Fields, "field", nil,
		"send `COLUMN[=PEN/ID][:TYPE[:SCALE]]`; repeatable (default every other numeric column)")
	f.StringVar(&job.CSV.Decimal, "decimal", "", "decimal `MARK`, point or comma, if the file does not show it")
	f.StringArrayVar(&job.CapturePaths, "hex", nil, "replay the messages of a hex, raw or pcap `FILE`; repeatable")
	f.Float64Var(&job.Speed, "speed", 0, "follow the times of --time-column or a pcap, `N` times as fast")
	return cmd
}

// simulateSource returns the source that the flags choose. It refuses a flag that
// this source would ignore.
func simulateSource(given func(flag string) bool) (simulate.Source, error) {
	const synthetic, csv, hex = string(simulate.FromSynthetic), string(simulate.FromCSV), string(simulate.FromCapture)
	source := synthetic
	switch {
	case given("csv") && given("hex"):
		return "", errors.New("give --csv or --hex, not both")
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
			return "", fmt.Errorf("--%s is for %s, not for %s", group.flags[at], strings.Join(group.sources, " or "), source)
		}
	}
	return simulate.Source(source), nil
}
