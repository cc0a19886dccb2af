package simulate

import (
	"bytes"
	"encoding/binary"
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
	"github.com/tinyipfix/concentrator/internal/util/textfile"
	"github.com/tinyipfix/concentrator/reading"
)

const sample = "node,seq,air temp,place,lux\na,1,21.5,hall,40000\nb,7,-3.25,roof,12\na,3,21.125,hall,0\n"

func writeFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "input")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// render returns the elements and the datagrams of a CSV text, or its error.
func render(t *testing.T, text string, o CSVOptions) string {
	t.Helper()
	s, err := CSV(writeFile(t, text), o)
	if err != nil {
		return err.Error()
	}
	out := bytes.NewBufferString(s.ElementsYAML())
	if _, err := Print(t.Context(), s, out); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestCSVAsPeopleSaveIt(t *testing.T) {
	t.Parallel()
	const want = `elements:
  - {name: air_temp, pen: 32473, id: 100, type: signed16, scale: 0.001}
  - {name: lux, pen: 32473, id: 101, type: signed32, scale: 1}
041701021480028064000200007ed98065000400007ed9
080b01800853fc00009c40
041707021480028064000200007ed98065000400007ed9
080b078008f34e0000000c
080b038008528500000000
`
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(sample) }
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + replace(",", "\t", "\n", "\r\n"))) {
		wide = binary.LittleEndian.AppendUint16(wide, unit)
	}
	for name, text := range map[string]string{
		"clean":           sample,
		"BOM and CRLF":    "\ufeff" + replace("\n", "\r\n"),
		"UTF-16 and tabs": string(wide),
		"code page":       replace("hall", "caf\xe9"),
		"semicolons":      "sep=;\n" + replace(",", ";", ".", ","),
		"tabs and commas": replace(",", "\t", ".", ","),
		"quoted commas":   replace("21.5", `"21,5"`, "-3.25", `"-3,25"`, "21.125", `"21,125"`),
		"title":           "Log; first floor\nExported,2024,,,\n\n" + sample,
		"empty rows":      replace("\n", "\n\n,,,,\n"),
		"empty columns":   replace("\n", ",,\n"),
		"headers":         replace("node", " NODE ", "seq", "Seq", "air temp", "Air  Temp"),
		"other numerals":  replace("40000", "40 000", "-3.25", "\u22123.250", "21.5", "2.15E+01"),
		"repeated header": replace("b,7", "node,seq,air temp,place,lux\nb,7"),
	} {
		if got := render(t, text, CSVOptions{MeterColumn: "node", SequenceColumn: "seq"}); got != want {
			t.Errorf("%s:\n%s", name, got)
		}
	}
}

