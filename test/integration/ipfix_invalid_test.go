//go:build linux

package integration

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
)

const reverseEnterprise = 29305

func TestAFieldOfAnImpossibleLengthSpoilsNoIPFIXFile(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"domains: meter", "domains: single"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			faulty, healthy := newMeter(t), newMeter(t)
			n := startNode(t, onLoopback+quickBuffer+namedNumber+"upstreams: [{"+toIPFIXFiles+", %s}]\nmeters: [{address: '%s', id: 1}]", options, faulty)
			faulty.send(n, templateMessage(128, field{0, 1, 12}, field{0, 2, 1}), dataMessage(128, 0, []byte("twelve bytes\x05")))
			healthy.sendNumbered(n, 3)
			n.awaitDrained(4)
			n.stop()
			file := n.ipfixFiles()[0]
			all := ipfixDump(t, file)
			equalLists(t, "the healthy meter's readings", dumpedNumbers(t, all), span(0, 3))
			equalLists(t, "complaints of tshark", tsharkComplaints(t, file), nil)
			equal(t, "the bytes are kept", bytes.Contains(file, []byte("twelve bytes\x05")), true)
			record := having(all, "invalidField")[0]
			equal(t, "the field beside it", record.get("packetDeltaCount"), "5")
			index := slices.IndexFunc(record.fields, func(f dumpedField) bool { return f.name == "invalidField" })
			equalLists(t, "what the meter declared", dumpedTexts(having(all, "informationElementIndex")), []string{
				fmt.Sprintf("templateId=%s informationElementIndex=%d privateEnterpriseNumber=0 informationElementId=1", record.template, index),
			})
		})
	}
}

func TestIPFIXIsValidForEveryElementAtAnyLength(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		enterprise uint32
		ids        []int
	}{
		// ipfixDump has an older type for 89, and tshark reads 315 as an Ethernet frame.
		"IANA":     {0, slices.Concat(span(0, 89), span(90, 315), span(316, 540))},
		"reverse":  {reverseEnterprise, slices.Concat(span(0, 30), span(150, 160), span(285, 300))},
		"own":      {exampleEnterprise, span(45, 105)},
		"location": {locationEnterprise, span(401, 410)},
		"firmware": {0xf0aa00aa, span(160, 168)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := startNode(t, onLoopback+quickBuffer+namedNumber+"location: "+inNancy+"\nupstreams: [{"+toIPFIXFiles+"}]")
			var records [][]byte
			for _, length := range []int{1, 2, 3, 4, 5, 6, 8, 9, 16, 17} {
				var messages [][]byte
				for ids := range slices.Chunk(c.ids, 14) {
					var fields []field
					for _, id := range ids {
						fields = append(fields, field{c.enterprise, id, length})
					}
					record := bytes.Repeat([]byte{0xfe, byte('A' + length), byte('A' + len(messages)/2)}, 100)[:length*len(ids)]
					records = append(records, record)
					messages = append(messages, templateMessage(128, fields...), dataMessage(128, len(records), record))
				}
				newMeter(t).send(n, messages...)
			}
			n.awaitDrained(len(records))
			n.stop()
			files := n.ipfixFiles()
			readings := slices.DeleteFunc(ipfixDump(t, files...), func(d dumped) bool {
				return d.options || strings.Contains(d.String(), "Building B")
			})
			equal(t, "readings", len(readings), len(records))
			all := slices.Concat(files...)
			for _, record := range records {
				equal(t, fmt.Sprintf("has %x", record), bytes.Contains(all, record), true)
			}
			equalLists(t, "complaints of tshark", tsharkComplaints(t, files[len(files)-1]), nil)
		})
	}
}

func TestIPFIXOfSummariesOfOddFieldsIsValid(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer+"upstreams: [{"+toIPFIXFiles+", readings: all}]\n"+
		"elements: [{name: back, pen: 29305, id: 4, type: unsigned32}, {name: mine, pen: 0, id: 8, type: signed16}, {name: level, pen: 9, id: 1, type: signed16}]\n"+
		"aggregate: [{fields: [back, mine, level], window: 1s, wait: 0s, functions: [min, mean]}]")
	newMeter(t).send(n, templateMessage(128, field{reverseEnterprise, 4, 4}, field{0, 8, 2}, field{9, 1, 2}), dataMessage(128, 0, unhex(t, "00000007 fffe 0003")))
	newMeter(t).send(n, templateMessage(128, field{9, 1, 12}), dataMessage(128, 0, []byte("twelve bytes")))
	n.await("a summary", func(s status) bool { return s.Upstreams[0].Delivered == 3 })
	n.stop()
	var means []string
	for _, summary := range having(ipfixDump(t, n.ipfixFiles()...), "summaryMean") {
		for _, f := range summary.fields {
			if f.name == "summaryMean" {
				means = append(means, f.text)
			}
		}
	}
	equalLists(t, "means", means, []string{"7", "-2", "3"})
	for _, file := range n.ipfixFiles() {
		equalLists(t, "complaints of tshark", tsharkComplaints(t, file), nil)
	}
}
