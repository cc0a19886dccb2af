//go:build linux

package integration

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"testing"
)

// deployment replays a log of real motes, one datagram a row.
type deployment struct {
	// rules gives each mote its number as its meter ID.
	rules     string
	datagrams []datagram
	// want holds each mote's readings, without those that the log repeats.
	want map[uint32][]string
}

// newDeployment sends each column as a signed 16-bit number of hundredths, or of
// units if it is not among the scaled ones.
func newDeployment(t *testing.T, rows []map[string]string, moteColumn, sequenceColumn string, scaled, whole []string) deployment {
	t.Helper()
	columns := slices.Concat(scaled, whole)
	var fields []field
	for i := range columns {
		fields = append(fields, field{exampleEnterprise, 100 + i, 2})
	}
	d := deployment{rules: "meters:\n", want: map[uint32][]string{}}
	motes, last := map[uint32]*meter{}, map[uint32]int{}
	for _, row := range rows {
		mote, sequence := uint32(parseNumber(t, row[moteColumn])), int(parseNumber(t, row[sequenceColumn]))
		if motes[mote] == nil {
			motes[mote] = newMeter(t)
			d.rules += fmt.Sprintf("- {address: '%s', id: %d}\n", motes[mote], mote)
			d.datagrams = append(d.datagrams, datagram{motes[mote], templateMessage(128, fields...)})
		}
		var r record
		var data []byte
		for i, column := range columns {
			x := parseNumber(t, row[column])
			if i < len(scaled) {
				x *= 100
			}
			r = append(r, value{fields[i], be16(int(math.Round(x)))})
			data = append(data, r[i].data...)
		}
		d.datagrams = append(d.datagrams, datagram{motes[mote], dataMessage(128, sequence, data)})
		if sequence != last[mote] {
			d.want[mote], last[mote] = append(d.want[mote], r.String()), sequence
		}
	}
	return d
}

func parseNumber(t *testing.T, text string) float64 {
	t.Helper()
	x, err := strconv.ParseFloat(text, 64)
	must(t, err)
	return x
}

// expectInFullPackets checks the readings, and that the packets, templates
// included, are at most 5% more than the fewest that could hold them.
func (d deployment) expectInFullPackets(t *testing.T, c *collector, count, recordSize int) {
	t.Helper()
	got := byMeter(c.awaitCount(count))
	equal(t, "meters", len(got), len(d.want))
	for mote, want := range d.want {
		equalLists(t, fmt.Sprint("mote ", mote), got[mote], want)
	}
	packets, _ := c.received()
	templates, bytes := 0, 0
	for _, p := range packets {
		if bytes += len(p.data); len(p.records) == 0 {
			templates++
		}
		if len(p.data) > 102 {
			t.Fatalf("a packet has %d bytes", len(p.data))
		}
	}
	const headers = 3 + 2
	perPacket := (102 - headers) / recordSize
	fewest := (count + perPacket - 1) / perPacket
	ratio := float64(len(packets)) / float64(fewest)
	t.Logf("%d readings in %d packets (%d of templates), %d bytes: %.4f times the fewest, %d", count, len(packets), templates, bytes, ratio, fewest)
	if ratio > 1.05 {
		t.Error("too many packets")
	}
}

// backToBack waits long enough that a pause in the replay costs no packet.
const backToBack = "{url: '%s', delivery: plain, max_delay: 500ms, settle: 100ms, rate: 256KiB/s}"

func TestLibraryLogGivesItsReadingsDuplicatesAndGaps(t *testing.T) {
	t.Parallel()
	rows := loadDataset(t, "ulb-library1")
	equal(t, "rows", len(rows), 29702)
	d := newDeployment(t, rows, "node_id", "seq", []string{"internal_temp", "voltage", "humidity", "temperature"}, []string{"par", "tsr"})
	c := newCollector(t)
	n := startNode(t, onLoopback+quickBuffer+"upstreams: ["+backToBack+"]\n"+d.rules, c)
	n.feed(d.datagrams)
	s := n.awaitDrained(29582)
	n.expectDropped(reasons{"duplicate": 120})
	equal(t, "sequence", s.Sequence, loss{Missing: 719})
	equal(t, "delivered", s.Upstreams[0].Delivered, 29582)
	d.expectInFullPackets(t, c, 29582, 8+12)
}

func TestMultiHopDataKeepsEveryValue(t *testing.T) {
	t.Parallel()
	rows := loadDataset(t, "suthaharan-multihop")
	slices.SortStableFunc(rows, func(a, b map[string]string) int {
		return cmp.Compare(parseNumber(t, a["reading"]), parseNumber(t, b["reading"]))
	})
	d := newDeployment(t, rows, "mote_id", "reading", []string{"temperature", "humidity"}, nil)
	c := newCollector(t)
	n := startNode(t, onLoopback+quickBuffer+d.rules+`
upstreams: [`+backToBack+`, {url: 'file://`+jsonFile+`'}]
elements:
- {name: temperature, id: 100, type: signed16, scale: 0.01}
- {name: humidity, id: 101, type: unsigned16, scale: 0.01}`, c)
	n.feed(d.datagrams)
	s := n.awaitDrained(18760)
	n.expectDropped(nil)
	equal(t, "sequence", s.Sequence, loss{})
	d.expectInFullPackets(t, c, 18760, 8+4)

	// The JSON has the very digits of the log.
	var got, want []string
	for _, l := range n.lines(jsonFile, len(rows)) {
		got = append(got, fmt.Sprintf("%d %s %s", l.Meter, l.Values["temperature"], l.Values["humidity"]))
	}
	for _, row := range rows {
		want = append(want, row["mote_id"]+" "+row["temperature"]+" "+row["humidity"])
	}
	slices.Sort(got)
	slices.Sort(want)
	equalLists(t, "JSON", got, want)
}
