//go:build linux

package integration

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

// drainOver returns the frames that it takes to deliver a backlog.
func drainOver(t *testing.T, scheme, more string, how radio) frames {
	t.Helper()
	const readings = 10_000
	listener, credentials := onLoopback, ""
	if scheme == "dtls" {
		keys := newPSKs(t, "child")
		listener, credentials = keys.listener(), ", "+keys.psk("child")
	}
	top := startNode(t, "%s", listener+quickBuffer+toJSONFile)
	link, m := newRelay(t, top.addr(0), how), newMeter(t)
	link.setCut(true)
	child := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: '%s://%s', delivery: acknowledged, %s}]", scheme, link, briskly+credentials+more)
	m.sendNumbered(child, readings)
	// This one is larger than a packet.
	m.send(child, templateMessage(129, numberField, field{exampleEnterprise, 200, 200}),
		dataMessage(129, readings, append(be16(0, readings), make([]byte, 200)...)))
	child.awaitAccepted(readings + 1)
	link.setCut(false)
	child.awaitDrained(readings + 1)
	top.expectNumbered(readings + 1)
	all := link.seen()
	for _, f := range all {
		if f.size > radioPacket && !f.handshake {
			t.Fatalf("a datagram is larger than packet_size: %+v", f)
		}
	}
	return all
}

func TestAcknowledgedLinkKeepsToPacketSizeAndWastesLittle(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ scheme, more string }{
		"UDP": {"udp", ""}, "DTLS": {"dtls", ""}, "DTLS with connection ID": {"dtls", ", connection_id: true"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			clean, lossy := drainOver(t, c.scheme, c.more, radio{}), drainOver(t, c.scheme, c.more, radio{loss: 0.2, seed: 1})
			// The handshake, templates and part-filled packets count as control too.
			control := 1 - float64(clean.where(fullOfReadings).bytes())/float64(clean.bytes())
			cost := float64(lossy.where(upward).bytes()) / float64(clean.where(upward).bytes())
			t.Logf("clean: %d bytes, %.1f%% of them control; at 20%% loss the child sends %.2f times as much", clean.bytes(), 100*control, cost)
			if control > 0.05 || cost > 1.5 {
				t.Error("want at most 5% and 1.5 times")
			}
		})
	}
}

// The backlog is twice the link's window, and outlasts the commits that the parent
// has saved up. A child that waited for commits would then stall for 10 s at a time.
func TestDrainingWithDefaultsOverALongRoundTripIsLimitedByRate(t *testing.T) {
	t.Parallel()
	const defaultBuffer, defaultRate, packets, perPacket = "buffer: {path: buffer.db}\n", 4096, 512, 5
	keys := newPSKs(t, "child")
	top := startNode(t, "%s", keys.listener()+defaultBuffer+toJSONFile)
	link := newRelay(t, top.addr(0), radio{delay: 100 * time.Millisecond})
	child := startNode(t, "%s", onLoopback+defaultBuffer+keys.uplink("child", link, ""))
	newMeter(t).sendNumbered(child, 2*packets*perPacket)
	var data frames
	eventually(t, "the packets", func() bool { data = link.seen().where(fullOfReadings); return len(data) >= packets })
	top.awaitMesh("the readings", func(s meshStatus) bool { return s.Children[0].Readings >= packets*perPacket })
	var pause time.Duration
	for i := 1; i < len(data); i++ {
		pause = max(pause, data[i].at.Sub(data[i-1].at))
	}
	share := data.speed() / defaultRate
	t.Logf("%d packets at %.0f%% of the rate; longest pause %s; %d commits at the parent", len(data), 100*share, pause, top.status().Buffer.Commits)
	if share < 0.65 || share > 1.15 {
		t.Error("that is not the rate")
	}
}

func TestTenChildrenWithADaysBacklogEachKeepTheirRate(t *testing.T) {
	t.Parallel()
	const readings, rate = 24 * 60, 8 << 10
	var names []string
	for i := range 10 {
		names = append(names, fmt.Sprint("child-", i))
	}
	keys := newPSKs(t, names...)
	top := keys.startTop()
	var links []*relay
	var children []*node
	for _, name := range names {
		link := newRelay(t, top.addr(0), radio{})
		link.setCut(true)
		child := keys.startGateway(name, link, fmt.Sprintf("max_delay: 50ms, rate: %dB/s", rate))
		newMeter(t).sendNumbered(child, readings)
		links, children = append(links, link), append(children, child)
	}
	for _, link := range links {
		link.setCut(false)
	}
	top.lines(jsonFile, len(names)*readings)
	var shares []float64
	for i, child := range children {
		child.awaitDrained(readings)
		shares = append(shares, links[i].seen().where(fullOfReadings).speed()/rate)
	}
	least, most := slices.Min(shares), slices.Max(shares)
	if t.Logf("the children drained at %.0f%% to %.0f%% of their rate", 100*least, 100*most); least < 0.33 || most > 1.33 {
		t.Error("that is not their rate")
	}
	meters := linesByMeter(top.finalLines(len(names) * readings))
	equal(t, "meters", len(meters), len(names))
	for id, lines := range meters {
		equalLists(t, fmt.Sprint("meter ", id), lineNumbers(t, lines), span(0, readings))
	}
	var shown []string
	for _, c := range top.meshStatus().Children {
		if shown = append(shown, c.Name); c.Identity != c.Name || c.Readings < readings || c.Address == "" || c.Cloned {
			t.Errorf("the parent shows %+v", c)
		}
	}
	equalLists(t, "children", shown, names)
	expectText(t, "the parent's status", top.statusOutput(), names...)
}

func TestStatusShowsHowALargeBacklogDrainsOverASlowLink(t *testing.T) {
	t.Parallel()
	const readings, rate, delay = 20_000, 2 << 10, 50 * time.Millisecond
	keys := newPSKs(t, "child")
	link := newRelay(t, keys.startTop().addr(0), radio{loss: 0.1, delay: delay, seed: 1})
	child := keys.startGateway("child", link, fmt.Sprintf("rate: %dB/s", rate))
	began := now()
	newMeter(t).sendNumbered(child, readings)
	u := child.awaitMesh("a backlog that drains", func(s meshStatus) bool {
		u := s.Upstreams[0]
		return u.Resends > 0 && u.Backlog > 0 && u.Backlog < readings-200 && u.BacklogAge >= 2
	}).Upstreams[0]
	fastest := float64(u.Backlog) / 5 * 97 / rate // Five readings fill 97 bytes.
	t.Logf("%+v; without loss it would drain in %.0f s", u, fastest)
	if u.BacklogAge > float64(now()-began) {
		t.Error("the backlog is older than the test")
	}
	if u.DrainTime < 0.8*fastest || u.DrainTime > 5*fastest {
		t.Error("the time to drain is far off")
	}
	if u.RoundTrip < 2*delay.Seconds() || u.RoundTrip > 2 {
		t.Error("the round trip is far off")
	}
	expectText(t, "the status", child.statusOutput(), "OLDEST", "DRAINS IN", "RESENDS", "ROUND TRIP")
}
