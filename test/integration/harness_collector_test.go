//go:build linux

package integration

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// plainAndQuick is the rest of an upstream's entry for a collector. The rate is
// what a default socket buffer takes while the tests are kept off the processor.
const plainAndQuick = "delivery: plain, max_delay: 100ms, settle: 100ms, rate: 128KiB/s"

// toCollector is a piece of config that takes a collector as its argument.
const toCollector = "upstreams: [{name: collector, url: '%s', " + plainAndQuick + "}]\n"

// collector is a plain UDP receiver. Any message that the strict decoder refuses
// fails the test.
type collector struct {
	t    testing.TB
	ns   *namespace
	addr netip.AddrPort
	conn *net.UDPConn
	done sync.WaitGroup

	mu       sync.Mutex
	lossy    bool
	sessions map[netip.AddrPort]*session
	packets  []packet
	readings []record
	refused  error
}

type packet struct {
	at      time.Time
	from    netip.AddrPort
	data    []byte
	records []record
}

func newCollector(t testing.TB) *collector {
	t.Helper()
	return newCollectorAt(t, nil, unusedPort(t))
}

// closedCollector is one whose port is closed until open is called.
func closedCollector(t testing.TB) *collector {
	t.Helper()
	c := newCollector(t)
	c.close()
	return c
}

func newCollectorAt(t testing.TB, ns *namespace, addr netip.AddrPort) *collector {
	t.Helper()
	c := &collector{t: t, ns: ns, addr: addr, sessions: map[netip.AddrPort]*session{}}
	c.open()
	t.Cleanup(func() {
		c.release()
		if c.refused != nil {
			t.Error(c.refused)
		}
	})
	return c
}

// String returns the collector's URL.
func (c *collector) String() string { return "udp://" + c.addr.String() }

func (c *collector) release() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.done.Wait()
	}
}

// rebind retries because a process that is being started holds a copy of the old
// socket for a moment.
func (c *collector) rebind(bind func() (*net.UDPConn, error)) {
	c.t.Helper()
	c.release()
	var err error
	poll(func() bool { c.conn, err = bind(); return err == nil })
	must(c.t, err)
}

func (c *collector) open() {
	c.t.Helper()
	c.rebind(func() (*net.UDPConn, error) { return c.ns.listenUDP(c.addr) })
	must(c.t, c.conn.SetReadBuffer(4<<20))
	c.done.Go(func() {
		buf := make([]byte, 1<<16)
		for {
			size, from, err := c.conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			c.take(packet{at: time.Now(), from: from, data: bytes.Clone(buf[:size])})
		}
	})
}

// close makes the port answer "unreachable". A socket that is connected to itself
// does that, and keeps other programs from taking the port.
func (c *collector) close() {
	c.t.Helper()
	c.rebind(func() (conn *net.UDPConn, err error) {
		self := net.UDPAddrFromAddrPort(c.addr)
		err = c.ns.do(func() error { conn, err = net.DialUDP("udp", self, self); return err })
		return conn, err
	})
}

// expectLoss lets sessions have gaps from now on.
func (c *collector) expectLoss() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lossy = true
}

func (c *collector) take(p packet) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.sessions[p.from]
	if s == nil {
		s = new(session)
		c.sessions[p.from] = s
	}
	s.lossy = c.lossy
	var err error
	if p.records, err = s.decode(p.data); err != nil && c.refused == nil {
		c.refused = fmt.Errorf("packet %d from %s is not RFC 8272: %w: %x", len(c.packets), p.from, err, p.data)
	}
	c.packets = append(c.packets, p)
	for _, r := range p.records {
		if !r.announcement() {
			c.readings = append(c.readings, r)
		}
	}
}

// received returns all packets and readings so far.
func (c *collector) received() ([]packet, []record) {
	c.t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refused != nil {
		c.t.FailNow() // The clean-up says why.
	}
	return slices.Clip(c.packets), slices.Clip(c.readings)
}

// forget empties the lists of packets and readings.
func (c *collector) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.packets, c.readings = nil, nil
}

// await returns all readings once they meet the condition.
func (c *collector) await(what string, condition func([]record) bool) (readings []record) {
	c.t.Helper()
	if !poll(func() bool { _, readings = c.received(); return condition(readings) }) {
		c.t.Fatalf("waited in vain for %s; the collector has %d readings", what, len(readings))
	}
	return readings
}

// awaitCount returns all readings once there are at least so many.
func (c *collector) awaitCount(count int) []record {
	c.t.Helper()
	return c.await(fmt.Sprint(count, " readings"), func(readings []record) bool { return len(readings) >= count })
}

// awaitNumber returns all readings once the last has the given number.
func (c *collector) awaitNumber(number int) []record {
	c.t.Helper()
	return c.await(fmt.Sprint("reading ", number), func(readings []record) bool {
		return len(readings) > 0 && int(readings[len(readings)-1].uint(numberField)) == number
	})
}

// numbers returns the numbers of readings made by meter.numbered.
func numbers(readings []record) (list []int) {
	for _, r := range readings {
		list = append(list, int(r.uint(numberField)))
	}
	return list
}

// distinct returns the numbers in order, each once.
func distinct(list []int) []int { return slices.Compact(slices.Sorted(slices.Values(list))) }

// byMeter returns the text of each meter's own fields, in order of arrival.
func byMeter(readings []record) map[uint32][]string {
	texts := map[uint32][]string{}
	for _, r := range readings {
		texts[r.meter()] = append(texts[r.meter()], r.own().String())
	}
	return texts
}

var (
	portBase   = rand.Uint32N(20000)
	portsGiven atomic.Uint32
)

// unusedPort returns a loopback address for something that must come back on the
// same port. It is below the range that the kernel hands out for port 0.
func unusedPort(t testing.TB) (addr netip.AddrPort) {
	t.Helper()
	eventually(t, "an unused port", func() bool {
		addr = netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), uint16(10000+(portBase+portsGiven.Add(1))%20000))
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
		return err == nil && conn.Close() == nil
	})
	return addr
}
