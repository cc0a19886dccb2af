package daemon

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

var soakDays = flag.Int("soak.days", 30, "how many days the soak simulates: 30, 40, 50 and so on")

const (
	soakChild = `
buffer: {path: buffer.db, max_size: 256KiB, trust_ram: true}
`
	soakParent = soakChild + `
limits: {meters: 200}
elements: [{name: serial, pen: 32473, id: 100, type: unsigned32}]
aggregate: [{fields: [serial], window: 6h, functions: [max], by: meter}]
upstreams:
  - {name: raw, url: stdout, readings: raw}
  - {name: summaries, url: 'file://summaries.jsonl', readings: summaries}
`
	// Meters report once a round, which bounds the commits that a soak waits for.
	soakRound = 2 * time.Hour
)

// soakSink takes the raw readings, each of which has a serial number of its own.
type soakSink struct {
	t        *testing.T
	down     atomic.Bool
	hangUp   chan struct{}
	seen     []bool
	received atomic.Uint64
}

func (s *soakSink) Write(lines []byte) (int, error) {
	if s.down.Load() {
		// Failing by a time-out spares the test thousands of retries.
		select {
		case <-time.After(soakRound / 2):
		case <-s.hangUp:
		}
		return 0, errors.New("outage")
	}
	for line := range bytes.Lines(lines) {
		_, rest, _ := bytes.Cut(line, []byte(`"serial":`))
		serial, err := strconv.Atoi(string(bytes.TrimRight(rest, "}\n")))
		if err != nil || s.seen[serial] {
			s.t.Errorf("a wrong or repeated line: %s", line)
			continue
		}
		s.seen[serial] = true
		s.received.Add(1)
	}
	return len(lines), nil
}

// soakMeters makes the traffic, and counts its readings.
type soakMeters struct{ sent uint64 }

func soakSender(kind byte, number int) soakSession {
	return soakSession{addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, kind, byte(number >> 8), byte(number)}), 4739)}
}

// define sends a template. Layouts differ in the length of the serial number.
func (*soakMeters) define(n *soakNode, from soakSession, length int) {
	fields := []reading.Field{{Key: reading.Key{Enterprise: 32473, ID: 100}, Length: uint16(length)}}
	message, err := tinyipfix.AppendTemplates(nil, tinyipfix.Standard, tinyipfix.Header{}, tinyipfix.Template{ID: 128, Fields: fields})
	n.must(err)
	n.receive(from, message)
}

func (m *soakMeters) data(n *soakNode, length, readings int) []byte {
	var body []byte
	for range readings {
		m.sent++
		body = append(body, binary.BigEndian.AppendUint64(nil, m.sent)[8-length:]...)
	}
	message, err := tinyipfix.AppendData(nil, tinyipfix.Standard, tinyipfix.Header{}, tinyipfix.Set{ID: 128, Body: body})
	n.must(err)
	return message
}

// regulars has so many meters report. Each day one leaves and another joins.
func (m *soakMeters) regulars(n *soakNode, count, day int, firstOfDay bool) {
	for i := day; i < day+count; i++ {
		from, length := soakSender(0, i), 3+i%2
		if firstOfDay && (day == 0 || i == day+count-1) {
			m.define(n, from, length)
		}
		n.receive(from, m.data(n, length, 30))
	}
}

// transients are heard once: some in order, and one for each way to be dropped.
func (m *soakMeters) transients(n *soakNode, round int) {
	for kind := range byte(3) {
		m.define(n, soakSender(1+kind, round), 4)
		message := m.data(n, 4, 1)
		n.receive(soakSender(1+kind, round), message)
		if kind == 0 {
			m.sent++
			n.receive(soakSender(1, round), message)
		}
	}
	n.receive(soakSender(4, round), m.data(n, 4, 1))
	n.receive(soakSender(5, round), m.data(n, 4, 1)[:6])
}

type resourceUse struct {
	Heap, File              buffer.Size
	Goroutines, Descriptors int
}

func measure(nodes ...*soakNode) (f resourceUse) {
	synctest.Wait()
	runtime.GC()
	runtime.GC() // Pools take two.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	descriptors, _ := os.ReadDir("/proc/self/fd") // Other systems count none.
	f = resourceUse{Heap: buffer.Size(stats.HeapAlloc), Goroutines: runtime.NumGoroutine(), Descriptors: len(descriptors)}
	for _, n := range nodes {
		f.File += n.Status().Buffer.Size
	}
	return f
}

func accepted(s status.Status) uint64 { return s.Accepted }

