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

	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/util/plural"
	"github.com/tinyipfix/concentrator/reading"
)

// Meter is one entry of "meters --json". Its texts may come from the wire.
type Meter struct {
	ID   reading.MeterID `json:"id"`
	Name string          `json:"name,omitempty"`
	// Node is the concentrator that hears the meter, and Address where from.
	Node    string `json:"node,omitempty"`
	Address string `json:"address,omitempty"`
	// Via is the child that its readings come through, if any.
	Via string `json:"via,omitempty"`
	// Dialect and Sequence are known for this node's own meters only, and the
	// latter only if the numbers tell something.
	Dialect  string        `json:"dialect,omitempty"`
	Sequence *collect.Loss `json:"sequence,omitempty"`

	// Readings counts since the node started. LastSeen is nil if it is 0.
	Readings uint64 `json:"readings"`
	LastSeen *int64 `json:"last_seen_seconds"`
	Silent   bool   `json:"silent"`
	// Values is that of the last reading's JSON line, and Units has their units.
	Values json.RawMessage   `json:"values,omitempty"`
	Units  map[string]string `json:"units,omitempty"`
	// Trend holds the last values, the oldest first, of the field TrendOf.
	TrendOf string    `json:"trend_of,omitempty"`
	Trend   []float32 `json:"trend,omitempty"`
}

// shownValues is how many of a reading's values the table has room for.
const shownValues = 4

// WriteMeters writes meters for a person.
func WriteMeters(w io.Writer, meters []Meter) error {
	if len(meters) == 0 {
		_, err := fmt.Fprintln(w, "No meter has been heard yet; 'concentrator status' shows whether anything arrives or is dropped.")
		return err
	}
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprint(t, "ID\tNAME\tFROM\tDIALECT\tLAST SEEN\tREADINGS\tMISSING\tLAST VALUES\n")
	silent := 0
	for _, m := range meters {
		seen, missing, from := "never", "?", cmp.Or(m.Address, "-")
		if m.LastSeen != nil {
			seen = (time.Duration(*m.LastSeen) * time.Second).String() + " ago"
		}
		if m.Silent {
			seen, silent = seen+" SILENT", silent+1
		}
		if m.Sequence != nil {
			missing = strconv.FormatInt(m.Sequence.Missing, 10)
		}
		if m.Via != "" {
			from = "via " + cmp.Or(m.Node, m.Via)
		}
		fmt.Fprintf(t, "%d\t%s\t%s\t%s\t%s\t%d\t%s\t%s\n", m.ID, Clean(cmp.Or(m.Name, "-")), Clean(from), cmp.Or(m.Dialect, "-"),
			seen, m.Readings, missing, Clean(m.valuesText()))
	}
	fmt.Fprintf(t, "\n%s, %d silent\n", plural.Count(len(meters), "meter"), silent)
	return t.Flush()
}

// valuesText keeps the order of the fields.
func (m Meter) valuesText() string {
	var parts []string
	in := json.NewDecoder(bytes.NewReader(m.Values))
	for _, err := in.Token(); err == nil && in.More(); {
		token, _ := in.Token() // Decode reports a failure.
		name, _ := token.(string)
		var value json.RawMessage
		if err = in.Decode(&value); len(parts) == shownValues {
			parts = append(parts, "...")
			break
		}
		parts = append(parts, strings.TrimSpace(name+" "+string(value)+" "+m.Units[name]))
	}
	return strings.Join(parts, ", ")
}
