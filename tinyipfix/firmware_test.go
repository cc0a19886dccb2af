package tinyipfix_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// record is a line of a capture's expected.jsonl.
type record struct {
	Line     int
	Template tinyipfix.SetID
	Fields   []recordField
}

type recordField struct {
	PEN    reading.Enterprise
	ID     reading.ElementID
	Length uint16
	Hex    string
}

func readLines(t *testing.T, capture, file string) []string {
	t.Helper()
	text, err := os.ReadFile(testenv.Shared(t, "captures", capture, file))
	if err != nil {
		t.Fatal(err)
	}
	return strings.Split(strings.TrimSpace(string(text)), "\n")
}

func TestFirmwareCaptures(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testenv.Shared(t, "captures"), "*", "messages.hex"))
	if err != nil || len(paths) == 0 {
		t.Fatalf("found no captures: %v", err)
	}
	for _, path := range paths {
		name := filepath.Base(filepath.Dir(path))
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			checkCapture(t, name)
		})
	}
}

func checkCapture(t *testing.T, name string) {
	var want []record
	for _, line := range readLines(t, name, "expected.jsonl") {
		var r record
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			t.Fatal(err)
		}
		want = append(want, r)
	}
	d := tinyipfix.Bare
	switch {
	case strings.HasPrefix(name, "esp32"):
		d = tinyipfix.ESP32
	case name == "esp-arduino":
		d = tinyipfix.Arduino
	case name == "vermont-compressed":
		d = tinyipfix.Vermont
	}

	// Templates are gathered first, because data may come before them.
	lines := readLines(t, name, "messages.hex")
	messages := make([]contents, len(lines))
	templates := map[tinyipfix.SetID][]reading.Field{}
	refused := 0
	for i, line := range lines {
		c, err := decode(unhex(line), d)
		if errors.Is(err, tinyipfix.ErrLength) {
			refused++
			continue
		}
		if err != nil || (c.detected == d) != (c.templates != nil) {
			t.Fatalf("line %d: detected %s, %v", i, c.detected, err)
		}
		if alone, err := tinyipfix.Detect(unhex(line), tinyipfix.Unknown); alone != c.detected || err != nil {
			t.Fatalf("line %d: detected %s, %v from an unknown sender", i, alone, err)
		}
		for _, template := range c.templates {
			templates[template.ID] = template.Fields
		}
		messages[i] = c
		if !bytes.Equal(encode(d, c), unhex(line)) && (c.templates != nil || c.data != nil) {
			t.Errorf("line %d is encoded again as %x", i, encode(d, c))
		}
	}
	wantRefused := 0
	if name == "contiki-aggr-badtemplate" {
		// Every template is cut short, so the data needs one from elsewhere.
		wantRefused = 6
		if len(templates) != 0 {
			t.Fatalf("accepted %v", templates)
		}
		for _, f := range want[0].Fields {
			templates[256] = append(templates[256], field(f.PEN, f.ID, f.Length))
		}
	}
	if refused != wantRefused {
		t.Errorf("refused %d messages, want %d", refused, wantRefused)
	}

	var got []record
	for i, c := range messages {
		for _, set := range c.data {
			n, err := set.Count(recordSize(tinyipfix.Template{Fields: templates[set.ID]}))
			if err != nil {
				t.Fatalf("line %d: %v", i, err)
			}
			for range n {
				r := record{Line: i, Template: set.ID}
				for _, f := range templates[set.ID] {
					r.Fields = append(r.Fields, recordField{f.Key.Enterprise, f.Key.ID, f.Length, hex.EncodeToString(set.Body[:f.Length])})
					set.Body = set.Body[f.Length:]
				}
				got = append(got, r)
			}
		}
	}
	if len(got) != len(want) {
		t.Fatalf("got %d records, want %d", len(got), len(want))
	}
	for i := range want {
		if !reflect.DeepEqual(got[i], want[i]) {
			t.Fatalf("got %+v, want %+v", got[i], want[i])
		}
	}
}

// encode writes a message's templates, or else its data. It returns nil if the
// encoder refuses.
func encode(d tinyipfix.Dialect, c contents) []byte {
	if c.templates != nil {
		b, _ := tinyipfix.AppendTemplates(nil, d, c.header, c.templates...)
		return b
	}
	b, _ := tinyipfix.AppendData(nil, d, c.header, c.data...)
	return b
}
