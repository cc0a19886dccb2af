//go:build linux

package integration

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
	"time"
)

// climateElements names the two fields of a climateSample.
const climateElements = `elements:
- {name: temperature, id: 100, type: signed16, scale: 0.01, unit: Cel}
- {name: humidity, id: 101, type: unsigned16, scale: 0.01, unit: '%%'}
`

// selfStamped lets one socket speak for many motes, with their own IDs and times.
const selfStamped = "meters:\n- {meter_id_length: 0}\n"

var climateNames = [2]string{"temperature", "humidity"}

type climateSample struct {
	mote, time uint32
	hundredths [2]int
}

var climateLogs = []string{"suthaharan-multihop", "ulb-library1"}

// loadClimate returns a data set in the order of time, without the rows that it
// repeats.
func loadClimate(t *testing.T, name string) (samples []climateSample) {
	t.Helper()
	seen := map[string]bool{}
	for _, row := range loadDataset(t, name) {
		mote, number := cmp.Or(row["mote_id"], row["node_id"]), cmp.Or(row["reading"], row["seq"])
		if seen[mote+" "+number] {
			continue
		}
		seen[mote+" "+number] = true
		s := climateSample{mote: uint32(parseNumber(t, mote))}
		if ms := row["arrival_unix_ms"]; ms != "" {
			s.time = uint32(parseNumber(t, ms) / 1000)
		} else {
			s.time = uint32(time.Date(2010, 7, 10, 0, 0, 5*int(parseNumber(t, number)-1), 0, time.UTC).Unix())
		}
		for i, column := range climateNames {
			s.hundredths[i] = int(math.Round(100 * parseNumber(t, row[column])))
		}
		samples = append(samples, s)
	}
	slices.SortStableFunc(samples, func(a, b climateSample) int { return cmp.Compare(a.time, b.time) })
	return samples
}

// sendClimate needs selfStamped.
func (m *meter) sendClimate(n *node, samples []climateSample) {
	m.t.Helper()
	messages := [][]byte{templateMessage(128, meterField, timeField, temperatureField, field{exampleEnterprise, 101, 2})}
	for part := range slices.Chunk(samples, 20) {
		var records []byte
		for _, s := range part {
			records = append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(records, s.mote), s.time), be16(s.hundredths[:]...)...)
		}
		messages, m.next = append(messages, dataMessage(128, m.next, records)), m.next+len(part)
	}
	m.send(n, messages...)
}

// namedLine is a line of JSON, which may be a summary.
type namedLine struct {
	Time, Start time.Time
	Meter       uint32
	Name        string
	Count       int
	Values      map[string]json.RawMessage
}

func (n *node) namedLines() (lines []namedLine) {
	n.t.Helper()
	for text := range strings.Lines(n.read(jsonFile)) {
		var l namedLine
		must(n.t, json.Unmarshal([]byte(text), &l))
		lines = append(lines, l)
	}
	return lines
}

// awaitCounted returns the lines of jsonFile once its summaries count so many readings.
func (n *node) awaitCounted(readings int) (lines []namedLine) {
	n.t.Helper()
	counted := 0
	poll(func() bool {
		lines, counted = n.namedLines(), 0
		for _, l := range lines {
			counted += l.Count
		}
		return counted >= readings
	})
	equal(n.t, "readings in the summaries", counted, readings)
	return lines
}

type tallyKey struct {
	mote, start uint32
	field       string
}

type windowTally struct{ count, min, max, sum, first, last int }

type tallies map[tallyKey]windowTally

// add takes the parts of a window in the order of time.
func (all tallies) add(key tallyKey, b windowTally) {
	if a, ok := all[key]; ok {
		b = windowTally{a.count + b.count, min(a.min, b.min), max(a.max, b.max), a.sum + b.sum, a.first, b.last}
	}
	all[key] = b
}

