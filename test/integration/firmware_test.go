//go:build linux

package integration

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

func TestEveryFirmwareAtOnceComesOutBitForBit(t *testing.T) {
	t.Parallel()
	entries, err := os.ReadDir(testenv.Shared(t, "captures"))
	must(t, err)
	var names []string
	var captures []capture
	var meters []*meter
	rules, total, longest := "meters:\n", 0, 0
	for _, e := range entries {
		if !e.IsDir() || slices.Contains([]string{"contiki-aggr-badtemplate", "uclouvain-aggr-faults", "vermont-compressed"}, e.Name()) {
			continue
		}
		c, m := loadCapture(t, e.Name()), newMeter(t)
		names, captures, meters = append(names, e.Name()), append(captures, c), append(meters, m)
		// The duplicate rule stays on: no capture repeats a data message.
		rules += fmt.Sprintf("- {address: '%s', id: %d}\n", m, len(meters))
		total, longest = total+len(c.records), max(longest, len(c.messages))
	}
	if len(captures) < 19 {
		t.Fatalf("only found %v", names)
	}
	var datagrams []datagram
	for i := range longest {
		for j, c := range captures {
			if i < len(c.messages) {
				datagrams = append(datagrams, datagram{meters[j], c.messages[i]})
			}
		}
	}

	c := newCollector(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector+rules, c)
	began := now()
	n.feed(datagrams)
	ended := now()
	s := n.awaitDrained(total)
	readings := c.awaitCount(total)

	got := byMeter(readings)
	equal(t, "meters", len(got), len(captures))
	for i, c := range captures {
		equalLists(t, names[i], got[uint32(i+1)], c.texts())
	}
	expectTimes(t, readings, began, ended)
	n.expectDropped(nil)
	equal(t, "held", s.Held, 0)

	packets, _ := c.received()
	oversize := 0
	for _, p := range packets {
		if len(p.data) > 102 {
			if oversize++; len(p.records) > 1 {
				t.Errorf("a packet of %d bytes has %d records", len(p.data), len(p.records))
			}
		}
	}
	equal(t, "oversize", s.Upstreams[0].Oversize, oversize)
	t.Logf("%d captures: %d datagrams in, %d readings, %d packets out (%d oversize), sequence %+v",
		len(captures), len(datagrams), total, len(packets), oversize, s.Sequence)
}

func expectTimes(t *testing.T, readings []record, earliest, latest uint32) {
	t.Helper()
	for _, r := range readings {
		if r.time() < earliest || r.time() > latest {
			t.Errorf("%s has time %d, want %d to %d", r, r.time(), earliest, latest)
			return
		}
	}
}

func TestAggregatorThatForwardsTemplatesYieldsItsSoundRecords(t *testing.T) {
	t.Parallel()
	stream, c, m := loadCapture(t, "uclouvain-aggr-faults"), newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector+"meters: [{address: '%s', id: 1}]", c, m)
	// A child's template in place of data looks like any repeated template.
	m.send(n, stream.messages...)
	n.expectDropped(nil)

	// The same firmware also splices templates into its data. Two of them leave a
	// length that records would fill.
	data, template := stream.messages[1], stream.messages[0][3:]
	for _, copies := range []int{1, 2} {
		spliced := slices.Concat(data[:11], slices.Repeat(template, copies), data[11:])
		spliced[1] = byte(len(spliced))
		m.send(n, spliced)
	}
	n.expectDropped(reasons{"bad_record": 2})
	n.awaitDrained(len(stream.records))
	equalLists(t, "readings", byMeter(c.awaitCount(len(stream.records)))[1], stream.texts())
}

func TestCutTemplatesAreCountedAndTheConfigCanStandIn(t *testing.T) {
	t.Parallel()
	stream, c, m := loadCapture(t, "contiki-aggr-badtemplate"), newCollector(t), newMeter(t)
	const config = onLoopback + quickBuffer + "upstreams: [{url: '%s', " + plainAndQuick + "}, {url: 'file://" + jsonFile + "'}]\n"
	n := startNode(t, config, c)
	s := m.send(n, stream.messages...)
	equal(t, "held", s.Held, len(stream.records))
	n.expectDropped(reasons{"bad_length": len(stream.messages) - len(stream.records)})
	n.stop()
	equal(t, "JSON without a template", n.read(jsonFile), "")

	var fields []string
	for _, v := range stream.records[0] {
		fields = append(fields, fmt.Sprintf("{element: %s, length: %d}", v.key(), v.length))
	}
	n.configure(config+"meters: [{address: '%s', templates: [{id: 256, fields: [%s]}]}]", c, m, strings.Join(fields, ", "))
	n.start()
	n.awaitDrained(len(stream.records))
	lines := n.lines(jsonFile, len(stream.records))
	equal(t, "lines", len(lines), len(stream.records))
	for i, r := range stream.records {
		expectMeanings(t, lines[i], r, telosBMeanings)
	}
	// The firmware cut the template because no set can hold it. Nor can ours.
	n.expectDropped(reasons{"too_large": len(stream.records)})
}

func TestSimulatedMetersOfEveryDialectArrive(t *testing.T) {
	t.Parallel()
	const meters, count = 8, 25
	c := newCollector(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector, c)
	out := cli(t, nil, "simulate", "--to", n.urls[0], "--dialect", "mixed", "--interval", "1ms",
		"--meters", fmt.Sprint(meters), "--count", fmt.Sprint(count))
	equal(t, "exit code: "+out.stderr, out.code, 0)
	n.awaitDrained(meters * count)
	got := map[uint32][]record{}
	for _, r := range c.awaitCount(meters * count) {
		got[r.meter()] = append(got[r.meter()], r)
	}
	equal(t, "meters", len(got), meters)
	for _, readings := range got {
		equalLists(t, "reading numbers", numbers(readings), span(1, count+1))
	}
	equal(t, "sequence", n.status().Sequence, loss{})
}
