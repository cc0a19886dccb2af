//go:build linux

package integration

import (
	"encoding/binary"
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"
)

// meaning is what a firmware's own collector makes of a field.
type meaning struct {
	name string
	// of converts the unsigned number on the wire. Nil stands for text.
	of func(x float64) float64
	// rounding is how far the result may be from the formula.
	rounding float64
}

func asSent(name string) meaning {
	return meaning{name: name, of: func(x float64) float64 { return x }}
}

func divided(name string, by float64) meaning {
	return meaning{name: name, of: func(x float64) float64 { return x / by }}
}

var (
	telosBMeanings = map[int]meaning{
		160: {name: "temperature", of: func(x float64) float64 { return 0.01*x - 39.7 }},
		161: {"humidity", func(x float64) float64 { return -2.0468 + 0.0367*x - 1.5955e-6*x*x }, 0.005},
		162: asSent("light"), 163: asSent("total_light"), 164: divided("battery", 1000),
		165: asSent("uptime"), 166: asSent("node_id"), 167: asSent("pull_flag"),
	}
	irisMeanings = map[int]meaning{
		160: {"temperature", func(x float64) float64 {
			ln := math.Log(10000 * (1023 - x) / x)
			return 1/(0.00130705+0.000214381*ln+9.3e-8*ln*ln*ln) - 273.15
		}, 0.005},
		161: asSent("sound"), 164: divided("uptime", 1024), 165: asSent("node_id"),
	}
	openMoteMeanings = map[int]meaning{
		176: {name: "temperature", of: func(x float64) float64 { return float64(int16(uint16(x))) / 100 }},
		177: divided("humidity", 100), 178: asSent("swapped_humidity"),
		179: asSent("uptime"), 180: asSent("node_id"), 181: asSent("pull_flag"),
	}
	esp32Meanings = map[int]meaning{
		1: asSent("node_id"), 3: {name: "clock"},
		2: {"temperature", func(x float64) float64 { return float64(math.Float32frombits(uint32(x))) }, 1e-5},
	}
	uclouvainMeanings = map[int]meaning{2: asSent("source_node_id"), 3: asSent("destination_node_id")}
	ianaMeanings      = map[int]meaning{1: asSent("octetDeltaCount"), 2: asSent("packetDeltaCount")}
)

func expectMeanings(t *testing.T, got line, r record, meanings map[int]meaning) {
	t.Helper()
	equal(t, "values", len(got.Values), len(r))
	seen := map[string]int{}
	for _, v := range r {
		m := meanings[v.id]
		if v.enterprise == 0 {
			m = ianaMeanings[v.id]
		}
		name := m.name
		if seen[m.name]++; seen[m.name] > 1 {
			name = fmt.Sprint(name, "_", seen[m.name])
		}
		text := string(got.Values[name])
		if m.of == nil {
			equal(t, name, text, strconv.Quote(string(v.data)))
			continue
		}
		want := m.of(float64(record{v}.uint(v.field)))
		if x, err := strconv.ParseFloat(text, 64); err != nil || math.Abs(x-want) > m.rounding+1e-9 {
			t.Fatalf("%s of %s is %q, want %g", name, r, text, want)
		}
	}
}

func TestProfilesGivePhysicalValuesAndLeaveTheBytesAlone(t *testing.T) {
	t.Parallel()
	for name, meanings := range map[string]map[int]meaning{
		"contiki-sky": telosBMeanings, "contiki-leaf8": telosBMeanings, "contiki-aggr-message": telosBMeanings,
		"tinyos": irisMeanings, "contiki-openmote": openMoteMeanings, "esp32": esp32Meanings, "uclouvain": uclouvainMeanings,
		"contiki-aggr-data": {160: asSent("4037673130/160")},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			stream, c, m := loadCapture(t, name), newCollector(t), newMeter(t)
			n := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: '%s', "+plainAndQuick+"}, {url: 'file://"+jsonFile+"'}]\n"+
				"meters: [{address: '%s', id: 1}]", c, m)
			m.send(n, stream.messages...)
			lines := n.lines(jsonFile, len(stream.records))
			equal(t, "lines", len(lines), len(stream.records))
			for i, r := range stream.records {
				expectMeanings(t, lines[i], r, meanings)
			}
			equalLists(t, "forwarded", byMeter(c.awaitCount(len(stream.records)))[1], stream.texts())
		})
	}
}

func TestTemplateInTheConfigNamesAFirmwaresFields(t *testing.T) {
	t.Parallel()
	stream, m := loadCapture(t, "contiki-sky"), newMeter(t)
	var fields []string
	for _, v := range stream.records[0] {
		fields = append(fields, "telosb."+telosBMeanings[v.id].name)
	}
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+"meters: [{templates: [{id: 256, fields: [%s]}]}]", strings.Join(fields, ", "))
	for _, message := range stream.messages {
		if message[0]>>2 == 2 { // Data, not the template.
			m.send(n, message)
			break
		}
	}
	expectMeanings(t, n.lines(jsonFile, 1)[0], stream.records[0], telosBMeanings)
}

func TestElementFilesNameAndConvertValues(t *testing.T) {
	t.Parallel()
	n := newNode(t, onLoopback+quickBuffer+toJSONFile+"element_files: [plant.csv, plant.iespec]\n"+
		"elements: [{name: running, pen: 9, id: 3, type: boolean}]")
	n.write("plant.csv", "\ufeffPump house;;\r\nElementID;Name;Abstract Data Type;PEN;Scale;Offset;Notes\r\n"+
		"1;level;Signed32;9;0,01;-1,5;caf\xe9\r\n3;state;unsigned8;9;;;\r\n")
	n.write("plant.iespec", "tag(9/2)<string>[4] # on the lid\n")
	n.start()
	data := append(binary.BigEndian.AppendUint16(nil, 0xff9c), "P1\x00\x00\x01\x07"...)
	newMeter(t).send(n, templateMessage(128, field{9, 1, 2}, field{9, 2, 4}, field{9, 3, 1}, field{9, 4, 1}), dataMessage(128, 0, data))
	equal(t, "values", fmt.Sprintf("%s", n.lines(jsonFile, 1)[0].Values), `map[9/4:7 level:-2.5 running:true tag:"P1"]`)
}
