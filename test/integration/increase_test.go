//go:build linux

package integration

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

const (
	energyElements = "elements:\n- {name: energy, id: 104, type: unsigned32, unit: Wh}\n- {name: taken, id: 105, type: unsigned32}\n"
	energyIncrease = "aggregate: [{fields: [energy], window: 1s, wait: 0s, functions: [increase]}]\n"
)

var (
	energyField = field{exampleEnterprise, 104, 4}
	takenField  = field{exampleEnterprise, 105, 4}
)

// energyMessage holds one record of 32-bit fields.
func energyMessage(sequence int, values ...uint32) []byte {
	var record []byte
	for _, value := range values {
		record = binary.BigEndian.AppendUint32(record, value)
	}
	return dataMessage(128, sequence, record)
}

// awaitIncrease returns the total once the summaries count so many readings.
func (n *node) awaitIncrease(readings int) (total int) {
	n.t.Helper()
	for _, l := range n.awaitCounted(readings) {
		increase, err := strconv.Atoi(string(l.Values["energy_increase"]))
		must(n.t, err)
		total += increase
	}
	return total
}

// matchStatus is the part of "status --json" about rules and windows.
type matchStatus struct {
	Aggregates []struct {
		Fields   []string       `json:"fields"`
		Matched  int            `json:"matched"`
		Unmerged int            `json:"unmerged"`
		Increase map[string]int `json:"increase"`
	} `json:"aggregates"`
	Hints    []string `json:"hints"`
	Problems []string `json:"problems"`
}

func (n *node) matchStatus() (s matchStatus) {
	n.t.Helper()
	must(n.t, json.Unmarshal([]byte(cli(n.t, nil, "status", "--config", n.path("config.yaml"), "--json").stdout), &s))
	return s
}

// expectInTable looks for texts in the status, in which spaces count as one.
func (n *node) expectInTable(texts ...string) {
	n.t.Helper()
	table := cli(n.t, nil, "status", "--config", n.path("config.yaml")).stdout
	for _, text := range texts {
		if !strings.Contains(strings.Join(strings.Fields(table), " "), text) {
			n.t.Errorf("the status lacks %q:\n%s", text, table)
		}
	}
}

func TestOneBadOrLateReadingNeverAddsTheWholeRegister(t *testing.T) {
	t.Parallel()
	const r = 5_000_000
	for name, c := range map[string]struct {
		values []uint32
		// numbers are the sequence numbers, if they are not in order.
		numbers           []int
		want              int
		atFirst, atParent string
	}{
		"swap":       {[]uint32{r, r + 10, r + 30, r + 20, r + 40}, []int{0, 1, 3, 2, 4}, 40, "old", "dips old"},
		"dip":        {[]uint32{r, r + 10, r + 9, r + 20, r + 30}, nil, 30, "dips", "dips"},
		"zero":       {[]uint32{r, r + 10, 0, r + 20, r + 30}, nil, 30, "bad_values", "bad_values"},
		"high":       {[]uint32{r, r + 10, 2e9, r + 20, r + 30}, nil, 30, "bad_values", "bad_values"},
		"first zero": {[]uint32{0, r, r + 10, r + 20, r + 30}, nil, 30, "new_levels", "new_levels"},
		"reset":      {[]uint32{r, r + 10, 5, 15, 25, 35}, nil, 45, "resets", "resets"},
		"wrap":       {[]uint32{1<<32 - 15, 1<<32 - 5, 5, 15}, nil, 30, "wraps", "wraps"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			parent := startNode(t, onLoopback+quickBuffer+toJSONFile+energyElements+energyIncrease)
			first := startNode(t, onLoopback+quickBuffer+energyElements+energyIncrease+`upstreams:
- {url: 'udp://%s', delivery: acknowledged, max_delay: 20ms, readings: raw}
- {url: 'file://`+jsonFile+`'}`, parent.addr(0))
			messages := [][]byte{templateMessage(128, energyField)}
			for i, value := range c.values {
				number := i
				if c.numbers != nil {
					number = c.numbers[i]
				}
				messages = append(messages, energyMessage(number, value))
			}
			newMeter(t).send(first, messages...)
			equal(t, "increase at the first node", first.awaitIncrease(len(c.values)), c.want)
			equal(t, "increase at the parent", parent.awaitIncrease(len(c.values)), c.want)
			for n, keys := range map[*node]string{first: c.atFirst, parent: c.atParent} {
				var judged []string
				for _, entry := range n.matchStatus().Aggregates {
					for key, count := range entry.Increase {
						judged = append(judged, slices.Repeat([]string{key}, count)...)
					}
				}
				if len(judged) != 1 || !slices.Contains(strings.Fields(keys), judged[0]) {
					t.Errorf("judged %q, want one of %q", judged, keys)
				}
			}
			if name == "zero" {
				first.expectInTable("INCREASE OLD DIPS BAD VALUES", "aggregate 1 0 0 1 0")
			}
		})
	}
}