func TestCSVValuesAndErrors(t *testing.T) {
	t.Parallel()
	fields := func(specs ...string) CSVOptions { return CSVOptions{Fields: specs} }
	for _, c := range []struct {
		text    string
		options CSVOptions
		want    string
	}{
		{"a\n-32768\n32767\n", CSVOptions{}, "8000\n"},
		{"a\n-1\n32768\n", CSVOptions{}, "8006ffffffff\n"},
		{"a\n9223372036854775807\n", CSVOptions{}, "7fffffffffffffff\n"},
		{"a\n21,5\n", CSVOptions{}, "00d7\n"},
		{"a;b\n1,234;5\n", CSVOptions{Decimal: "comma"}, "scale: 0.001"},
		{"a,b\n1,2\n", fields("b=9/7:unsigned8:0.5", "a"), "8005040001\n"},
		{"a,b\n1,2\n", fields("a", "b=32473/100"), "name: a, pen: 32473, id: 101"},
		{"t:in,b\n0.1,2\n", fields("t:in:float32"), "3dcccccd\n"},
		{"temp\xe9rature,b\n5,2\n", fields("température"), "80040005\n"},
		{"湿度1,b\n5,2\n", fields("温度1"), "names no column"},
		{"a\n9223372036854775808\n", CSVOptions{}, `line 2, column "a": "9223372036854775808" does not fit signed64`},
		{"a\n1\n\n256\n", fields("a:unsigned8"), `line 4, column "a": "256" does not fit unsigned8`},
		{"a\n-1\n", fields("a:unsigned64"), "does not fit unsigned64"},
		{"a\n1.25\n", fields("a:signed16:0.1"), "would be rounded by signed16 at scale 0.1"},
		{"a\n16777217\n", fields("a:float32"), "would be rounded"},
		{"a\n1e39\n", fields("a:float32"), "does not fit"},
		{"a,b\n1,2\n3,two\n", CSVOptions{}, `line 3, column "b": "two" is not a number`},
		{"a,b\n1,\n,2\n", CSVOptions{}, `every row has a missing value (line 2, column "b"`},
		{"a;b\n1\xa0234;5\n", CSVOptions{}, "04d20005\n"},
		{"a;b\n1,234;5\n", CSVOptions{}, "--decimal"},
		{"a;b\n1,234;5.5\n", CSVOptions{}, "--decimal"},
		{"a;b\n1,5;2\n1.5;2\n", CSVOptions{}, "use one throughout"},
		{"a,b\n1,5,2\n", CSVOptions{}, "line 2 has 3 cells"},
		{"a,b\n1,\"x\n2,y\n", CSVOptions{}, "line 2"},
		{"1,2\n3,4\n", CSVOptions{}, "no header"},
		{"", CSVOptions{}, "no header"},
		{"m,a\nx,1\ny,2\nTotal,3\n", CSVOptions{MeterColumn: "m"}, "row of totals"},
		{"a,b\n", CSVOptions{}, "no rows"},
		{"a,a\n1,2\n", fields("a:signed16"), "column 1 or 2"},
		{sample, fields("lux:int"), "type must be"},
		{sample, fields("lux=1/40000"), "PEN/ID"},
		{sample, fields("lux:signed32:0"), "scale must be"},
		{sample, fields("lux=1/1", "seq=1/1"), "twice"},
		{sample, CSVOptions{SequenceColumn: "air_temp"}, "is not a counter"},
		{"t,a\n01/02/2024,1\n", CSVOptions{TimeColumn: "t"}, "give --date-order"},
		{"t,a\n13/02/2024,1\n02/13/2024,1\n", CSVOptions{TimeColumn: "t"}, `line 3, column "t": "02/13/2024" is not a time`},
		{"t,a\n13/02/2024,1\n", CSVOptions{TimeColumn: "t", DateOrder: "month-first"}, "in another order"},
		{strings.Repeat("a,", 32) + "\n" + strings.Repeat("1,", 32), CSVOptions{}, "32 fields are too many"},
	} {
		if got := render(t, c.text, c.options); !strings.Contains(got, c.want) {
			t.Errorf("%q with %+v lacks %q:\n%s", c.text, c.options, c.want, got)
		}
	}
}

func TestCSVTimesOrderAndPace(t *testing.T) {
	t.Parallel()
	for text, unit := range map[string]time.Duration{
		"t,a\n20,2\n10,1\n":                                      0,
		"t,a\n01.03.2024 00:00:10,2\n1 Mar 2024,1\n":             0,
		"t,a\n01/05/2024 00:00:00,2\n30/04/2024 23:59:50,1\n":    0,
		"t,a\n5/1/24 12:00 AM,2\n4/30/24 11:59:50 pm,1\n":        0,
		"t,a\n1 OCT 2024 00:00:10 UTC,2\n01-Oct-24,1\nNaN,3\n":   0,
		"t,a\n3,2\n1,1\n":                                        5 * time.Second,
		"t,a\n1700000010000,2\n1700000000000,1\n":                0,
		"t,a\n2024-01-01T11:00:10+01:00,2\n2024/01/01 10:00,1\n": 0,
	} {
		s, err := CSV(writeFile(t, text), CSVOptions{TimeColumn: "t", TimeUnit: unit, Speed: 5})
		if err != nil {
			t.Fatal(err)
		}
		if got := dataTimes(s); !slices.Equal(got, []time.Duration{0, 2 * time.Second}) {
			t.Errorf("%q: %v", text, got)
		}
	}
}

