//go:build linux

package integration

import (
	"slices"
	"testing"
	"time"
)

func TestFullPacketsLeaveAtOnceAndTheRestWaitsForMaxDelay(t *testing.T) {
	t.Parallel()
	// A packet of 102 bytes holds 8 readings of 12.
	patient, prompt, m := newCollector(t), newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+`
upstreams: [{url: '%s', delivery: plain, max_delay: 1h}, {url: '%s', delivery: plain, max_delay: 1s}]`, patient, prompt)
	sent := time.Now()
	m.sendNumbered(n, 19)
	prompt.awaitCount(19)
	packets, _ := prompt.received()
	last := packets[len(packets)-1]
	equalLists(t, "the part-filled packet", numbers(last.records), span(16, 19))
	t.Logf("with max_delay 1s it left after %v", last.at.Sub(sent))
	if last.at.Sub(sent) < time.Second {
		t.Error("it did not wait for more readings")
	}

	equal(t, "readings in full packets", len(patient.awaitCount(16)), 16)
	m.sendNumbered(n, 5)
	equalLists(t, "readings", numbers(patient.awaitCount(24)), span(0, 24))
	packets, _ = patient.received()
	equal(t, "packets, with the template's", len(packets), 4)
}

func TestEachUpstreamKeepsItsOwnRate(t *testing.T) {
	t.Parallel()
	const readings, defaultRate = 600, 4096
	slow, fast, m := newCollector(t), newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+`
upstreams:
- {url: '%s', delivery: plain}
- {url: '%s', delivery: plain, rate: unlimited}
- {url: '%s', delivery: plain, rate: 100B/s}`, slow, fast, newCollector(t))
	began := time.Now()
	m.sendNumbered(n, readings)
	// The third upstream needs more than the test's patience, and delays no other.
	equalLists(t, "fast", numbers(fast.awaitCount(readings)), span(0, readings))
	equalLists(t, "slow", numbers(slow.awaitCount(readings)), span(0, readings))

	packets, _ := slow.received()
	bytes := 0
	for _, p := range packets {
		const burst = 400
		if bytes += len(p.data); float64(bytes) > burst+defaultRate*p.at.Sub(began).Seconds() {
			t.Fatalf("%d bytes after %v", bytes, p.at.Sub(began))
		}
	}
	s := n.await("the packets to be counted", func(s status) bool { return s.Upstreams[0].Packets >= len(packets) })
	equal(t, "bytes in the status", s.Upstreams[0].Bytes, bytes)
	t.Logf("%d bytes at %.0f B/s", bytes, float64(bytes)/packets[len(packets)-1].at.Sub(packets[0].at).Seconds())
}

func TestReadingsFlowAfterPacketSizeIsLoweredBelowAStoredRecord(t *testing.T) {
	t.Parallel()
	const config = onLoopback + quickBuffer + "upstreams: [{url: '%s', packet_size: %d, " + plainAndQuick + "}]"
	c, m := closedCollector(t), newMeter(t)
	n := startNode(t, config, c, 400)
	m.sendNumbered(n, 10)
	m.send(n, bulkyTemplate, m.bulky(2)[0])
	m.sendNumbered(n, 10)
	n.stop()

	n.configure(config, c, 60)
	c.open()
	n.start()
	m.sendNumbered(n, 10)
	u := n.awaitDrained(10).Upstreams[0]
	equalLists(t, "readings", numbers(c.awaitCount(32)), span(0, 32))
	equal(t, "oversize", u.Oversize, 2)
	packets, _ := c.received()
	for _, p := range packets {
		if len(p.data) > 60 && (len(p.records) != 1 || len(p.data) < bulkySize) {
			t.Errorf("a packet of %d bytes has %d records", len(p.data), len(p.records))
		}
	}
	n.awaitLog("packet_size")
}

func TestRecordThatNoSetCanHoldIsCountedAndPassedOver(t *testing.T) {
	t.Parallel()
	c, m := newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector, c)
	m.sendNumbered(n, 5)
	// It fits a set until the meter and the time are added.
	m.send(n, templateMessage(129, field{exampleEnterprise, 200, 250}), dataMessage(129, 5, make([]byte, 250)))
	m.sendNumbered(n, 5)
	u := n.awaitDrained(11).Upstreams[0]
	equalLists(t, "readings", numbers(c.awaitCount(10)), span(0, 10))
	equal(t, "delivered", u.Delivered, 10)
	equal(t, "too large", u.TooLarge, 1)
	n.expectDropped(reasons{"too_large": 1})
}

func TestOwnSensorSharesPacketsWithMeters(t *testing.T) {
	t.Parallel()
	c, m := newCollector(t), newMeter(t)
	n := newNode(t, onLoopback+quickBuffer+temperature+`
node: {announce: off}
upstreams: [{url: '%s', delivery: plain, max_delay: 1h}, {url: 'file://`+jsonFile+`'}]
sensors: [{element: temperature, file: temp, scale: 0.001, every: 50ms}]
meters: [{address: '%s', id: 7}]`, c, m)
	n.write("temp", "-5250\n")
	began := now()
	n.start()
	m.sendNumbered(n, 1)
	// Only the sensor's readings can fill the packet that the meter's waits in.
	readings := c.await("the meter's reading", func(readings []record) bool { return len(byMeter(readings)[7]) > 0 })
	expectTimes(t, readings, began, now())
	got := byMeter(readings)
	equal(t, "meters", len(got), 2)
	for id, texts := range got {
		if id != 7 {
			equalLists(t, "the sensor's values", slices.Compact(texts), []string{"32473/100=fdf3"})
		}
	}

	n.write("temp", "broken\n")
	n.await("failures", func(s status) bool { return s.Sensors[0].Failures >= 3 })
	n.write("temp", "21500\n")
	var values []string
	eventually(t, "the new value", func() bool {
		values = nil
		for _, l := range n.lines(jsonFile, 1) {
			if l.Meter != 7 {
				values = append(values, string(l.Values["temperature"]))
			}
		}
		return slices.Contains(values, "21.5")
	})
	equalLists(t, "values, with none made up", slices.Compact(values), []string{"-5.25", "21.5"})
	equal(t, "warnings", len(n.logged("the sensor fails")), 1)
	s := n.awaitAccepted(1)
	if s.Own == 0 {
		t.Error("the status counts no own readings")
	}
}
