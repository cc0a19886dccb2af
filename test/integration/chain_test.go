//go:build linux

package integration

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"
)

// chain is four nodes in a row. Hop i leads from node i to node i+1.
type chain struct {
	t      *testing.T
	nodes  [4]*node
	hops   [3]*relay
	meters [2]*meter

	// accepted is what the first node has committed in this run, and fedAt when.
	accepted int
	fedAt    time.Time
	// times holds, for each reading number, the earliest and latest time it may have.
	times [][2]uint32
	// marks holds how many frames each hop had seen at the last kill of an end.
	marks [3]int
	kills [4]int
}

func newLossyChain(t *testing.T) *chain {
	t.Helper()
	keys := newPSKs(t, "n0", "n1", "n2")
	c := &chain{t: t, meters: [2]*meter{newMeter(t), newMeter(t)}}
	c.nodes[3] = keys.startTop()
	for i := 2; i >= 0; i-- {
		c.hops[i] = newRelay(t, c.nodes[i+1].addr(0), radio{loss: 0.2, seed: uint64(i)})
		inputs := keys.listener()
		if i == 0 {
			inputs = onLoopback + fmt.Sprintf("meters: [{address: '%s', id: 1}, {address: '%s', id: 2}]\n", c.meters[0], c.meters[1])
		}
		c.nodes[i] = startNode(t, "%s", inputs+quickBuffer+keys.uplink(fmt.Sprint("n", i), c.hops[i], briskly))
	}
	return c
}

// feed returns once the first node has committed more readings of each meter.
func (c *chain) feed() {
	const each = 100
	began := now()
	for _, m := range c.meters {
		m.sendNumbered(c.nodes[0], each)
		c.accepted += each
	}
	c.times = append(c.times, slices.Repeat([][2]uint32{{began, now()}}, each)...)
	c.nodes[0].awaitAccepted(c.accepted)
	c.fedAt = time.Now()
}

// carrying reports whether readings have just been on their way over a hop, in a
// session that began after the last kill.
func (c *chain) carrying(hop int) bool {
	fresh := c.hops[hop].seen()[c.marks[hop]:]
	opened := slices.IndexFunc(fresh, func(f frame) bool { return f.handshake })
	if opened < 0 {
		return false
	}
	data := fresh[opened:].where(fullOfReadings)
	recent := 100 * time.Millisecond
	if raceDetector() {
		// The status command that ends each feed then takes longer than a burst of readings.
		recent = 500 * time.Millisecond
	}
	return len(data) >= 10 && time.Since(data[len(data)-1].at) < recent
}

// crash kills nodes at the same moment, and starts them again.
func (c *chain) crash(victims []int) {
	for _, i := range victims {
		c.nodes[i].kill()
		c.kills[i]++
		for hop := max(i-1, 0); hop <= min(i, 2); hop++ {
			c.marks[hop] = len(c.hops[hop].seen())
		}
	}
	for _, i := range victims {
		if c.nodes[i].start(); i == 0 {
			c.accepted = 0
		}
	}
}

// A kill at a random time would nearly always hit a node that waits for a
// handshake. So each strike waits for readings to be on their way, and is followed
// by kills of the same nodes as they recover.
func TestThreeLossyHopsAndFiftyKillsLoseAndRepeatNothing(t *testing.T) {
	t.Parallel()
	const kills, mostPerNode = 50, 14
	c, random := newLossyChain(t), rand.New(rand.NewPCG(1, 1))
	var strikes [3]int
	for left := kills; left > 0; {
		var victims []int
		eventually(t, "readings on a hop", func() bool {
			if time.Since(c.fedAt) > time.Second/2 {
				c.feed()
			}
			for hop := 2; hop >= 0; hop-- {
				ends := slices.DeleteFunc([]int{hop, hop + 1}, func(i int) bool { return c.kills[i] >= mostPerNode })
				if len(ends) > 0 && c.carrying(hop) {
					random.Shuffle(len(ends), func(a, b int) { ends[a], ends[b] = ends[b], ends[a] })
					victims = ends[:1+random.IntN(len(ends))]
					strikes[hop]++
					return true
				}
			}
			return false
		})
		for range 2 {
			victims = victims[:min(len(victims), left)]
			c.crash(victims)
			left -= len(victims)
		}
	}
	c.feed()
	for _, n := range c.nodes {
		n.awaitNoBacklog()
	}

	meters := linesByMeter(c.nodes[3].finalLines(2 * len(c.times)))
	equal(t, "meters", len(meters), 2)
	for id := uint32(1); id <= 2; id++ {
		equalLists(t, fmt.Sprint("meter ", id), lineNumbers(t, meters[id]), span(0, len(c.times)))
		for i, l := range meters[id][:min(len(meters[id]), len(c.times))] {
			if at := uint32(l.Time.Unix()); at < c.times[i][0] || at > c.times[i][1] {
				t.Fatalf("reading %d of meter %d has time %d, want it within %d", i, id, at, c.times[i])
			}
		}
	}
	t.Logf("%d readings; kills by node %v; strikes at readings on their way, by hop %v", 2*len(c.times), c.kills, strikes)
	for i, hop := range c.hops {
		all := hop.seen()
		t.Logf("hop %d lost %d of %d datagrams", i, len(all.where(func(f frame) bool { return f.lost })), len(all))
	}
}

