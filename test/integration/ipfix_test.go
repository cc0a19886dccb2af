//go:build linux

package integration

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// quickIPFIX is the rest of an upstream's entry, after its URL.
const quickIPFIX = "format: ipfix, max_delay: 50ms, settle: 100ms"

func captureNames(t testing.TB) (names []string) {
	t.Helper()
	entries, err := os.ReadDir(testenv.Shared(t, "captures"))
	must(t, err)
	for _, e := range entries {
		if e.IsDir() {
			names = append(names, e.Name())
		}
	}
	if len(names) < 22 {
		t.Fatalf("only found %v", names)
	}
	return names
}

// captureRule is the entry under "meters" for a capture.
func captureRule(name string, c capture, m *meter, id int) string {
	if name != "contiki-aggr-badtemplate" {
		return fmt.Sprintf("- {address: '%s', id: %d}\n", m, id)
	}
	// No TinyIPFIX set can hold this template.
	var fields []string
	for _, v := range c.records[0] {
		fields = append(fields, fmt.Sprintf("{element: %s, length: %d}", v.key(), v.length))
	}
	return fmt.Sprintf("- {address: '%s', id: %d, templates: [{id: 256, fields: [%s]}]}\n", m, id, strings.Join(fields, ", "))
}

// shownAs returns the name and the text that ipfixDump should show for a value.
func shownAs(capture string, v value) (name, text string) {
	bits := record{v}.uint(v.field)
	name, text = fmt.Sprintf("unknown_%d_%d", v.enterprise, v.id), fmt.Sprint(bits)
	switch {
	case v.enterprise == 0:
		name = map[int]string{
			1: "octetDeltaCount", 2: "packetDeltaCount", 7: "sourceTransportPort", 8: "sourceIPv4Address", 12: "destinationIPv4Address", 148: "flowId",
		}[v.id]
		if addr, _ := netip.AddrFromSlice(v.data); strings.HasSuffix(name, "Address") {
			text = addr.String()
		}
	case capture == "tinyos":
		name = irisMeanings[v.id].name
	case v.enterprise == 0xf0aa00aa && capture != "contiki-aggr-data":
		name = telosBMeanings[v.id].name
	case v.enterprise == 0x12345678:
		if name = openMoteMeanings[v.id].name; name == "temperature" {
			text = fmt.Sprint(int16(bits))
		}
	case v.enterprise == 0xabcdabcd:
		name = esp32Meanings[v.id].name
		text = [...]string{1: text, 2: strconv.FormatFloat(float64(math.Float32frombits(bits)), 'g', 8, 64), 3: string(v.data)}[v.id]
	case v.enterprise == 20763:
		name = uclouvainMeanings[v.id].name
	}
	return name, text
}

// meterFields returns the fields after the stamp of each reading of a meter.
func meterFields(all []dumped, meter uint32) (readings [][]dumpedField) {
	for _, d := range all {
		if i := slices.IndexFunc(d.fields, func(f dumpedField) bool { return f.key == "322" }); !d.options && d.meter() == meter {
			readings = append(readings, d.fields[i+1:])
		}
	}
	return readings
}

func expectCapture(t *testing.T, name string, c capture, got [][]dumpedField, sameName func(got, want string) bool) {
	t.Helper()
	equal(t, name+": readings", len(got), len(c.records))
	for i, r := range c.records[:min(len(got), len(c.records))] {
		if len(got[i]) != len(r) {
			t.Fatalf("%s: reading %d is %v, want %s", name, i, got[i], r)
		}
		for j, v := range r {
			element, text := shownAs(name, v)
			key := strings.TrimPrefix(fmt.Sprintf("%d/%d", int32(v.enterprise), v.id), "0/") // It prints them with a sign.
			if f := got[i][j]; f.key != key || !sameName(f.name, element) || f.text != text {
				t.Fatalf("%s: reading %d has %v, want %s %s %s", name, i, f, v.key(), element, text)
			}
		}
	}
}

func TestIPFIXDumpReadsEveryCaptureWithItsNames(t *testing.T) {
	t.Parallel()
	for _, name := range captureNames(t) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, m := loadCapture(t, name), newMeter(t)
			n := startNode(t, onLoopback+quickBuffer+"upstreams: [{"+toIPFIXFiles+"}]\nmeters:\n%s", captureRule(name, c, m, 7))
			m.send(n, c.messages...)
			n.stop()
			expectCapture(t, name, c, meterFields(ipfixDump(t, n.ipfixFiles()...), 7), func(got, want string) bool { return got == want })
		})
	}
}

