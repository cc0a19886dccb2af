//go:build linux

package integration

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// smallest is the least max_size, which keeps these tests short.
const smallest = 256 << 10

// A bulky reading is a numbered one with 236 more bytes, to fill a buffer soon.
const bulkySize = 240

var bulkyTemplate = templateMessage(129, numberField, field{exampleEnterprise, 200, bulkySize - 4})

func (m *meter) bulky(readings int) (messages [][]byte) {
	for numbers := range slices.Chunk(span(m.next, m.next+readings), 4) {
		var sets []byte
		for _, number := range numbers {
			sets = append(sets, set(129, bytes.Repeat(binary.BigEndian.AppendUint32(nil, uint32(number)), bulkySize/4))...)
		}
		messages = append(messages, message(129, numbers[0], sets))
	}
	m.next += readings
	return messages
}

// sendBulky sends as much as the smallest buffer lets wait for a commit, and
// returns after that commit.
func (m *meter) sendBulky(n *node) {
	m.t.Helper()
	for _, message := range m.bulky(112) {
		m.write(n, message)
	}
	n.awaitAccepted(m.next)
}

// bulkyUpstream takes a name and a collector.
const bulkyUpstream = "{name: %s, url: '%s', delivery: plain, packet_size: 1000, max_delay: 0s, settle: 50ms, rate: 4MiB/s}"

func TestBufferStaysWithinItsSizeAndAccountsForEveryReading(t *testing.T) {
	t.Parallel()
	c, m := closedCollector(t), newMeter(t)
	n := startNode(t, onLoopback+"buffer: {path: buffer.db, max_size: 256KiB, commit_interval: 1ms}\nupstreams: ["+bulkyUpstream+"]", "parent", c)
	m.send(n, bulkyTemplate)
	m.sendBulky(n)
	n.awaitState(0, "down")
	c.open()
	n.awaitDrained(m.next)
	early := len(c.awaitCount(m.next))
	c.close()

	var largest int64
	for m.next*bulkySize < 20*smallest {
		m.sendBulky(n)
		largest = max(largest, n.fileSize("buffer.db"))
	}
	if largest > smallest {
		t.Errorf("the file grew to %d bytes", largest)
	}
	u := n.awaitState(0, "down")
	equal(t, "delivered + evicted + backlog", u.Delivered+u.Evicted+u.Backlog, m.next)
	equal(t, "delivered", u.Delivered, early)
	if u.Backlog == 0 || u.Evicted == 0 {
		t.Fatalf("the ring has not wrapped: %+v", u)
	}
	t.Logf("%d bytes of readings; the file reached %d of %d bytes and holds %d of readings; %+v", m.next*bulkySize, largest, smallest, u.Backlog*bulkySize, u)

	n.stop()
	c.open()
	n.start()
	equalLists(t, "readings", numbers(c.awaitNumber(m.next-1)), slices.Concat(span(0, early), span(m.next-u.Backlog, m.next)))
}

func TestDeadUpstreamCostsALiveOneNothing(t *testing.T) {
	t.Parallel()
	for _, overflow := range []string{"oldest", "newest"} {
		t.Run(overflow, func(t *testing.T) {
			t.Parallel()
			live, dead, m := newCollector(t), closedCollector(t), newMeter(t)
			n := startNode(t, onLoopback+"buffer: {path: buffer.db, max_size: 256KiB, commit_interval: 1ms, overflow: %s}\n"+
				"upstreams: ["+bulkyUpstream+", "+bulkyUpstream+"]", overflow, "live", live, "dead", dead)
			m.send(n, bulkyTemplate)
			// Each batch arrives before the next is sent, however full the ring is. It
			// must also settle: at full speed this ring would wrap within that time.
			var s status
			for m.next*bulkySize < 3*smallest {
				m.sendBulky(n)
				live.awaitNumber(m.next - 1)
				s = n.await("the live upstream", func(s status) bool { return s.Upstreams[0].Backlog == 0 })
			}
			equalLists(t, "live", numbers(live.awaitCount(m.next)), span(0, m.next))
			n.awaitState(1, "down")
			equal(t, "live delivered", s.Upstreams[0].Delivered, m.next)
			equal(t, "live evicted", s.Upstreams[0].Evicted, 0)
			kept := s.Upstreams[1].Backlog
			equal(t, "dead evicted", s.Upstreams[1].Evicted, m.next-kept)
			t.Logf("of %d readings the dead upstream keeps %d", m.next, kept)
			if kept*bulkySize < smallest/4 {
				t.Fatal("too few")
			}

			n.stop()
			dead.open()
			n.start()
			n.awaitDrained(0)
			got := numbers(dead.awaitCount(kept))
			if overflow == "oldest" {
				equalLists(t, "dead", got, span(m.next-kept, m.next))
			} else {
				// The rest is room that the live upstream's readings passed through.
				equalLists(t, "dead", got[:kept/2], span(0, kept/2))
				equalLists(t, "dead, in order", got, distinct(got))
				equal(t, "dead count", len(got), kept)
			}
		})
	}
}