func TestMoreLayoutsThanTemplateIDsKeepTheirElementsAndMetersOverTwoHops(t *testing.T) {
	t.Parallel()
	// Every meter uses the same IDs, each for an element of its own.
	const meterCount, rounds = 150, 2
	for delivery, layoutsEach := range map[string]int{"acknowledged": 8, "plain": 2} {
		t.Run(delivery, func(t *testing.T) {
			t.Parallel()
			const fromChild = "meters: [{address: 127.0.0.1, concentrator: true}]\n"
			const upstream = "upstreams: [{url: '%s', delivery: %s, " + briskly + "}]\n"
			element := func(meter, layout int) field { return field{exampleEnterprise, 100 + meter*layoutsEach + layout, 4} }
			rules, total := "meters:\n", meterCount*layoutsEach*rounds
			var datagrams []datagram
			meters := make([]*meter, meterCount)
			for i := range meters {
				meters[i] = newMeter(t)
				rules += fmt.Sprintf("- {address: '%s', id: %d}\n", meters[i], i+1)
				for layout := range layoutsEach {
					datagrams = append(datagrams, datagram{meters[i], templateMessage(byte(128+layout), element(i, layout))})
				}
			}
			for n := range rounds * layoutsEach {
				for i, m := range meters {
					datagrams = append(datagrams, datagram{m, dataMessage(byte(128+n%layoutsEach), n, be16(i, n))})
				}
			}
			top := startNode(t, onLoopback+quickBuffer+toJSONFile+fromChild)
			middle := startNode(t, onLoopback+quickBuffer+upstream+fromChild, top.urls[0], delivery)
			first := startNode(t, onLoopback+quickBuffer+upstream+rules, middle.urls[0], delivery)
			first.feed(datagrams)
			first.awaitDrained(total)
			middle.awaitDrained(total)
			arrived := linesByMeter(top.finalLines(total))
			for i := range meters {
				var got, want []string
				for _, l := range arrived[uint32(i+1)] {
					got = append(got, fmt.Sprintf("%s", l.Values))
				}
				for n := range rounds * layoutsEach {
					want = append(want, fmt.Sprintf("map[%s:%d]", element(i, n%layoutsEach).key(), i<<16|n))
				}
				if equalLists(t, fmt.Sprint("meter ", i+1), got, want); t.Failed() {
					return
				}
			}
			t.Logf("%d layouts, %d readings", meterCount*layoutsEach, total)
		})
	}
}

func TestForwardingLoopIsBrokenAndNamed(t *testing.T) {
	t.Parallel()
	const readings = 100
	keys := newPSKs(t, "n0", "n1", "n2")
	var ring []*node
	var links []*relay
	for i := range 3 {
		link := newRelay(t, netip.AddrPort{}, radio{})
		link.setCut(true)
		links, ring = append(links, link), append(ring, startNode(t, "listen: [{url: 'udp://127.0.0.1:0'}, {url: 'dtls://127.0.0.1:0', %s}]\n%s",
			keys.psk("children"), quickBuffer+keys.uplink(fmt.Sprint("n", i), link, briskly)))
	}
	newMeter(t).sendNumbered(ring[0], readings)
	for i, link := range links {
		link.setParent(ring[(i+1)%len(ring)].addr(1))
		link.setCut(false)
	}
	var holder *node
	var accepted []int
	eventually(t, "the readings to come to rest where the loop is broken", func() bool {
		before, waiting := accepted, 0
		holder, accepted = nil, nil
		for _, n := range ring {
			s := n.status()
			accepted, waiting = append(accepted, s.Accepted), waiting+s.Upstreams[0].Backlog
			if s.Upstreams[0].Backlog == readings && len(n.logged("forwarding loop")) > 0 {
				holder = n
			}
		}
		return holder != nil && waiting == readings && slices.Equal(before, accepted)
	})
	expectText(t, "the error", holder.awaitState(0, "down").Error, "forwarding loop", "remove one upstream")
	if t.Logf("of %d readings the nodes accepted %v", readings, accepted); slices.Max(accepted) > 3*readings {
		t.Error("the readings went round and round")
	}

	// What left before the loop was found may be on its way to the next node.
	for _, n := range ring {
		n.stop()
	}
	var kept []int
	for _, n := range ring {
		n.configure(onLoopback + quickBuffer + toJSONFile)
		n.start()
		kept = append(kept, lineNumbers(t, n.finalLines(0))...)
	}
	equalLists(t, "readings that the nodes kept", distinct(kept), span(0, readings))
}
