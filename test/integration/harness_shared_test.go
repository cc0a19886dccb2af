//go:build linux

package integration

import (
	"encoding/csv"
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

func readShared(t testing.TB, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(testenv.Shared(t, path...))
	must(t, err)
	return string(data)
}

// capture is what one firmware sent, and the records that it meant.
type capture struct {
	messages [][]byte
	records  []record
}

func loadCapture(t testing.TB, name string) (c capture) {
	t.Helper()
	for text := range strings.Lines(readShared(t, "captures", name, "messages.hex")) {
		c.messages = append(c.messages, unhex(t, text))
	}
	for text := range strings.Lines(readShared(t, "captures", name, "expected.jsonl")) {
		var expected struct {
			Fields []struct {
				PEN        uint32
				ID, Length int
				Hex        string
			}
		}
		must(t, json.Unmarshal([]byte(text), &expected))
		var r record
		for _, f := range expected.Fields {
			r = append(r, value{field{f.PEN, f.ID, f.Length}, unhex(t, f.Hex)})
		}
		c.records = append(c.records, r)
	}
	return c
}

func (c capture) texts() (texts []string) {
	for _, r := range c.records {
		texts = append(texts, r.String())
	}
	return texts
}

// loadDataset returns the rows of a deployment's log, each by column name.
func loadDataset(t testing.TB, name string) (rows []map[string]string) {
	t.Helper()
	table, err := csv.NewReader(strings.NewReader(readShared(t, "datasets", name, "readings.csv"))).ReadAll()
	must(t, err)
	for _, cells := range table[1:] {
		row := map[string]string{}
		for i, column := range table[0] {
			row[column] = cells[i]
		}
		rows = append(rows, row)
	}
	return rows
}
