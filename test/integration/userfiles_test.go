//go:build linux

package integration

import (
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

func TestUnitsInWindows1252AreRead(t *testing.T) {
	t.Parallel()
	for _, elements := range []string{
		"element_files: ['" + testenv.Shared(t, "cases", "elements-windows-1252.csv") + "']",
		"elements: [{name: temperature, id: 100, type: signed16, scale: 0.01, unit: \xb0C}]",
	} {
		n := newNode(t, onLoopback+quickBuffer+"%s", elements)
		equal(t, "warnings", n.askTo("check").stderr, "")
		expectText(t, "decode", n.askTo("decode", "040f00020c80018064000200007ed9", "08070080040866").stdout, "temperature = 21.5 °C")
	}
}

func TestLettersInALegacyCodePageAreReadWithAWarning(t *testing.T) {
	t.Parallel()
	n := newNode(t, onLoopback+quickBuffer+"element_files: [e.csv]\n# f\xfcr den Keller\nnode: {name: k\xfcche}")
	n.write("e.csv", "ID;Name;Type;PEN;Unit\n1;gas;signed16;9;m\xb3\n2;z\xe4hler;signed16;9;\x80\n")
	out := n.askTo("check")
	equal(t, "exit code", out.code, 0)
	expectText(t, "check", out.stderr, `e.csv:3: the file is not UTF-8, and as Windows-1252 it reads "zähler"`, "config.yaml:5: node.name: the file is not UTF-8")
	equal(t, "warnings", strings.Count(out.stderr, "warning:"), 2)
}

func TestCheckSaysToQuoteAPercentSign(t *testing.T) {
	t.Parallel()
	expectFailure(t, cli(t, nil, "check", "--config", testenv.Shared(t, "cases", "unit-percent.yaml")), "yaml:3:", `in quotes, as in "%"`)
}

func TestElementWithoutAnEnterpriseGetsAWarning(t *testing.T) {
	t.Parallel()
	const config = onLoopback + quickBuffer + "element_files: ['%s']"
	n := newNode(t, config, "forgot.iespec")
	n.write("forgot.iespec", "octetDeltaCount(1)<unsigned64>\ntemperature(100)<signed16>\n")
	n.write("meant.iespec", "octetDeltaCount(1)<unsigned64>\ningressInterface(0/10)<unsigned32>\n")
	for _, file := range []string{"meant.iespec", testenv.Shared(t, "specs", "iana-elements.csv")} {
		n.configure(config, file)
		equal(t, "warnings for "+file, n.askTo("check").stderr, "")
	}
	for _, file := range []string{"forgot.iespec", testenv.Shared(t, "cases", "elements-no-enterprise.csv")} {
		n.configure(config, file)
		out := n.askTo("check")
		equal(t, "exit code", out.code, 0)
		expectText(t, "check", out.stderr, "warning:", file+`:2: "temperature"`, "replaces IANA's element 100")
	}
	n.start()
	equal(t, "warnings in the log", len(n.logged("replaces IANA's element 100")), 1)
}

func TestSimulateReadsCSVAsSpreadsheetsSaveIt(t *testing.T) {
	t.Parallel()
	for file, want := range map[string][]string{
		"simulate-empty-cell.csv":     {"skipped 1 row of 2", `line 3, column "temperature"`, "readings 1,"},
		"simulate-day-first.csv":      {"is 13 April 2024", "readings 2,"},
		"simulate-no-break-space.csv": {"meters 2,", "readings 4,"},
	} {
		out := cli(t, nil, "simulate", "--dry-run", "--csv", testenv.Shared(t, "cases", file), "--meter-column", "room", "--time-column", "time")
		equal(t, file+": exit code", out.code, 0)
		expectText(t, file, out.stderr, want...)
	}
}

func TestSimulateOrdersAmbiguousDatesAsItIsTold(t *testing.T) {
	t.Parallel()
	n := newNode(t, "")
	n.write("log.csv", "time,level\n03/04/2024,1\n04/03/2024,2\n")
	args := []string{"simulate", "--dry-run", "--csv", n.path("log.csv"), "--time-column", "time"}
	expectFailure(t, cli(t, nil, args...), "--date-order")
	for order, last := range map[string]string{"day-first": "0001\n", "month-first": "0002\n"} {
		if out := cli(t, nil, append(args, "--date-order", order)...); !strings.HasSuffix(out.stdout, last) {
			t.Errorf("%s: %+v", order, out)
		}
	}
}

func TestDecodeNamesWhatIsNotAMessage(t *testing.T) {
	t.Parallel()
	const (
		pcap        = "d4c3b2a1 02000400 00000000 00000000 ffff0000"
		radioFrame  = "41c801 cdab ffff 0102"
		dtls        = "17fefd 0001 000000000001 0004 01020304"
		xbee        = "7e0009 81 0001 28 00 08040180 c8"
		xbeeEscaped = "7e0009 81 007d31 28 00 08040180 b8"
	)
	n := newNode(t, "")
	for _, c := range []struct{ input, want string }{
		{pcap + "71000000 0000000000000000 19000000 19000000 0000 0324 0000 0000000000000000 00f6" + radioFrame, "IEEE 802.15.4"},
		{pcap + "14010000 0000000000000000 1d000000 1d000000 00f6 0000 00000003 0325 0000 0000000000000000" + radioFrame, "IEEE 802.15.4"},
		{pcap + "e6000000 0000000000000000 09000000 09000000" + radioFrame, "IEEE 802.15.4"},
		{dtls, "this is DTLS"},
		{xbee + xbee, "XBee in API mode"},
		{xbeeEscaped, "XBee in API mode"},
		{"08040180c8" + xbee, "XBee in API mode"},
	} {
		n.write("input", string(unhex(t, strings.ReplaceAll(c.input, " ", ""))))
		expectFailure(t, cli(t, nil, "decode", n.path("input")), c.want)
	}
	out := cli(t, nil, "decode", dtls, xbee, xbeeEscaped)
	equal(t, "exit code", out.code, 1)
	equal(t, "DTLS in hex", strings.Count(out.stdout, "this is DTLS"), 1)
	equal(t, "XBee in hex", strings.Count(out.stdout, "XBee in API mode"), 2)
}
