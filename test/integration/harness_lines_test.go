//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"
)

// line is one reading as JSON. Its values keep their exact text.
type line struct {
	Time   time.Time                  `json:"time"`
	Meter  uint32                     `json:"meter"`
	Values map[string]json.RawMessage `json:"values"`
}

func parseLines(t testing.TB, text string) (lines []line) {
	t.Helper()
	for raw := range strings.Lines(text) {
		var l line
		if err := json.Unmarshal([]byte(raw), &l); err != nil {
			t.Fatalf("line %d, %q: %v", len(lines)+1, raw, err)
		}
		lines = append(lines, l)
	}
	return lines
}

// lines waits until a file holds at least so many readings, and returns all.
func (n *node) lines(name string, count int) []line {
	n.t.Helper()
	eventually(n.t, fmt.Sprintf("%d lines in %s", count, name), func() bool { return strings.Count(n.read(name), "\n") >= count })
	return parseLines(n.t, n.read(name))
}

// lineNumbers returns the numbers of readings made by meter.numbered.
func lineNumbers(t testing.TB, lines []line) (numbers []int) {
	t.Helper()
	for _, l := range lines {
		number, err := strconv.Atoi(string(l.Values[numberField.key()]))
		must(t, err)
		numbers = append(numbers, number)
	}
	return numbers
}
