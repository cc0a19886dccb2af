package admin

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tinyipfix/concentrator/internal/status"
)

// WriteStatus writes the status as a table for people to read.
func WriteStatus(w io.Writer, s status.Status) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(t, "node\t%s, version %s, up %s, clock %s, time zone %s\n",
		status.Clean(s.Node), s.Version, seconds(float64(s.Uptime)), s.Clock, status.Clean(s.TimeZone))
	fmt.Fprintf(t, "readings\t%d accepted, %d own\n", s.Accepted, s.Own)
	if s.BadTimes > 0 {
		fmt.Fprintf(t, "bad times\t%d replaced by the arrival time\n", s.BadTimes)
	}
	fmt.Fprintf(t, "meters\t%d known, %d silent, %s waiting for a template\n", s.Meters, s.Silent, counted(s.Held, "message"))
	fmt.Fprintf(t, "sequence\t%d missing, %d reordered, %s, %d unknown\n",
		s.Sequence.Missing, s.Sequence.Reordered, counted(s.Sequence.Reboots, "reboot"), s.Sequence.Unknown)
	fmt.Fprintf(t, "dropped\t%s\n", droppedText(s))
	if s.Summaries != (status.Summaries{}) {
		fmt.Fprintf(t, "summaries\t%d made of %s, %d open\n",
			s.Summaries.Made, counted(s.Summaries.Readings, "reading"), s.Summaries.Open)
	}
	if s.Location != nil {
		fmt.Fprintf(t, "location\tfrom %s, sent %s\n", s.Location.Source, counted(s.Location.Sent, "time"))
	}
	fmt.Fprintf(t, "buffer\t%s\n", bufferText(s.Buffer))
	if s.Page != "" {
		fmt.Fprintf(t, "page\t%s\n", s.Page)
	}

	if len(s.Listeners) > 0 {
		fmt.Fprint(t, "\nLISTENER\tMESSAGES\tKERNEL DROPS\n")
	}
	for _, l := range s.Listeners {
		fmt.Fprintf(t, "%s\t%d\t%d\n", status.Clean(l.URL), l.Messages, l.KernelDrops)
	}
	if len(s.Children) > 0 {
		fmt.Fprint(t, "\nCHILD\tIDENTITY\tADDRESS\tREADINGS\tDUPLICATES\tLAST SEEN\n")
	}
	for _, c := range s.Children {
		fmt.Fprintf(t, "%s\t%s\t%s\t%d\t%d\t%s ago\n", status.Clean(c.Name), status.Clean(cmp.Or(c.Identity, "-")), c.Address,
			c.Readings, c.Duplicates, time.Duration(c.LastSeen)*time.Second)
	}
	if len(s.Upstreams) > 0 {
		fmt.Fprint(t, "\nUPSTREAM\tSTATE\tBACKLOG\tOLDEST\tDRAINS IN\tDELIVERED\tEVICTED\tPACKETS\tRESENDS\tROUND TRIP\n")
	}
	for _, u := range s.Upstreams {
		fmt.Fprintf(t, "%s\t%s\t%d\t%s\t%s\t%d\t%d\t%d\t%d\t%s\n", status.Clean(u.Name), u.State, u.Backlog,
			seconds(u.BacklogAge), seconds(u.DrainTime), u.Delivered, u.Evicted, u.Packets, u.Resends, seconds(u.RoundTrip))
	}
	if len(s.Rules) > 0 {
		fmt.Fprint(t, "\nRULE\tMATCHED\tDROPPED\tTRIMMED\tURGENT\n")
	}
	for _, r := range s.Rules {
		fmt.Fprintf(t, "%s\t%d\t%d\t%d\t%d\n", status.Clean(r.Name), r.Matched, r.Dropped, r.Trimmed, r.Urgent)
	}
	writeAggregates(t, s)
	if len(s.Sensors) > 0 {
		fmt.Fprint(t, "\nSENSOR\tREADINGS\tFAILURES\n")
	}
	for _, m := range s.Sensors {
		fmt.Fprintf(t, "%s\t%d\t%d\n", status.Clean(m.Element), m.Readings, m.Failures)
	}
	if len(s.Hints) > 0 {
		fmt.Fprint(t, "\nHINTS\n")
	}
	for _, hint := range s.Hints {
		fmt.Fprintln(t, status.Clean(hint))
	}
	if len(s.Problems) > 0 {
		fmt.Fprintf(t, "\nPROBLEMS\n%s\n", strings.Join(s.Problems, "\n"))
	} else {
		fmt.Fprint(t, "\nAll is well.\n")
	}
	return t.Flush()
}

// writeAggregates writes what each entry matched, and how the changes of its counters were classified.
func writeAggregates(t io.Writer, s status.Status) {
	if len(s.Aggregates) > 0 {
		fmt.Fprint(t, "\nAGGREGATE\tFIELDS\tMATCHED\tUNMERGED\n")
	}
	for i, a := range s.Aggregates {
		fmt.Fprintf(t, "%d\t%s\t%d\t%d\n", i+1, status.Clean(strings.Join(a.Fields, ", ")), a.Matched, a.Unmerged)
	}
	heading := "\nINCREASE\tOLD\tDIPS\tBAD VALUES\tRESETS\tWRAPS\tJUMPS\tNEW LEVELS\tCLOCK CHANGES\tUNDECIDED\n"
	for i, a := range s.Aggregates {
		if c := a.Increase; c != nil {
			fmt.Fprintf(t, "%saggregate %d\t%d\t%d\t%d\t%d\t%d\t%d\t%d\t%d\t%d\n", heading, i+1,
				c.Old, c.Dips, c.Bad, c.Resets, c.Wraps, c.Jumps, c.NewLevels, c.ClockChanges, c.Undecided)
			heading = ""
		}
	}
}

// counted returns "1 commit" or "2 commits".
func counted[T int | int64 | uint64](n T, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func droppedText(s status.Status) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(s.Dropped)) {
		parts = append(parts, fmt.Sprintf("%d %s", s.Dropped[reason], reason))
	}
	if parts == nil {
		return "nothing"
	}
	return strings.Join(parts, ", ")
}

func seconds(n float64) string {
	if n == 0 {
		return "-"
	}
	return time.Duration(n * float64(time.Second)).Round(100 * time.Microsecond).String()
}

func bufferText(b status.Buffer) string {
	text := fmt.Sprintf("%s of %s, %s", b.Size, b.MaxSize, counted(b.Commits, "commit"))
	if b.InRAM {
		text += ", in RAM"
	}
	if b.Repairs > 0 {
		text += ", " + counted(b.Repairs, "repair")
	}
	return text
}
