package ingest_test

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/daemon"
)

// machine is a computer whose wall clock and uptime a test sets. Both also run.
type machine struct {
	mu           sync.Mutex
	boot         uint32
	booted       time.Time
	wallAtBoot   time.Time
	synchronised bool
}

func (m *machine) Boot() uint32 { return m.boot }

func (m *machine) Read() (time.Time, time.Duration, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	uptime := time.Since(m.booted)
	return m.wallAtBoot.Add(uptime), uptime, m.synchronised
}

// set lets some time pass, and then sets the clock.
func (m *machine) set(after time.Duration, wall time.Time, synchronised bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.booted = m.booted.Add(-after)
	m.wallAtBoot, m.synchronised = wall.Add(-time.Since(m.booted)), synchronised
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// site is a whole node with one meter. Its upstream is down until the folder "out"
// exists.
type site struct {
	t           *testing.T
	dir, config string
	*machine
	node  *daemon.Node
	stop  func()
	meter net.Conn
	// next numbers the readings.
	next uint32
}

func newSite(t *testing.T, more string) *site {
	return &site{t: t, dir: t.TempDir(), config: `
listen: [{url: 'udp://127.0.0.1:0'}]
buffer: {path: buffer.db, commit_interval: 10ms, max_size: 2MiB, trust_ram: true}
upstreams: [{url: 'file://out/lines'}]
elements: [{name: number, pen: 0, id: 1, type: unsigned32}]
` + more}
}

func (s *site) powerOn(boot uint32, wall time.Time, synchronised bool) {
	s.machine = &machine{boot: boot, booted: time.Now()}
	s.set(30*time.Second, wall, synchronised)
	cfg, err := config.Parse(filepath.Join(s.dir, "config.yaml"), []byte(s.config))
	must(s.t, err)
	s.node, err = daemon.Open(cfg, daemon.Env{Log: zerolog.Nop(), Machine: s.machine})
	must(s.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- s.node.Run(ctx) }()
	meter, err := net.Dial("udp", strings.TrimPrefix(s.node.Status().Listeners[0].URL, "udp://"))
	s.meter, s.stop = meter, sync.OnceFunc(func() {
		cancel()
		must(s.t, <-done)
		must(s.t, meter.Close())
	})
	must(s.t, err)
	s.t.Cleanup(s.stop)
}

func (s *site) await(what string, condition func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("waited in vain for %s: %+v", what, s.node.Status())
		}
	}
}

func (s *site) write(lookup, set byte, body []byte) {
	_, err := s.meter.Write(append([]byte{lookup << 2, byte(5 + len(body)), byte(s.next), set, byte(2 + len(body))}, body...))
	must(s.t, err)
}

// send commits numbered readings. Each ends in a field of the given element.
func (s *site) send(count int, element uint16, last []byte) {
	before := s.node.Status().Accepted
	s.write(1, 2, []byte{128, 2, 0, 1, 0, 4, byte(element >> 8), byte(element), 0, byte(len(last))})
	for i := range count {
		s.write(2, 128, append(binary.BigEndian.AppendUint32(nil, s.next), last...))
		s.next++
		if i%100 == 99 || i == count-1 {
			s.await("a commit", func() bool { return s.node.Status().Accepted == before+uint64(i)+1 })
		}
	}
}

const padding, ownTime = 210, 322

type line struct {
	Time   time.Time
	Count  int
	Values struct{ Number uint32 }
}

// deliver brings the upstream up, and returns its lines once nothing else waits.
func (s *site) deliver() (lines []line) {
	must(s.t, os.MkdirAll(filepath.Join(s.dir, "out"), 0o700))
	s.await("delivery", func() bool {
		status := s.node.Status()
		return status.Summaries.Open == 0 && status.Upstreams[0].Backlog == 0 && status.Upstreams[0].Delivered > 0
	})
	text, err := os.ReadFile(filepath.Join(s.dir, "out", "lines"))
	must(s.t, err)
	for raw := range strings.Lines(string(text)) {
		var l line
		must(s.t, json.Unmarshal([]byte(raw), &l))
		lines = append(lines, l)
	}
	return lines
}

func (s *site) expectTime(l line, want time.Time) {
	s.t.Helper()
	// Real time passes too, but far less than by any of the steps.
	if l.Time.Sub(want).Abs() > 2*time.Minute {
		s.t.Fatalf("%+v should be at %v", l, want)
	}
}

var today = time.Date(2027, 3, 1, 12, 0, 0, 0, time.UTC)

func TestStepsOfTheClockLeaveOrderAndEvictionAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	const part = 3000
	s.powerOn(1, today.AddDate(6, 0, 0), false)
	s.send(2*part, padding, make([]byte, 200))
	s.set(0, today, true)
	s.send(part/2, padding, make([]byte, 200))
	s.set(0, today.AddDate(1, 0, 0), true)
	s.send(part/2, padding, make([]byte, 200))
	s.set(0, today, true)
	lines := s.deliver()
	evicted := uint32(s.node.Status().Upstreams[0].Evicted)
	if evicted == 0 || evicted >= 2*part || len(lines) != int(s.next-evicted) {
		t.Fatalf("%d of %d readings are evicted, and %d delivered", evicted, s.next, len(lines))
	}
	for i, l := range lines {
		if l.Values.Number != evicted+uint32(i) {
			t.Fatalf("line %d is %+v, after %d evictions", i, l, evicted)
		}
		if l.Values.Number < 2*part+part/2 {
			s.expectTime(l, today)
		}
	}
}

func TestAClockThatIsSetLaterCorrectsThisBootOnly(t *testing.T) {
	t.Parallel()
	const window = "aggregate: [{fields: [number], window: 1s, wait: 0s}]"
	for name, more := range map[string]string{"readings": "", "summaries": window} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, more)
			s.powerOn(1, time.Unix(30, 0), false)
			s.send(1, padding, []byte{0})
			s.await("closed windows", func() bool { return s.node.Status().Summaries.Open == 0 })
			s.stop()
			s.powerOn(2, time.Unix(30, 0), false)
			s.send(1, padding, []byte{0})
			s.set(10*time.Minute, today, true)
			var lines []line
			s.await("both lines", func() bool { lines = s.deliver(); return len(lines) == 2 })
			s.expectTime(lines[1], today.Add(-10*time.Minute))
			if unknown := s.node.Status().Upstreams[0].UnknownTime; !lines[0].Time.IsZero() || unknown != 1 {
				t.Errorf("got %+v, and %d unknown times", lines, unknown)
			}
		})
	}
}

func TestWindowsCloseAfterAJumpAndTakeLateReadings(t *testing.T) {
	t.Parallel()
	for _, jump := range []time.Duration{9 * time.Hour, -9 * time.Hour} {
		t.Run(jump.String(), func(t *testing.T) {
			t.Parallel()
			s := newSite(t, "aggregate: [{fields: [number], window: 2s, wait: 0s}]")
			yesterday := today.AddDate(0, 0, -1)
			s.powerOn(1, today, true)
			s.send(1, padding, []byte{0})
			s.set(0, today.Add(jump), true)
			s.send(2, padding, []byte{0})
			s.send(4, ownTime, binary.BigEndian.AppendUint32(nil, uint32(yesterday.Unix())))
			s.await("each reading in the hour that it was taken in", func() bool {
				counts := map[time.Time]int{}
				for _, l := range s.deliver() {
					counts[l.Time.Round(time.Hour)] += l.Count
				}
				return counts[today] == 1 && counts[today.Add(jump)] == 2 && counts[yesterday] == 4
			})
		})
	}
}
