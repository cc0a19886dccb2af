package iespec

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf16"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
	"github.com/tinyipfix/concentrator/reading"
)

var builtIn = reading.NewCatalogue()

func describe(definitions []Definition) (lines []string) {
	for _, d := range definitions {
		scale := d.Scale
		if scale == 0 {
			scale = 1
		}
		lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s %s %s[%d] *%g%+g %s", d.Key, d.Name, d.Type, d.Size(), scale, d.Offset, d.Unit)))
	}
	return lines
}

func expect(t *testing.T, what, text string, want []string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "elements")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	definitions, err := Read(path, builtIn)
	if got := describe(definitions); err != nil || !slices.Equal(got, want) {
		t.Errorf("%s: got %q, %v, want %q", what, got, err, want)
	}
}

// savedForms returns a text as editors save it.
func savedForms(text string) map[string]string {
	wide := []byte{0xff, 0xfe}
	for _, u := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(u), byte(u>>8))
	}
	return map[string]string{
		"clean": text, "BOM": "\ufeff" + text, "CRLF": strings.ReplaceAll(text, "\n", "\r\n"), "UTF-16": string(wide),
		"code page": strings.ReplaceAll(text, "é", "\xe9"), "no last newline": strings.TrimSpace(text),
	}
}

const specs = `# id, name, type: café
level(32473/100)<signed32>[3]
  label ( 0x7ed9 / 101 ) < STRING > [ 8 ] {scope}  // é
note(32473/102)<string>[v]
blob(32473/103)<octetArray>[65535]

ingressInterface(10)<unsigned32>
basicList(291)<basicList>[v]
+ octetDeltaCount[4]
(2)[2]{key}
level[2]
degrees(305419896/176)
light(305419896/177)<unsigned16>
`

func TestSpecsInFullAndInPart(t *testing.T) {
	t.Parallel()
	for form, text := range savedForms(specs) {
		expect(t, form, text, []string{
			"32473/100 level signed32[2] *1+0", "32473/101 label string[8] *1+0", "32473/102 note string[0] *1+0",
			"32473/103 blob octetArray[0] *1+0", "0/10 ingressInterface unsigned32[4] *1+0",
			"0/1 octetDeltaCount unsigned64[4] *1+0 octets", "0/2 packetDeltaCount unsigned64[2] *1+0 packets",
			"305419896/176 degrees signed16[2] *0.01+0 Cel", "305419896/177 light unsigned16[2] *1+0",
		})
	}
}

func TestFirmwareFieldInASpecHoldsForEveryLayout(t *testing.T) {
	t.Parallel()
	definitions, err := parse("e", "telosb.humidity", builtIn)
	if err != nil {
		t.Fatal(err)
	}
	e, _ := reading.NewCatalogue(definitions[0].Element).Lookup(definitions[0].Key, 0)
	if x, _ := e.Number([]byte{0x05, 0xdc}); e.Name != "humidity" || x != 49.41 {
		t.Errorf("got %g from %+v", x, e)
	}
}

const sheet = `ElementID,Name,Abstract Data Type,Description,Units,PEN,Scale,Offset
0,Reserved,,,,,,
10,ingressInterface,unsigned32,"Two lines, with ""quotes""
# and é",,,,
65-69,Assigned for NetFlow v9 compatibility,,,,,,
291,basicList,basicList,,,,,
416,,,,,,,
100,temperature,unsigned16,café,Cel,32473,0.01,-39.7
`

func TestTablesAsSpreadsheetsSaveThem(t *testing.T) {
	t.Parallel()
	forms := savedForms(sheet)
	forms["semicolons"] = "sep=;\n" + strings.NewReplacer(",", ";", ".", ",").Replace(sheet)
	forms["tabs"] = strings.ReplaceAll(sheet, ",", "\t")
	forms["spaces"] = strings.ReplaceAll(sheet, ",", ", ")
	forms["title"] = "Elements of the 5\" meter,,\n,,\n" + sheet + ",,,\n\n"
	forms["letter case"] = strings.NewReplacer("ElementID", "element_id", "Name", "NAME", "unsigned", "Unsigned", "PEN", "Enterprise").Replace(sheet)
	forms["quoted comma"] = strings.Replace(sheet, "0.01", `"0,01"`, 1)
	forms["whole as decimal"] = strings.Replace(sheet, "32473", "32473.0", 1)
	forms["joined twice"] = sheet + sheet
	for form, text := range forms {
		expect(t, form, text, []string{"0/10 ingressInterface unsigned32[4] *1+0", "32473/100 temperature unsigned16[2] *0.01-39.7 Cel"})
	}
}

const head = "ID,Name,Type,Scale,Offset,Units\n"

