package shape_test

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/shape"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/internal/util/testenv"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

const today = 1_800_000_000

var (
	catalogue  = reading.NewCatalogue()
	esp32Value = reading.Key{Enterprise: 0xabcdabcd, ID: 2}
)

func captureLines(t *testing.T, name, file string) []string {
	t.Helper()
	text, err := os.ReadFile(testenv.Shared(t, "captures", name, file))
	must(t, err)
	return strings.Split(strings.TrimSpace(string(text)), "\n")
}

// shapeCapture returns each reading as "meter time value".
func shapeCapture(t *testing.T, name string, fields shape.Fields) (got []string) {
	t.Helper()
	mapper, rule := shape.NewFieldMapper(catalogue), collect.DefaultRule()
	rule.Fields, rule.DuplicateWindow = fields, 0
	take := func(_ *buffer.Batch, r reading.Reading, from collect.Origin) {
		mapper.Map(r, from.Rule.Fields, from.Dialect, from.Template, func(r reading.Reading) { got = append(got, fmt.Sprintf("%d %d %x", r.Meter, r.Time.Unix, r.Value)) })
	}
	messages := captureLines(t, name, "messages.hex")
	staged(t, func(b *buffer.Batch) {
		c, err := collect.New(b, collect.Config{
			Rules: []collect.Rule{rule}, Take: take, Drops: drop.NewCounters(zerolog.Nop()), Log: zerolog.Nop(),
			Limits: collect.Limits{Meters: 1, MetersPerAddress: 1, MeterBytes: buffer.MiB, HeldBytes: buffer.MiB},
		})
		must(t, err)
		for _, text := range messages {
			message, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
			must(t, err)
			c.Receive(b, collect.Sender{Addr: netip.MustParseAddrPort("10.0.0.1:1")}, message, collect.Arrival{At: time.Now(), Time: reading.Time{Unix: today}})
		}
	})
	return got
}

type meantField struct {
	Hex   string
	Value json.Number
}

// meant returns the records that a firmware meant, cut into runs of fields.
func meant(t *testing.T, name string, run int) (parts [][]meantField) {
	t.Helper()
	for _, text := range captureLines(t, name, "expected.jsonl") {
		var record struct{ Fields []meantField }
		must(t, json.Unmarshal([]byte(text), &record))
		parts = slices.AppendSeq(parts, slices.Chunk(record.Fields, run))
	}
	return parts
}

func joined(fields []meantField) (text string) {
	for _, f := range fields {
		text += f.Hex
	}
	return text
}

func TestAContikiAggregateSplitsIntoItsMotes(t *testing.T) {
	t.Parallel()
	var want []string
	for _, part := range meant(t, "contiki-aggr-message", 8) {
		want = append(want, fmt.Sprint(part[6].Value, " ", today, " ", joined(part)))
	}
	if got := shapeCapture(t, "contiki-aggr-message", shape.Fields{ID: "node_id", Split: true}); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAnESP32GivesItsIDAndTime(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"esp32", "esp32-concentrator"} {
		var want []string
		for _, part := range meant(t, name, 3) {
			want = append(want, fmt.Sprint(part[0].Value, " ", part[2].Value, " ", joined(part)))
		}
		if got := shapeCapture(t, name, shape.Fields{ID: "node_id", Time: "clock"}); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
}

func shapeOne(t *testing.T, from collect.Origin, value []byte, fields ...reading.Field) (got reading.Reading) {
	t.Helper()
	layout, err := reading.NewLayout(reading.Stamp{MeterLength: 1, Time: true}, fields)
	must(t, err)
	in := reading.Reading{Meter: 9, Time: reading.Time{Unix: today}, Layout: layout, Value: value}
	shape.NewFieldMapper(catalogue).Map(in, from.Rule.Fields, from.Dialect, from.Template, func(r reading.Reading) { got = r })
	return got
}

func TestESP32HumidityIsMarked(t *testing.T) {
	t.Parallel()
	for template, want := range map[tinyipfix.SetID]string{128: "humidity 424800000080", 129: "temperature 42480000"} {
		from := collect.Origin{Rule: &collect.Rule{}, Dialect: tinyipfix.ESP32, Template: template}
		r := shapeOne(t, from, []byte{0x42, 0x48, 0, 0}, reading.Field{Key: esp32Value, Length: 4})
		if got := fmt.Sprintf("%s %x", catalogue.Columns(r.Layout)[0].Name, r.Value); got != want {
			t.Errorf("template %d: got %s", template, got)
		}
	}
}

func TestUnusableFieldsGiveNoIDAndNoTime(t *testing.T) {
	t.Parallel()
	from := collect.Origin{Rule: &collect.Rule{Fields: shape.Fields{ID: "node_id", Time: "clock"}}}
	id, clock := reading.Key{Enterprise: esp32Value.Enterprise, ID: 1}, reading.Key{Enterprise: esp32Value.Enterprise, ID: 3}
	for value, want := range map[string][2]uint32{
		"\x00\x052020-07-22 08:00:10": {5, 1595404810},
		"\x01\x051970-01-01-00-00-10": {9, 10},
		"\x00\x05not a time, at all.": {5, 0},
		"\x00\x052170-01-01 00:00:00": {5, 0},
		"\x00\x051900-01-01 00:00:00": {5, 0},
	} {
		r := shapeOne(t, from, []byte(value), reading.Field{Key: id, Length: 2}, reading.Field{Key: clock, Length: 19})
		if got := [2]uint32{uint32(r.Meter), r.Time.Unix}; got != want {
			t.Errorf("%q: got %v", value, got)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// staged runs f inside the Stage of a new ring.
func staged(t *testing.T, f func(*buffer.Batch)) {
	t.Helper()
	ring, err := buffer.Open(filepath.Join(t.TempDir(), "buffer.db"), buffer.Options{MaxSize: 8 * buffer.MiB})
	must(t, err)
	t.Cleanup(func() { must(t, ring.Close()) })
	ring.Stage(f)
}