func TestARestartOfTheMeterShowsThatASmallFallIsAReset(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+energyElements+energyIncrease)
	newMeter(t).send(n, templateMessage(128, energyField), energyMessage(90, 10), energyMessage(91, 20), energyMessage(92, 30),
		energyMessage(0, 20), energyMessage(1, 28))
	equal(t, "increase", n.awaitIncrease(5), 20+28)
}

func TestADoubtfulValueIsJudgedAfterARestart(t *testing.T) {
	t.Parallel()
	n, m := startNode(t, onLoopback+quickBuffer+toJSONFile+energyElements+energyIncrease), newMeter(t)
	m.send(n, templateMessage(128, energyField), energyMessage(0, 5_000_000), energyMessage(1, 5_000_010), energyMessage(2, 0))
	n.awaitIncrease(3)
	n.stop()
	n.start()
	m.send(n, energyMessage(3, 5_000_020))
	equal(t, "increase", n.awaitIncrease(4), 20)
}

func TestIncreaseFollowsAMeterWhoseClockFallsBack(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+energyElements+energyIncrease+"meters: [{time_field: taken}]")
	messages, start := [][]byte{templateMessage(128, energyField, takenField)}, now()-3600
	for i := range uint32(10) {
		if i == 3 {
			start -= 90 * 86400
		}
		messages = append(messages, energyMessage(int(i), 5_000_000+10*i, start+60*i))
	}
	newMeter(t).send(n, messages...)
	equal(t, "increase", n.awaitIncrease(10), 90)
	n.expectInTable("CLOCK CHANGES UNDECIDED aggregate 1 0 0 0 0 0 0 0 1 0")
}

// It is not parallel, as it sets the environment.
func TestDailyWindowsEndAtLocalMidnightThroughDaylightSaving(t *testing.T) {
	t.Setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
	const daily = "aggregate: [{fields: [energy], window: 1d, wait: 1s, functions: [increase], align: local}]\n"
	parent := startNode(t, onLoopback+quickBuffer+toJSONFile+energyElements+daily)
	child := startNode(t, onLoopback+quickBuffer+energyElements+daily+`meters: [{time_field: taken}]
upstreams: [{url: 'udp://%s', delivery: acknowledged, max_delay: 20ms}]`, parent.addr(0))
	messages := [][]byte{templateMessage(128, energyField, takenField)}
	// These are the days on which the clocks change, and a reading for each hour.
	for _, day := range []struct {
		start time.Time
		hours int
	}{{time.Date(2024, 3, 30, 23, 0, 0, 0, time.UTC), 23}, {time.Date(2024, 10, 26, 22, 0, 0, 0, time.UTC), 25}} {
		for hour := range day.hours {
			messages = append(messages, energyMessage(len(messages), uint32(5000+10*len(messages)), uint32(day.start.Unix())+uint32(3600*hour)))
		}
	}
	newMeter(t).send(child, messages...)
	increase := map[string]int{}
	for _, l := range parent.awaitCounted(48) {
		increase[l.Start.Format(time.DateTime)+" to "+l.Time.Format(time.DateTime)] += int(parseNumber(t, string(l.Values["energy_increase"])))
	}
	equal(t, "days", fmt.Sprint(increase), "map[2024-03-30 23:00:00 to 2024-03-31 22:00:00:220 2024-10-26 22:00:00 to 2024-10-27 23:00:00:250]")
	equal(t, "summaries that the parent did not merge", parent.matchStatus().Aggregates[0].Unmerged, 0)
}