// expectDirectComputation takes a summary named "all" to be of every mote, and
// without a first and a last value.
func expectDirectComputation(t *testing.T, lines []namedLine, samples []climateSample, seconds uint32, withAll bool) {
	t.Helper()
	got, want := tallies{}, tallies{}
	for i, name := range climateNames {
		for _, s := range samples {
			x, start := s.hundredths[i], s.time-s.time%seconds
			if want.add(tallyKey{s.mote, start, name}, windowTally{1, x, x, x, x, x}); withAll {
				want.add(tallyKey{0, start, name}, windowTally{1, x, x, x, 0, 0})
			}
		}
		for _, l := range lines {
			number := func(function string) float64 { return parseNumber(t, cmp.Or(string(l.Values[name+"_"+function]), "0")) }
			exact := func(function string) int {
				hundredths := math.Round(100 * number(function))
				equal(t, name+"_"+function, number(function), hundredths/100)
				return int(hundredths)
			}
			if l.Name == "all" {
				l.Meter = 0
			}
			got.add(tallyKey{l.Meter, uint32(l.Start.Unix()), name}, windowTally{l.Count, exact("min"), exact("max"), exact("sum"), exact("first"), exact("last")})
			if math.Abs(number("mean")-number("sum")/float64(l.Count)) > 1e-9 || l.Time.Sub(l.Start) != time.Duration(seconds)*time.Second {
				t.Fatalf("wrong mean or interval: %+v", l)
			}
		}
	}
	equal(t, "windows", len(got), len(want))
	for key := range want {
		if got[key] != want[key] {
			t.Fatalf("%+v: got %+v, want %+v", key, got[key], want[key])
		}
	}
}

func TestSummariesOfRealDataAreExactOverTwoHopsAndKills(t *testing.T) {
	t.Parallel()
	for _, name := range climateLogs {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			samples, m := loadClimate(t, name), newMeter(t)
			const some = "fields: [temperature, humidity], wait: 1s, functions: [min, max, mean, sum"
			parent := startNode(t, quickBuffer+toJSONFile+climateElements+`listen: [{url: 'udp://%s'}]
aggregate: [{window: 1h, `+some+`, first, last]}, {window: 1h, by: all, `+some+`]}]`, unusedPort(t))
			child := startNode(t, onLoopback+quickBuffer+climateElements+selfStamped+`
aggregate: [{window: 5m, `+some+`, first, last]}]
upstreams:
- {url: 'udp://%s', delivery: acknowledged, max_delay: 50ms, packet_size: 1000, rate: 1MiB/s}
- {url: 'file://`+jsonFile+`'}`, parent.addr(0))
			// The parts end in the middle of windows.
			for i, part := range slices.Collect(slices.Chunk(samples, len(samples)/3+1)) {
				m.sendClimate(child, part)
				child.awaitAccepted(len(part))
				if i == 1 {
					parent.await("summaries", func(s status) bool { return s.Accepted > 0 })
					parent.kill()
					parent.start()
				}
				child.kill()
				child.start()
			}
			expectDirectComputation(t, child.awaitCounted(len(samples)), samples, 300, false)
			expectDirectComputation(t, parent.awaitCounted(2*len(samples)), samples, 3600, true)
		})
	}
}

