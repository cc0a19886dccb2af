package decode

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/tools/capture"
	"github.com/tinyipfix/concentrator/internal/util/testenv"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

var update = flag.Bool("update", false, "rewrite the expected listings in testdata")

const (
	packetsTemplate = "040b000208800100020004"
	octetsTemplate  = "040b000208800100010004"
	seven           = "080900800600000007"
)

func explain(o Options, stdin string, args ...string) (string, error) {
	if o.Catalogue == nil {
		o.Catalogue = reading.NewCatalogue()
	}
	var out strings.Builder
	err := Run(&out, strings.NewReader(stdin), args, o)
	return out.String(), err
}

func inOrder(t *testing.T, text string, parts ...string) {
	t.Helper()
	rest := text
	for _, part := range parts {
		var found bool
		_, rest, found = strings.Cut(rest, part)
		if !found {
			t.Fatalf("%q is missing or out of order in:\n%s", part, text)
		}
	}
}

func TestListings(t *testing.T) {
	for name, broken := range map[string]bool{"dialects": false, "broken": true} {
		got, err := explain(Options{}, "", "testdata/"+name+".hex")
		if (err != nil) != broken {
			t.Errorf("%s: error %v", name, err)
		}
		path := "testdata/" + name + ".txt"
		if *update {
			if err := os.WriteFile(path, []byte(got), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		if want, err := os.ReadFile(path); err != nil || got != string(want) {
			t.Errorf("the listing differs from %s (%v):\n%s", path, err, got)
		}
	}
}

func TestRun(t *testing.T) {
	named := reading.NewCatalogue(reading.Element{Key: reading.Key{ID: 2}, Name: "level", Type: reading.Signed32, Scale: 0.1, Unit: "m"})
	for _, c := range []struct {
		name      string
		options   Options
		stdin     string
		args      []string
		want      []string
		wantError string
	}{
		{name: "no template", args: []string{seven}, want: []string{"no usable template", "0 records, 1 not decoded, 0 broken"}},
		{name: "catalogue", options: Options{Catalogue: named}, args: []string{packetsTemplate, seven}, want: []string{"level = 0.7 m"}},
		{name: "unquoted bytes", args: strings.Fields("04 0b 00 02 08 8001 00020004"), want: []string{"template 128", "1 message,"}},
		{
			name: "raw input", stdin: "\x08\x09\x00\x80\x06\x00\x00\x00\x07", args: []string{packetsTemplate, "-"},
			want: []string{"Message 2 (standard input)", "packetDeltaCount = 7"},
		},
		{
			name: "redefinition", args: []string{seven, packetsTemplate, seven, octetsTemplate, seven},
			want: []string{"message 2, which comes later", "packetDeltaCount = 7", "packetDeltaCount = 7", "replaces", "octetDeltaCount = 7"},
		},
		{
			name: "Bare data that looks like a set", args: []string{seven, "040bff0100000100020006"},
			want: []string{"dialect bare", "packetDeltaCount = 140763258159111"},
		},
		{
			name: "pinned", options: Options{Dialect: tinyipfix.Bare}, args: []string{packetsTemplate},
			want: []string{"BROKEN", "not one of the bare dialect"}, wantError: "1 broken message, starting with message 1 (argument 1)",
		},
		{
			name: "text stays text", args: []string{"040b000208800100520004", "08090080061b5b324a"},
			options: Options{Catalogue: reading.NewCatalogue(reading.Element{Key: reading.Key{ID: 82}, Name: "name", Type: reading.String})},
			want:    []string{`name = "\u001b[2J"`},
		},
		{
			name: "ESP32 humidity", args: []string{"000e00020b8001800204abcdabcd", "000e01020b8101800204abcdabcd", "000f02 800642480000 810641a80000"},
			want: []string{": humidity (", ": temperature (", "humidity = 50", "temperature = 21"},
		},
		{
			name: "TelosB template", args: []string{"0417ff 01000002 80a00002f0aa00aa 80a40002f0aa00aa"},
			want: []string{"4037673130/160, 2 bytes: temperature", "4037673130/164, 2 bytes: battery"},
		},
		{
			name: "ambiguous", args: []string{"800e 020c 8001 80010002 00080004"},
			want: []string{"BROKEN: ambiguous dialect", "--dialect"}, wantError: "1 broken message",
		},
		{
			name: "ambiguous but pinned", options: Options{Dialect: tinyipfix.Vermont}, args: []string{"800e 020c 8001 80010002 00080004", seven},
			want: []string{"junk", "sourceIPv4Address", "begins with 80 to 8f"}, wantError: "1 broken message, starting with message 2",
		},
		{
			name: "raw Compressed IPFIX", stdin: "\x81\x0b\x01\x02\x08\x80\x01\x00\x02\x00\x04\x81\x09\x02\x80\x06\x00\x00\x00\x07", args: []string{"-"},
			want: []string{"dialect compressed", "packetDeltaCount = 7"},
		},
		{name: "link", args: []string{"3805 14 0000"}, want: []string{"a control message of the acknowledged link", "1 not decoded"}},
		{
			name: "bad line", stdin: packetsTemplate + "\noops\n", args: []string{"-"},
			want: []string{"1 message,"}, wantError: "standard input: line 2",
		},
		{name: "wrong format", options: Options{Input: capture.Options{Format: capture.Raw}}, stdin: seven, args: []string{"-"}, wantError: "raw message 1"},
		{name: "no file", args: []string{"meter.hex"}, wantError: `there is no file "meter.hex"`},
		{name: "odd hex", args: []string{"08090"}, wantError: "argument 1 is neither a file nor hex"},
		{name: "folder", args: []string{"testdata"}, wantError: "is a directory"},
	} {
		t.Run(c.name, func(t *testing.T) {
			got, err := explain(c.options, c.stdin, c.args...)
			if (err != nil) != (c.wantError != "") {
				t.Fatalf("got error %v, want %q", err, c.wantError)
			}
			inOrder(t, fmt.Sprint(err), c.wantError)
			inOrder(t, got, c.want...)
		})
	}
}

func TestSendersInAPacketCapture(t *testing.T) {
	// A pcapng file may have many sections, so one per packet can be joined.
	var file []byte
	for _, p := range []struct{ address, ports, message string }{
		{"2001:db8::1", "1000,4739", packetsTemplate},
		{"2001:db8::2", "1000,4739", seven},
		{"2001:db8::2", "1000,4739", octetsTemplate},
		{"2001:db8::1", "1000,4739", seven},
		{"2001:db8::1", "1001,4739", seven},
		{"2001:db8::3", "1000,53", "abcd0100"},
	} {
		data, err := hex.DecodeString(p.message)
		if err != nil {
			t.Fatal(err)
		}
		cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "text2pcap"), "-q", "-F", "pcapng", "-6", p.address+",2001:db8::9", "-u", p.ports, "-", "-")
		cmd.Stdin = strings.NewReader(hex.Dump(data))
		section, err := cmd.Output()
		if err != nil {
			t.Fatal(err)
		}
		file = append(file, section...)
	}
	_, err := explain(Options{}, string(file), "-")
	inOrder(t, fmt.Sprint(err), "packet 6", "--port")
	got, err := explain(Options{Input: capture.Options{Port: 4739}}, string(file), "-")
	if err != nil {
		t.Fatal(err)
	}
	inOrder(t, got, "packet 2", "from [2001:db8::2]:1000 to [2001:db8::9]:4739 at ", "octetDeltaCount = 7",
		"packet 4", "packetDeltaCount = 7", "packet 5", "not decoded", "identify_by: address", "5 messages, 2 records, 1 not decoded")
}