func TestFileLevelsOffWhileTheUpstreamKeepsUp(t *testing.T) {
	t.Parallel()
	const million, step = 1_000_000, 25_000
	c, m := newCollector(t), newMeter(t)
	// Without meter and time a packet holds 250 readings, which keeps this short.
	n := startNode(t, onLoopback+quickBuffer+`
upstreams: [{url: '%s', delivery: plain, packet_size: 1020, max_delay: 0s, settle: 10ms, rate: 8MiB/s}]
meters: [{meter_id_length: 0, add_time: false}]`, c)
	var sizes []int64
	for m.next < million {
		m.sendNumbered(n, step)
		n.awaitDrained(m.next)
		equalLists(t, "readings", numbers(c.awaitCount(step)), span(m.next-step, m.next))
		c.forget()
		sizes = append(sizes, n.fileSize("buffer.db"))
	}
	quarter, last := sizes[len(sizes)/4-1], sizes[len(sizes)-1]
	t.Logf("the file has %d bytes after %d readings, and %d after %d", quarter, million/4, last, million)
	// Keeping even the values alone would take 4 bytes for each reading.
	if last > million || last > 2*quarter {
		t.Errorf("the file keeps growing: %v", sizes)
	}
	n.expectDropped(nil)
}

func TestFullBufferStartsLikeAnEmptyOne(t *testing.T) {
	t.Parallel()
	const sizeKiB = 8 << 10
	c, m := closedCollector(t), newMeter(t)
	n := startNode(t, onLoopback+"buffer: {path: buffer.db, max_size: 8MiB, commit_interval: 1ms}\n"+toCollector, c)
	restart := func() (time.Duration, int) {
		n.stop()
		began := time.Now()
		n.start()
		return time.Since(began), n.memoryKiB()
	}
	emptyTime, emptyMemory := restart()
	for evicted := 0; evicted == 0; {
		m.sendNumbered(n, 60_000)
		evicted = n.awaitAccepted(m.next).Upstreams[0].Evicted
	}
	fullTime, fullMemory := restart()
	touched := n.mappedKiB("buffer.db")
	t.Logf("empty: ready in %v with %d KiB; with a backlog of %d: ready in %v with %d KiB, and %d KiB of the file mapped in",
		emptyTime, emptyMemory, n.status().Upstreams[0].Backlog, fullTime, fullMemory, touched)
	if fullMemory > emptyMemory+memoryAllowance(sizeKiB/4) {
		t.Error("memory grows with the backlog")
	}
	// Start-up time would grow by reading the backlog, which this sees without a clock.
	if touched > sizeKiB/2 {
		t.Error("start-up reads the backlog")
	}
}

// mappedKiB returns how much of a file the node has read through its mapping.
func (n *node) mappedKiB(name string) (size int) {
	n.t.Helper()
	_, mapping, _ := strings.Cut(n.proc("smaps"), "/"+name+"\n")
	_, rest, _ := strings.Cut(mapping, "\nRss:")
	_, err := fmt.Sscan(rest, &size)
	must(n.t, err)
	return size
}