// badFiles holds a file, the line of its problem, and a part of the message.
var badFiles = [][3]string{
	{"", "1", "without defining"},
	{head, "1", "without defining"},
	{"PK\x03\x04", "1", "save it as CSV"},
	{"# a\nMy elements", "2", "start a comment with #"},
	{"100,t,signed16", "1", "header row"},
	{"t(1/100)", "1", "write it in full"},
	{"t<signed16>", "1", "write it in full"},
	{"(1/100)<signed16>", "1", "no name"},
	{"t(1/100)<int16>", "1", "signed16"},
	{"t(1/32768)<signed16>", "1", "0 to 32767"},
	{"t(4294967296/1)<signed16>", "1", "enterprise number"},
	{"t(1/100)<signed16>[3]", "1", "cannot have 3 bytes"},
	{"t(1/100)<string>[1021]", "1", "cannot have 1021 bytes"},
	{"t(1/100)<signed16>\n\nu(1/100)<signed16>", "3", "line 1 defines 1/100"},
	{"t(1/100)<signed16>\nt(1/101)<signed16>", "2", "also named"},
	{"caf\x81(1/100)<signed16>", "1", "as UTF-8"},
	{"a\x1b(1/100)<signed16>", "1", "printable"},
	{"Title\nID,Name\n", "2", `no column "Abstract Data Type"`},
	{"ID,Name,Type,Data Type\n", "1", "columns 3 and 4"},
	{"ID,Name,Type,Scaling factor\n", "1", `name it "Scale"`},
	{"ID,Name,Type,PEN\n1,t,signed16,4.03767E+09", "2", "plain digits"},
	{"ID;Name;Type;Scale\n1;t;signed16;1.000", "2", "separate thousands"},
	{head + `1,t,signed16,"1,000"`, "2", "separate thousands"},
	{head + "1,t,signed16,1,-39,7,", "2", "decimals with a point"},
	{head + "1,t,signed16,1,0,a,b", "2", "7 cells"},
	{head + "1,t,signed16,0", "2", "cannot be 0"},
	{head + "1,t,signed16,NaN", "2", "not a number"},
	{head + "1,t,string,2", "2", "only numbers"},
	{head + "1,t,signed16,,,\x81\x8e", "2", "as UTF-8"},
	{head + "1,t,", "2", "not a type"},
	{head + "1;t;signed16", "2", "the ID is"},
	{"Title\n" + head + "1,t,signed16,,,\"a\nb\"\n2,u,signed16,,,\"c\n3,v,signed16", "5", "not closed"},
}

func TestProblemsNameFileLineAndCause(t *testing.T) {
	t.Parallel()
	var many strings.Builder
	for i := range MaxElements + 1 {
		fmt.Fprintf(&many, "e%d(1/%[1]d)<signed8>\n", i)
	}
	for _, c := range append([][3]string{{many.String(), "4097", "may define 4096"}}, badFiles...) {
		_, err := parse("e.txt", c[0], builtIn)
		if text := fmt.Sprint(err); !strings.HasPrefix(text, "e.txt:"+c[1]+": ") || !strings.Contains(text, c[2]) {
			t.Errorf("%.80q: got %q, want line %s and %q", c[0], text, c[1], c[2])
		}
	}
}

func TestRegistryIsReadAndAgreesWithTheBuiltInElements(t *testing.T) {
	t.Parallel()
	path := testenv.Shared(t, "specs", "iana-elements.csv")
	definitions, err := Read(path, builtIn)
	if err != nil {
		t.Fatal(err)
	}
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	usable := regexp.MustCompile(`(?m)^\d+,\w+,(unsigned|signed|float|bool|mac|string|octet|date|ipv)`).FindAll(text, -1)
	if len(definitions) != len(usable) {
		t.Errorf("got %d elements, want %d", len(definitions), len(usable))
	}
	for _, d := range definitions {
		if e, ok := builtIn.Lookup(d.Key, 0); ok && (e.Name != d.Name || e.Type != d.Type) {
			t.Errorf("built in: %+v, registry: %+v", e, d)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(specs)
	f.Add(sheet)
	for _, c := range badFiles {
		f.Add(c[0])
	}
	f.Fuzz(func(t *testing.T, text string) {
		definitions, err := parse("e", text, builtIn)
		if err != nil {
			if message := err.Error(); len(message) > 2000 || strings.ContainsFunc(message, unicode.IsControl) {
				t.Fatalf("the message is %q", message)
			}
			return
		}
		keys := map[reading.Key]bool{}
		for _, d := range definitions {
			if keys[d.Key] || d.Name == "" || d.Key.ID > reading.MaxElementID || d.Size() != 0 && !d.Type.Fits(d.Size()) ||
				d.Line < 1 || d.Line > strings.Count(text, "\n")+1 {
				t.Fatalf("got %+v", d)
			}
			keys[d.Key] = true
		}
	})
}
