package admin

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/internal/util/plural"
)

// shownValues is how many of a reading's values the table has room for.
const shownValues = 4

// WriteMeters writes meters as a table for people to read.
func WriteMeters(w io.Writer, list []meters.Meter) error {
	if len(list) == 0 {
		_, err := fmt.Fprintln(w, "No meter has been heard yet; 'concentrator status' shows whether anything arrives or is dropped.")
		return err
	}
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprint(t, "ID\tNAME\tFROM\tDIALECT\tLAST SEEN\tREADINGS\tMISSING\tLAST VALUES\n")
	silent := 0
	for _, m := range list {
		seen, missing := "never", "?"
		from := cmp.Or(m.Address, "-")
		if m.LastSeen != nil {
			seen = (time.Duration(*m.LastSeen) * time.Second).String() + " ago"
		}
		if m.Silent {
			seen += " SILENT"
			silent++
		}
		if m.Sequence != nil {
			missing = strconv.FormatInt(m.Sequence.Missing, 10)
		}
		if m.Via != "" {
			from = "via " + cmp.Or(m.Node, m.Via)
		}
		fmt.Fprintf(t, "%d\t%s\t%s\t%s\t%s\t%d\t%s\t%s\n",
			m.ID, status.Clean(cmp.Or(m.Name, "-")), status.Clean(from), cmp.Or(m.Dialect, "-"),
			seen, m.Readings, missing, status.Clean(valuesText(m)))
	}
	fmt.Fprintf(t, "\n%s, %d silent\n", plural.Count(len(list), "meter"), silent)
	return t.Flush()
}

// valuesText formats the first values of the meter's last reading, in the order of its fields.
func valuesText(m meters.Meter) string {
	var parts []string
	in := json.NewDecoder(bytes.NewReader(m.Values))
	for _, err := in.Token(); err == nil && in.More(); {
		token, _ := in.Token() // Decode reports a failure.
		name, _ := token.(string)
		var value json.RawMessage
		err = in.Decode(&value)
		if len(parts) == shownValues {
			parts = append(parts, "...")
			break
		}
		parts = append(parts, strings.TrimSpace(name+" "+string(value)+" "+m.Units[name]))
	}
	return strings.Join(parts, ", ")
}
