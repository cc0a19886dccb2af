package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// twoLines is the least that a config needs.
const twoLines = "buffer: {path: b.db}\nlisten: [{url: 'udp://127.0.0.1:4739'}]\n"

// badFiles holds the text to add after twoLines, the start of the expected problem, and its hint.
var badFiles = [][3]string{
	{"nod: {}", "3: nod: unknown key", `did you mean "node"?`},
	{"node:\n  name: a\n  Name: b", "5: node.Name: ", "already on line 4"},
	{"node:\n  name:a", "3: node: ", "a space after the colon"},
	{"node:\n\tname: a", "4: not valid YAML", "not tabs"},
	{"node:\n  name: a\n   clock: auto", "5: not valid YAML", "indentation"},
	{"node:\n  name: caf\x81", "4: node.name: ", "save the file as UTF-8"},
	{"elements:\n  - {name: h, id: 100, type: unsigned8, unit: %}", "4: not valid YAML", `starts with % in quotes`},
	{"elements:\n  - name: 'a # b'\n    unit: %RH", "5: not valid YAML", `starts with % in quotes`},
	{"node: {name: @home}", "3: not valid YAML", "starts with @"},
	{"node:\n  name: “a”", "4: node.name: ", "typographic quotes"},
	{"node:\n  name: " + strings.Repeat("a", 5000), "4: node.name: ", "longer than"},
	{"node: {clock: systen}", "3: node.clock: ", `did you mean "system"?`},
	{"# \x01", "3: not valid YAML", "invisible character"},
	{"```", "3: not valid YAML", "remove the line"},
	{"---\nlog: {}", "3: a second", "remove the '---'"},
	{`admin: {socket: "C:\Users"}`, "3: not valid YAML", "single quotes"},
	{"admin: {socket: ~/s}", "3: admin.socket: ", "write the path out"},
	{"limits: {held: lots}", "3: limits.held: ", "such as 512KiB"},
	{"limits: {meters: 0}", "3: limits.meters: ", "from 1 to"},
	{"upstreams:\n  - {url: udp://[::1]:4739}", "4: not valid YAML", "in quotes"},
	{"upstreams:\n  - url: udp://127.0.0.1:1", "4: upstreams[0].delivery: ", "delivery: plain"},
	{"upstreams:\n  - {url: stdout, rate: 5}", "4: upstreams[0].rate: ", "such as 4KiB/s"},
	{"upstreams:\n  - {url: stdout, max_delay: 30}", "4: upstreams[0].max_delay: ", "a number and a unit"},
	{"elements:\n  - {name: t, id: 100, type: signed16, scale: 1,000}", "4: elements[0].scale: ", "write a point"},
	{"elements:\n  - {name: t, id: 100}", "4: elements[0].type: ", "type: signed16"},
	{"meters:\n  - id: 1\n    address: [fd00::5]:40001", "5: not valid YAML", "in quotes"},
	{"meters:\n  - address: *", "4: not valid YAML", "indentation"},
	{"meters:\n  - address: *x", "4: not valid YAML", "&anchor"},
	{"meters:\n  - &a {dialect: bare}\n  - {<<: *a, address: 10.0.0.1}", "5: meters[1].<<: ", "write the keys out"},
	{"meters:\n  - {address: 10.0.0.1, id: 1}\n  - {address: 10.0.0.2, id: 1}", "5: meters[1].id: ", "line 4"},
	{"meters:\n  - {meter_id_length: 1}\n  - {address: 10.0.0.1, id: 256}", "5: meters[1].id: ", "from 1 to 255"},
	{"meters:\n  -\n  - {}", "4: meters[0]: ", "empty"},
}

func TestProblemsNameLineKeyAndHint(t *testing.T) {
	t.Parallel()
	for _, c := range badFiles {
		_, err := Parse("c.yaml", []byte(twoLines+c[0]))
		text := fmt.Sprint(err)
		if !strings.HasPrefix(text, "c.yaml:"+c[1]) || !strings.Contains(text, c[2]) || strings.Contains(text, "\n") {
			t.Errorf("%.80q: got %q, want only %q with %q", c[0], text, c[1], c[2])
		}
	}
}