func TestIPFIXOfAllFirmwareAtOnceIsSoundAndHonest(t *testing.T) {
	t.Parallel()
	names := captureNames(t)
	var captures []capture
	var datagrams []datagram
	rules, total := "meters:\n", 0
	for i, name := range names {
		c, m := loadCapture(t, name), newMeter(t)
		captures, datagrams = append(captures, c), append(datagrams, m.datagrams(c.messages)...)
		rules, total = rules+captureRule(name, c, m, i+1), total+len(c.records)
	}
	perMeter, perMeterAddr := tapUDP(t)
	single, singleAddr := tapUDP(t)
	n := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: 'udp://%s', "+quickIPFIX+"}, {url: 'udp://%s', domains: single, "+quickIPFIX+"}]\n"+rules,
		perMeterAddr, singleAddr)
	n.feed(datagrams)
	s := n.awaitDrained(total)
	for i, tap := range []*ipfixTap{perMeter, single} {
		sessions := tap.await(t, s.Upstreams[i])
		all := ipfixDump(t, sessions...)
		for j, c := range captures {
			expectCapture(t, names[j], c, meterFields(all, uint32(j+1)), func(got, want string) bool {
				return got == want || slices.Contains(strings.Split(got, "_or_"), strings.TrimRight(want, "_0123456789"))
			})
		}
		equal(t, "all in domain 0", !slices.ContainsFunc(all, func(d dumped) bool { return d.domain != 0 }), tap == single)

		// The IRIS mote has sound where the TelosB before it had humidity.
		sound := having(all, "humidity_or_sound")
		if len(sound) == 0 || sound[0].meter() != uint32(slices.Index(names, "tinyos")+1) {
			t.Fatalf("the readings with two meanings are %v", sound)
		}
		index := slices.IndexFunc(sound[0].fields, func(f dumpedField) bool { return f.name == "humidity_or_sound" })
		want := fmt.Sprintf("templateId=%s informationElementIndex=%d informationElementName=sound informationElementDescription", sound[0].template, index)
		equal(t, "has "+want, slices.Contains(dumpedTexts(all), want), true)

		for _, session := range sessions {
			equalLists(t, "complaints of tshark", tsharkComplaints(t, session), nil)
		}
		equal(t, "oversize", s.Upstreams[i].Oversize, 0)
		equal(t, "within packet_size", tap.largest <= 1232, true)
		t.Logf("%d readings in %d sessions, %d packets and %d bytes", total, len(sessions), s.Upstreams[i].Packets, s.Upstreams[i].Bytes)
	}
}

func TestIPFIXSequenceNumbersCountRecords(t *testing.T) {
	t.Parallel()
	tap, addr := tapUDP(t)
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: 'udp://%s', type_records: false, "+quickIPFIX+"}]\n"+namedNumber, addr)
	began := now()
	m.sendNumbered(n, 3)
	n.awaitDrained(3)
	m.send(n, templateMessage(129, field{0, 2, 1}), dataMessage(129, 3, []byte{1, 2}))
	n.awaitDrained(5)
	m.send(n, dataMessage(129, 5, []byte{3}))
	session := tap.await(t, n.awaitDrained(6).Upstreams[0])[0]
	messages := splitIPFIX(session)
	var sequence []uint32
	for _, message := range messages {
		if at := binary.BigEndian.Uint32(message[4:]); at < began || at > now() {
			t.Errorf("export time %d, want %d to %d", at, began, now())
		}
		sequence = append(sequence, binary.BigEndian.Uint32(message[8:]))
	}
	equalLists(t, "sequence numbers", sequence, []uint32{0, 0, 3, 3, 5})
	equal(t, "first template ID", binary.BigEndian.Uint16(messages[0][20:]), 256)
	equal(t, "records, without any for types", len(ipfixDump(t, session)), 6)

	// The silence of the two tools means something only if they notice a gap.
	gap := slices.Concat(slices.Delete(messages, 3, 4)...)
	_, warnings := runOnIPFIX(t, gap, "ipfixDump", "--in")
	equal(t, "ipfixDump notices a gap: "+warnings, strings.Contains(warnings, "out of sequence"), true)
	equal(t, "tshark notices a gap", len(tsharkComplaints(t, gap)), 1)
}

