// Package simulate plays meters over UDP: synthetic ones, the rows of a CSV
// file, or captured messages. Synthetic, CSV and Replay each make a Script, and
// Run sends it.
package simulate

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"iter"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/reading"
)

// MaxMeters bounds the sockets of one run, well within the ephemeral ports.
const MaxMeters = 20000

// maxDuration bounds a schedule, far below where time.Duration overflows.
const maxDuration = 10 * 365 * 24 * time.Hour

// Datagram is one step of a Script.
type Datagram struct {
	// Meter is the index of the sender, from 0.
	Meter int
	// At is the earliest time to send it, counted from the start of the run.
	At time.Duration
	// Data must not be changed.
	Data []byte
	// Readings is the number of data records in Data.
	Readings int
}

// Script is a finite series of datagrams. It can be played more than once.
type Script struct {
	Meters    int
	Datagrams iter.Seq[Datagram]
	// Elements says what the fields mean. A replayed capture has none.
	Elements []reading.Element
	// Notes tell the user what was left out of the input.
	Notes []string
}

// Counts is what a run has sent. Datagrams and Bytes include templates; Bytes
// is UDP payload.
type Counts struct {
	Meters                     int
	Datagrams, Readings, Bytes int64
	// Refused counts the ICMP errors that say the port is closed. Hosts rate-limit
	// them, so more datagrams than this may have been lost.
	Refused int64
	Elapsed time.Duration
}

func (c Counts) String() string {
	return fmt.Sprintf("meters %d, datagrams %d, readings %d, bytes %d", c.Meters, c.Datagrams, c.Readings, c.Bytes)
}

// play passes each datagram to emit and counts it. It stops at the first error.
func (s Script) play(ctx context.Context, emit func(Datagram) error, progress func(Counts)) (Counts, error) {
	var counts Counts
	seen := make([]bool, s.Meters)
	for d := range s.Datagrams {
		if err := ctx.Err(); err != nil {
			return counts, err
		}
		if err := emit(d); err != nil {
			return counts, err
		}
		if !seen[d.Meter] {
			seen[d.Meter] = true
			counts.Meters++
		}
		counts.Datagrams++
		counts.Readings += int64(d.Readings)
		counts.Bytes += int64(len(d.Data))
		if progress != nil {
			progress(counts)
		}
	}
	return counts, nil
}

// Print writes the datagrams to w at once, as one line of hex each.
func Print(ctx context.Context, s Script, w io.Writer) (Counts, error) {
	out := bufio.NewWriter(w)
	counts, err := s.play(ctx, func(d Datagram) error {
		_, err := fmt.Fprintf(out, "%x\n", d.Data)
		return err
	}, nil)
	if flushErr := out.Flush(); flushErr != nil {
		return counts, flushErr
	}
	return counts, err
}

// ElementsYAML returns the "elements:" section of a config for the script's
// fields, or "" if they are not known.
func (s Script) ElementsYAML() string {
	if len(s.Elements) == 0 {
		return ""
	}
	var b strings.Builder
	b.WriteString("elements:\n")
	for _, e := range s.Elements {
		fmt.Fprintf(&b, "  - {name: %s, pen: %d, id: %d, type: %s", e.Name, e.Key.Enterprise, e.Key.ID, e.Type)
		if e.Scale != 0 {
			b.WriteString(", scale: " + strconv.FormatFloat(e.Scale, 'f', -1, 64))
		}
		if e.Unit != "" {
			fmt.Fprintf(&b, ", unit: %q", e.Unit)
		}
		b.WriteString("}\n")
	}
	return b.String()
}

// checkAmount refuses a rate or speed that is negative or not a number.
func checkAmount(flag string, x float64) error {
	if x < 0 || math.IsNaN(x) || math.IsInf(x, 0) {
		return fmt.Errorf("%s must be 0 or more, not %g", flag, x)
	}
	return nil
}

// scaleTime returns when something that was recorded the given seconds after
// the start is due. At speed 0 everything is due at once.
func scaleTime(seconds, speed float64) (time.Duration, error) {
	if speed == 0 {
		return 0, nil
	}
	seconds /= speed
	if seconds > maxDuration.Seconds() {
		return 0, fmt.Errorf("at --speed %g the replay would take more than ten years; check the times, or raise the speed", speed)
	}
	return time.Duration(math.Round(seconds * float64(time.Second))), nil
}