// TestUplinkSavings logs the table of docs/reference/summaries.md.
func TestUplinkSavings(t *testing.T) {
	t.Parallel()
	for _, name := range climateLogs {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			samples := loadClimate(t, name)
			common, motes := onLoopback+quickBuffer+climateElements+selfStamped, map[uint32]bool{}
			intervals := map[[2]uint32]bool{}
			for _, s := range samples {
				if intervals[[2]uint32{s.mote, s.time / 300}] = true; !motes[s.mote] {
					common, motes[s.mote] = common+fmt.Sprintf("- {id: %d, name: mote-%[1]d}\n", s.mote), true
				}
			}
			// The sender counts, so the receiver need not read.
			uplink := fmt.Sprintf("url: 'udp://%s', delivery: plain, rate: unlimited, settle: 50ms, max_delay: 1s", newMeter(t))
			plain := startNode(t, common+`
aggregate: [{fields: [temperature, humidity], window: 5m, functions: [min, max, mean, sum], wait: 2s}]
upstreams:
- {name: direct, %[1]s, readings: raw, packet_size: 16}
- {name: merged, %[1]s, readings: raw}
- {name: windows, %[1]s}`, uplink)
			filtered := startNode(t, common+"rules: [{deadband: {temperature: 0.2, humidity: 1}}]\nupstreams: [{name: deadband, %s}]", uplink)
			newMeter(t).sendClimate(plain, samples)
			newMeter(t).sendClimate(filtered, samples)
			plain.awaitAccepted(len(samples))
			plain.await("the summaries", func(s status) bool { return s.Upstreams[2].Delivered >= len(intervals) })
			kept := filtered.await("all readings", func(s status) bool { return s.Accepted+s.Dropped["deadband"] == len(samples) }).Accepted
			all := slices.Insert(plain.awaitDrained(len(samples)).Upstreams, 2, filtered.awaitDrained(kept).Upstreams[0])
			merged, windows := all[1], all[3]
			for _, u := range all {
				t.Logf("| %-8s | %6d records | %6d packets | %7d bytes | %5.1f%% |", u.Name, u.Delivered, u.Packets, u.Bytes, 100*float64(u.Bytes)/float64(merged.Bytes))
			}
			// At the data's own pace the template would also go every ten minutes.
			repeats := int(samples[len(samples)-1].time-samples[0].time) / 600 * 102
			if windows.Oversize > 0 || name == climateLogs[0] && 10*(windows.Bytes+repeats) > merged.Bytes {
				t.Errorf("summaries take %d bytes, with %d packets too large", windows.Bytes, windows.Oversize)
			}
		})
	}
}

func TestRawForOneUpstreamAndSummariesForAnother(t *testing.T) {
	t.Parallel()
	c := newCollector(t)
	n := startNode(t, onLoopback+quickBuffer+climateElements+selfStamped+`
aggregate: [{fields: [temperature], window: 5m, functions: [min, max, mean, sum], by: meter, wait: 1s}]
upstreams:
- {url: 'file://`+jsonFile+`'}
- {url: 'file://raw.jsonl', readings: raw}
- {url: 'file://other.jsonl', readings: all, meters: [8]}
- {url: '%s', `+plainAndQuick+`}`, c)
	start := uint32(time.Date(2025, 12, 20, 10, 0, 0, 0, time.UTC).Unix())
	var samples []climateSample
	for i, x := range []int{2150, 2140, 2170, 2150, 2150} {
		samples = append(samples, climateSample{7, start + 60*uint32(i), [2]int{x, 5000}})
	}
	newMeter(t).sendClimate(n, samples)
	n.lines(jsonFile, 1)
	n.awaitDrained(5)
	equal(t, "summary", n.read(jsonFile), `{"time":"2025-12-20T10:05:00Z","start":"2025-12-20T10:00:00Z","meter":7,"count":5,`+
		`"values":{"temperature_min":21.4,"temperature_max":21.7,"temperature_mean":21.52,"temperature_sum":107.6}}`+"\n")
	equal(t, "on the wire", c.awaitCount(1)[0].own().String(),
		"0/161=000493e0 0/375=0005 32473/54=0047 0/346=00007ed9 0/303=0064 32473/64=085c 32473/65=087a 32473/66=00002a08")
	equal(t, "for another meter", n.read("other.jsonl"), "")
	raw := n.lines("raw.jsonl", 5)
	equal(t, "raw readings", len(raw), 5)
	equalLists(t, "their fields", slices.Sorted(maps.Keys(raw[4].Values)), []string{"humidity", "temperature"})
}
