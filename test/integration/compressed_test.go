//go:build linux

package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

func TestVermontBesideEveryCaptureWithE1(t *testing.T) {
	t.Parallel()
	names := []string{"vermont-compressed", "contiki-sky-e1", "contiki-sky-e1e2", "esp32-e1", "esp32-e1e2"}
	rules, total := "meters:\n", 0
	var datagrams []datagram
	var captures []capture
	for i, name := range names {
		c, m := loadCapture(t, name), newMeter(t)
		if i == 0 { // Its data has to wait.
			c.messages = append(c.messages[1:], c.messages[0])
		}
		rules += fmt.Sprintf("- {address: '%s', id: %d}\n", m, i+1)
		captures, datagrams, total = append(captures, c), append(datagrams, m.datagrams(c.messages)...), total+len(c.records)
	}
	c := newCollector(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector+rules, c)
	n.feed(datagrams)
	equal(t, "sequence", n.awaitDrained(total).Sequence, loss{})
	got := byMeter(c.awaitCount(total))
	for i, name := range names {
		equalLists(t, name, got[uint32(i+1)], captures[i].texts())
	}
	n.expectDropped(nil)

	out := cli(t, nil, "decode", testenv.Shared(t, "captures", names[0], "messages.hex"))
	if out.code != 0 || !strings.Contains(out.stdout, "dialect vermont") || !strings.Contains(out.stdout, "63 records, 0 not decoded") {
		t.Errorf("decode: %+v", out)
	}
}

func TestEveryCompressedHeaderFormFromNodeToNode(t *testing.T) {
	t.Parallel()
	const forms, count = 16, 60
	c, m := newCollector(t), newMeter(t)
	parent := startNode(t, onLoopback+quickBuffer+toCollector+"meters: [{address: 127.0.0.1, concentrator: true}]", c)
	upstreams, sizes := "upstreams:\n", []int{0, 1, 2, 4}
	for form := range forms {
		upstreams += fmt.Sprintf("- {name: form%d, url: '%s', format: compressed-ipfix, export_time: %d, sequence_number: %d, "+
			"packet_size: 1000, template_every: 2, %s}\n", form, parent.urls[0], sizes[form>>2], sizes[form&3], plainAndQuick)
	}
	child := startNode(t, onLoopback+quickBuffer+upstreams+"meters: [{address: '%s', id: 7}]", m)

	// The meter's export time is an hour old, so no later clock can stand in for it.
	exported := int(now() - 3600)
	header := func(sets []byte) []byte {
		return slices.Concat([]byte{0x8c, byte(6 + len(sets))}, be16(exported>>16, exported), sets)
	}
	var records []byte
	for number := range count {
		records = append(records, be16(0, number)...)
	}
	m.send(child, header(numberTemplate[4:]), header(set(128, records)),
		// TinyIPFIX can carry this record on, but no form of Compressed IPFIX can.
		templateMessage(129, field{exampleEnterprise, 104, 244}), dataMessage(129, 0, make([]byte, 244)))
	for _, u := range child.awaitDrained(count + 1).Upstreams {
		equal(t, u.Name+": too large", u.TooLarge, 1)
	}

	equal(t, "sequence", parent.awaitDrained(forms*count).Sequence, loss{})
	readings := c.awaitCount(forms * count)
	for _, r := range readings {
		if r.meter() != 7 || int(r.time()) != exported {
			t.Fatalf("got %s, want meter 7 at %x", r, exported)
		}
	}
	equalLists(t, "numbers", slices.Sorted(slices.Values(numbers(readings))), slices.Sorted(slices.Values(slices.Repeat(span(0, count), forms))))
	parent.expectDropped(nil)
}

func TestAmbiguousTemplateAsksForTheDialect(t *testing.T) {
	t.Parallel()
	c, m := newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector, c)
	template := unhex(t, "800e 020c 8001 80010002 00080004")
	equal(t, "held", m.send(n, template, unhex(t, "8008 8006 c0000201")).Held, 1)
	n.expectDropped(reasons{"bad_template": 1})
	n.awaitLog("'dialect'", "vermont", m.String())
	n.stop()

	n.configure(onLoopback+quickBuffer+toCollector+"meters: [{address: '%s', id: 1, dialect: vermont}]", c, m)
	n.start()
	m.send(n, template)
	equalLists(t, "readings", byMeter(c.awaitCount(1))[1], []string{"0/8=c0000201"})
}

func TestSimulatedCompressedMetersArrive(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer)
	for _, dialect := range []string{"compressed", "vermont"} {
		out := cli(t, nil, "simulate", "--to", n.urls[0], "--dialect", dialect, "--interval", "1ms", "--meters", "1", "--count", "25")
		equal(t, "exit code: "+out.stderr, out.code, 0)
	}
	equal(t, "sequence", n.awaitAccepted(50).Sequence, loss{})
	n.expectDropped(nil)
}

func TestCompressedHeaderKeysAreChecked(t *testing.T) {
	t.Parallel()
	for keys, want := range map[string]string{
		"format: compressed-ipfix, sequence_number: 3": "1, 2 or 4, or 0",
		"format: compressed-ipfix, export_time: true":  "1, 2 or 4, or 0",
		"delivery: plain, export_time: 4":              "only for format compressed-ipfix",
	} {
		n := newNode(t, onLoopback+quickBuffer+"upstreams: [{url: 'udp://127.0.0.1:4739', %s}]", keys)
		if out := cli(t, nil, "check", "--config", n.path("config.yaml")); out.code != 1 || !strings.Contains(out.stderr, want) {
			t.Errorf("%s: %+v", keys, out)
		}
	}
}