// audit checks that every reading so far is in exactly one count.
func audit(t *testing.T, day int, sent uint64, l *soakLink, sink *soakSink) {
	t.Helper()
	check := func(what string, got, want uint64) {
		t.Helper()
		if got != want {
			t.Errorf("day %d: %s: %d, want %d", day, what, got, want)
		}
	}
	parent, now := l.parent, l.parent.Status()
	dropped := parent.total(func(s status.Status) uint64 {
		return s.Dropped[drop.Duplicate] + s.Dropped[drop.NoTemplate] + s.Dropped[drop.BadLength]
	})
	check("accepted, dropped, held or at the child", parent.total(accepted)+dropped+uint64(now.Held)+l.cursor.Stats().Backlog, sent)
	made := parent.total(func(s status.Status) uint64 { return s.Summaries.Made })
	for i, want := range []uint64{parent.total(accepted), made} {
		gone := parent.total(func(s status.Status) uint64 { return s.Upstreams[i].Delivered + s.Upstreams[i].Evicted })
		check("delivered, evicted or waiting for "+now.Upstreams[i].Name, gone+now.Upstreams[i].Backlog, want)
	}
	check("received", sink.received.Load(), parent.total(func(s status.Status) uint64 { return s.Upstreams[0].Delivered }))
}

// summarised returns how many readings the summaries in the file stand for.
func summarised(n *soakNode) (sum uint64) {
	file, err := os.Open(filepath.Join(n.dir, "summaries.jsonl"))
	n.must(err)
	for lines := bufio.NewScanner(file); lines.Scan(); {
		var summary struct{ Count uint64 }
		n.must(json.Unmarshal(lines.Bytes(), &summary))
		sum += summary.Count
	}
	n.must(file.Close())
	return sum
}

// In every ten days, an upstream is down for five, which is more than the ring
// holds, and the child is cut off for two. Restarts come in the first ten only,
// since they would hide a leak.
func TestThirtyDaysLevelOffAndAccountForEveryReading(t *testing.T) { synctest.Test(t, soak) }

func soak(t *testing.T) {
	const rounds = int(24 * time.Hour / soakRound)
	sink, meters := &soakSink{t: t, hangUp: make(chan struct{}), seen: make([]bool, *soakDays*10000)}, new(soakMeters)
	parent, child := startSoakNode(t, sink, soakParent), startSoakNode(t, nil, soakChild)
	l := &soakLink{child: child, parent: parent, random: rand.New(rand.NewPCG(1, 2))}
	l.start()
	stopParent := func() {
		synctest.Wait()
		close(sink.hangUp)
		parent.stop()
		sink.hangUp = make(chan struct{})
	}
	defer func() {
		l.tasks.Stop()
		child.stop()
		stopParent()
	}()

	var footprints []resourceUse
	for day := 0; day < *soakDays && !t.Failed(); day++ {
		sink.down.Store(day%10 >= 2 && day%10 < 7)
		l.cut.Store(day%10 == 6 || day%10 == 7)
		for round := range rounds {
			meters.regulars(parent, 20, day, round == 0)
			meters.regulars(child, 5, day, round == 0)
			meters.transients(parent, day*rounds+round)
			time.Sleep(time.Second)
			if day < 10 && round == day {
				stopParent()
				parent.start()
			} else if day < 10 && day%2 == 1 && round == 0 {
				l.tasks.Stop()
				child.stop()
				child.start()
				l.start()
			}
			time.Sleep(soakRound - time.Second)
		}
		synctest.Wait()
		audit(t, day, meters.sent, l, sink)
		if day%10 == 9 {
			footprints = append(footprints, measure(parent, child))
		}
	}
	if len(footprints) < 3 {
		t.Fatal("the soak did not last 30 days")
	}

	time.Sleep(24 * time.Hour) // The last windows close.
	synctest.Wait()
	evicted := parent.total(func(s status.Status) uint64 { return s.Upstreams[0].Evicted })
	t.Logf("%d sent, %d accepted, %d received, %d evicted; every ten days: %+v", meters.sent, parent.total(accepted), sink.received.Load(), evicted, footprints)
	if evicted == 0 || sink.received.Load()+evicted != parent.total(accepted) || l.cursor.Stats().Backlog > 0 {
		t.Error("the ring never wrapped, or a backlog has stayed")
	}
	if got := summarised(parent); got != parent.total(accepted) {
		t.Errorf("the summaries stand for %d readings", got)
	}
	settled, last := footprints[1], footprints[len(footprints)-1]
	if last.Heap > settled.Heap+128*buffer.KiB || last.File > 512*buffer.KiB || last.File > settled.File+32*buffer.KiB ||
		last.Goroutines > settled.Goroutines || last.Descriptors > settled.Descriptors {
		t.Errorf("resource use grew from %+v to %+v", settled, last)
	}
}