func TestIPFIXDescribesElementsMetersSummariesAndLosses(t *testing.T) {
	t.Parallel()
	m := newMeter(t)
	const config = onLoopback + quickBuffer + "node: {name: top}\nupstreams: [{" + toIPFIXFiles + ", readings: all}]\n" +
		"elements: [{name: level, pen: 9, id: 1, type: signed32, scale: 0.01, offset: -1.5, unit: m}, " +
		"{name: age, pen: 9, id: 2, type: unsigned16, unit: s}, {name: digest, pen: 9, id: 3, type: unsigned256}]\n" +
		"aggregate: [{fields: [level], window: 1s, functions: [min, mean]}]\nmeters: [{address: '%s', id: 7, name: tank}]"
	n := startNode(t, config, m)
	m.send(n, []byte{4, 99, 0}, templateMessage(128, field{9, 1, 2}, field{9, 2, 1}, field{9, 3, 1}, field{9, 4, 1}),
		dataMessage(128, 0, unhex(t, "fdf3 01 00 05  0019 02 00 06")))
	n.await("a summary", func(s status) bool { return s.Upstreams[0].Delivered == 3 })
	n.stop()
	all := ipfixDump(t, n.ipfixFiles()...)

	types := map[string]string{}
	for _, d := range having(all, "informationElementDataType") {
		types[d.get("informationElementName")] = d.get("informationElementDataType") + " " + d.get("informationElementUnits") + " " + d.get("informationElementDescription")
	}
	equal(t, "level", types["level"], "7 0 scale=0.01 offset=-1.5 unit=m")
	equal(t, "age", types["age"], "2 5 unit=s")
	equalLists(t, "readings", dumpedTexts(having(all, "level")), []string{
		"level=-525 age=1 digest=0 unknown_9_4=5", "level=25 age=2 digest=0 unknown_9_4=6",
	})
	summary := having(all, "summaryMean")[0]
	equal(t, "minimum, sum and mean", summary.get("summaryMinSigned")+" "+summary.get("summarySumSigned")+" "+summary.get("summaryMean"), "-525 -500 -4")
	equalLists(t, "losses", dumpedTexts(having(all, "ignoredDataRecordTotalCount")),
		[]string{"observationDomainId=0 intermediateProcessId=1 ignoredDataRecordTotalCount=1"})
	name := fmt.Sprintf("observationDomainId=7 originalExporterIPv4Address=127.0.0.1 exporterTransportPort=%d nodeName=top meterName=tank",
		netip.MustParseAddrPort(m.String()).Port())
	equal(t, "name", having(all, "meterName")[0].String(), name)

	// The next session has no announcement, only the directory.
	n.start()
	m.send(n, dataMessage(128, 2, unhex(t, "0000 03 00 07")))
	n.stop()
	equalLists(t, "names in the next file", dumpedTexts(having(ipfixDump(t, n.ipfixFiles()[1]), "meterName")), []string{name})
}

func TestIPFIXReportsEvictedReadings(t *testing.T) {
	t.Parallel()
	const count, size = 6000, 250
	m := newMeter(t)
	n := startNode(t, onLoopback+"buffer: {path: buffer.db, commit_interval: 20ms, max_size: 1MiB}\n"+
		"upstreams: [{url: 'file://late/readings.ipfix', format: ipfix}]")
	equal(t, "the error names the fix", strings.Contains(n.awaitState(0, "down").Error, "create this folder"), true)
	messages := [][]byte{templateMessage(128, numberField, field{9, 1, size - 4})}
	for i := range count {
		filler := make([]byte, size)
		for j := 0; j < size-4; j += 4 {
			binary.BigEndian.PutUint32(filler[j:], uint32(i+j)*2654435761)
		}
		messages = append(messages, dataMessage(128, i, filler))
	}
	m.send(n, messages...)
	s := n.await("evictions", func(s status) bool { return s.Accepted+s.Dropped["buffer_busy"] == count })
	must(t, os.Symlink(".", n.path("late")))
	evicted := n.awaitDrained(s.Accepted).Upstreams[0].Evicted
	n.stop()
	all := ipfixDump(t, n.ipfixFiles()...)
	equalLists(t, "losses", dumpedTexts(having(all, "notSentFlowTotalCount")), []string{fmt.Sprint("exportingProcessId=1 notSentFlowTotalCount=", evicted)})
	equal(t, "written and evicted", len(having(all, "unknown_9_1"))+evicted, s.Accepted)
}

func TestIPFIXTemplatesAndTypesAreRefreshedOverUDP(t *testing.T) {
	t.Parallel()
	tap, addr := tapUDP(t)
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: 'udp://%s', template_interval: 100ms, "+quickIPFIX+"}]\n"+namedNumber, addr)
	m.sendNumbered(n, 1)
	before, sentAt := len(tap.await(t, n.awaitDrained(1).Upstreams[0])[0]), time.Now()
	eventually(t, "the interval", func() bool { return time.Since(sentAt) > 100*time.Millisecond })
	m.sendNumbered(n, 1)
	// A collector that starts now has missed all before.
	late := tap.await(t, n.awaitDrained(2).Upstreams[0])[0][before:]
	out, _ := runOnIPFIX(t, late, "ipfixDump", "--rfc5610", "--data", "--in")
	equal(t, "the second reading is named", strings.Contains(out, " number : 1\n"), true)
}