const cleanFile = `# café
buffer:
  path: b.db
  max_size: 64000000
listen:
  - url: udp://127.0.0.1:4739
upstreams:
  - {url: stdout, max_delay: 24h}
elements:
  - {name: t, id: 100, type: signed16, scale: 0.01, offset: -39.7}
sensors:
  - element: t
    file: t
    scale: 0.001
`

func TestFilesAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "c.yaml")
	want, err := Parse(path, []byte(cleanFile))
	if err != nil {
		t.Fatal(err)
	}
	with := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(cleanFile) }
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + with("\n", "\r\n"))) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, text := range []string{
		"\ufeff" + cleanFile, string(wide), with("\n", "\r\n"), with("é", "\xe9"), with(": ", ":\t"), with("  ", "\u00a0 "),
		with("max_size", "Max-Size", "signed16", "SIGNED16", "udp", "UDP"), with("64000000", "64 MB", "24h", "1d"),
		with(" 0.0", " 0,0", "39.7", "39,7", "24h", "0,5d 12h"),
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := Load(path); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

func TestMetersInherit(t *testing.T) {
	t.Parallel()
	c, err := Parse("c.yaml", []byte(twoLines+`meters:
  - {address: "10.1.0.5:4000", id: 5, add_time: true}
  - {address: 10.1.0.0/16, dialect: esp32}
  - {address: 10.2.0.5, templates: []}
  - {address: 10.0.0.0/8, dialect: arduino, identify_by: address, templates: [{id: 128, fields: [{element: 5/5, length: 2}]}]}
  - {duplicate_window: 5s, add_time: false}
  - {address: 192.168.0.1}
`))
	if err != nil {
		t.Fatal(err)
	}
	type result struct {
		dialect    tinyipfix.Dialect
		identifyBy collect.IdentifyBy
		templates  int
		addTime    bool
	}
	want := map[string]result{
		"10.1.0.5:4000": {tinyipfix.ESP32, collect.ByAddressAndPort, 1, true},
		"10.2.0.5":      {tinyipfix.Arduino, collect.ByAddress, 0, false},
		"192.168.0.1":   {},
	}
	got := map[string]result{}
	for _, r := range c.Meters {
		if r.Match.Sender.Addr.IsValid() && r.DuplicateWindow == 5*time.Second {
			got[r.Match.Sender.String()] = result{r.Dialect, r.IdentifyBy, len(r.Templates), r.Stamp.Time}
		}
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAliasesCannotMultiplyTheWork(t *testing.T) {
	t.Parallel()
	var text strings.Builder
	text.WriteString(twoLines + "meters:\n- templates: &t\n  - {id: 128, fields: &f [" + strings.Repeat("octetDeltaCount,", 100) + "]}\n")
	for id := 129; id < 192; id++ {
		fmt.Fprintf(&text, "  - {id: %d, fields: *f}\n", id)
	}
	for i := range 10000 {
		fmt.Fprintf(&text, "- {address: '10.0.0.1:%d', templates: *t}\n", i+1)
	}
	if _, err := Parse("c.yaml", []byte(text.String())); !strings.Contains(fmt.Sprint(err), "aliases") || strings.Contains(err.Error(), "\n") {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(cleanFile)
	f.Add(twoLines + "meters: &a [*a]")
	for _, c := range badFiles {
		f.Add(twoLines + c[0])
	}
	located := regexp.MustCompile(`^(c\.yaml:[1-9]\d*: [^\x00-\x1f]+(\n|$))+$`)
	f.Fuzz(func(t *testing.T, text string) {
		if c, err := Parse("c.yaml", []byte(text)); err == nil && c.Buffer.Path == "" || err != nil && !located.MatchString(err.Error()) {
			t.Errorf("got %+v, %q", c, err)
		}
	})
}