func TestDeploymentsArriveValueForValue(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name                                 string
		options                              CSVOptions
		sequence, firstField                 int
		meters, rows, duplicates, firstRound int
	}{
		{"ulb-library1", CSVOptions{MeterColumn: "node_id", SequenceColumn: "seq", TimeColumn: "arrival_unix_ms"}, 2, 3, 19, 29702, 120, 3},
		{"suthaharan-multihop", CSVOptions{MeterColumn: "mote_id", SequenceColumn: "reading", TimeColumn: "reading"}, 0, 2, 4, 18760, 0, 4},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			path := testenv.Shared(t, "datasets", c.name, "readings.csv")
			s, err := CSV(path, c.options)
			if err != nil {
				t.Fatal(err)
			}
			if d := slices.Collect(s.Datagrams)[2*c.firstRound-1]; d.Meter != c.firstRound-1 {
				t.Errorf("the motes do not play side by side: %+v", d)
			}
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			rows, err := csv.NewReader(bytes.NewReader(text)).ReadAll()
			if err != nil {
				t.Fatal(err)
			}
			var motes, want, got []string
			for _, cells := range rows[1:] {
				if !slices.Contains(motes, cells[1]) {
					motes = append(motes, cells[1])
				}
				var values []float64
				for _, cell := range cells[c.firstField:] {
					x, _ := strconv.ParseFloat(cell, 64)
					values = append(values, x)
				}
				want = append(want, fmt.Sprintf("%d %s %v", slices.Index(motes, cells[1]), cells[c.sequence], values))
			}

			meters, counts := receive(t, s)
			duplicates := 0
			for i, datagrams := range meters {
				seen := map[string]bool{}
				_, messages := decode(t, datagrams, 2*len(s.Elements))
				for _, m := range messages {
					if seen[string(m.data)] {
						duplicates++
					}
					seen[string(m.data)] = true
					for _, record := range m.records {
						got = append(got, fmt.Sprintf("%d %d %v", i, m.header.Sequence, numbers(s.Elements, record)))
					}
				}
			}
			if len(meters) != c.meters || len(got) != c.rows || counts.Readings != int64(c.rows) || duplicates != c.duplicates {
				t.Errorf("%v; %d rows and %d duplicates arrived", counts, len(got), duplicates)
			}
			slices.Sort(got)
			slices.Sort(want)
			if !slices.Equal(got, want) {
				t.Error("what arrived is not what the file holds")
			}
		})
	}
}

func numbers(elements []reading.Element, record []byte) (values []float64) {
	for _, e := range elements {
		x, _ := e.Number(record[:e.Type.Size()])
		values, record = append(values, x), record[e.Type.Size():]
	}
	return values
}

func FuzzCSV(f *testing.F) {
	f.Add([]byte(sample), "node", "seq", "seq", "")
	f.Add([]byte("Title\nt;a\n2024-01-01;1.234,5\n2024-01-02;-2e3\n"), "", "", "t", "a=9/9:float32:0.5")
	f.Add([]byte("\xff\xfea\x00\n\x001\x00"), "", "", "", "a:unsigned8")
	f.Fuzz(func(t *testing.T, raw []byte, meter, sequence, when, spec string) {
		o := CSVOptions{MeterColumn: meter, SequenceColumn: sequence, TimeColumn: when, Speed: 1, Fields: strings.Fields(spec)}
		s, err := parseCSV(textfile.Decode(raw), o)
		if err != nil {
			if strings.ContainsAny(err.Error(), "\x1b\n") {
				t.Fatalf("unescaped text in %q", err)
			}
			return
		}
		counters := make([]recordCounter, s.Meters)
		var last time.Duration
		for d := range s.Datagrams {
			if counters[d.Meter].count(d.Data) != d.Readings || d.At < last {
				t.Fatalf("bad datagram %+v", d)
			}
			last = d.At
		}
	})
}