var (
	rowPattern   = regexp.MustCompile(`(?m)^ {0,4}(\d+)  ((?:[0-9a-f]{2} ?){1,8})`)
	valuePattern = regexp.MustCompile(`(?m)^ +\d+  ([0-9a-f ]{23}) +\S+ = `)
)

func TestFirmwareCaptures(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testenv.Shared(t, "captures"), "*", "messages.hex"))
	if err != nil || len(paths) == 0 {
		t.Fatalf("found no captures: %v", err)
	}
	faulty := map[string]string{"contiki-aggr-badtemplate": "the header says 263 bytes"}
	for _, path := range paths {
		name := filepath.Base(filepath.Dir(path))
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			listing, err := explain(Options{}, "", path)
			if (err != nil) != (faulty[name] != "") {
				t.Fatalf("error %v", err)
			}
			if err != nil {
				inOrder(t, listing, faulty[name], " 0 records")
				return
			}
			var got []string
			for _, row := range valuePattern.FindAllStringSubmatch(listing, -1) {
				got = append(got, strings.ReplaceAll(row[1], " ", ""))
			}
			if want := expectedRows(t, filepath.Join(filepath.Dir(path), "expected.jsonl")); !slices.Equal(got, want) {
				t.Errorf("the %d values shown are not the %d expected", len(got), len(want))
			}
		})
	}
}

// expectedRows returns what of each field fits its first row, in hex.
func expectedRows(t *testing.T, path string) []string {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var rows []string
	for line := range bytes.Lines(text) {
		var record struct{ Fields []struct{ Hex string } }
		if err := json.Unmarshal(line, &record); err != nil {
			t.Fatal(err)
		}
		for _, f := range record.Fields {
			rows = append(rows, f.Hex[:min(len(f.Hex), 2*bytesPerRow)])
		}
	}
	return rows
}

// FuzzListing checks that every byte is listed once, at its offset, and that the
// error agrees with the listing.
func FuzzListing(f *testing.F) {
	for _, path := range []string{"testdata/dialects.hex", "testdata/broken.hex"} {
		datagrams, err := capture.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		for i, d := range datagrams[1:] {
			f.Add(datagrams[i].Data, d.Data, uint8(0))
		}
	}
	catalogue := reading.NewCatalogue()
	f.Fuzz(func(t *testing.T, a, b []byte, dialect uint8) {
		o := Options{Catalogue: catalogue, Dialect: tinyipfix.Dialect(dialect % 7)}
		listing, err := explain(o, fmt.Sprintf("% x\n% x\n", a, b), "-")
		if len(a) == 0 || len(b) == 0 {
			return
		}
		if (err != nil) != strings.Contains(listing, "^^ BROKEN") {
			t.Fatalf("error %v for:\n%s", err, listing)
		}
		for i, part := range strings.Split("\n"+listing, "\nMessage ")[1:] {
			var shown string
			for _, row := range rowPattern.FindAllStringSubmatch(part, -1) {
				if row[1] != strconv.Itoa(len(shown)/2) {
					t.Fatalf("offset %s is wrong in:\n%s", row[1], part)
				}
				shown += strings.ReplaceAll(row[2], " ", "")
			}
			want := hex.EncodeToString([][]byte{a, b}[i])
			if shown != want && (!strings.Contains(part, " more byte") || !strings.HasPrefix(want, shown)) {
				t.Fatalf("%s is listed as:\n%s", want, part)
			}
		}
	})
}
