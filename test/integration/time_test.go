//go:build linux

package integration

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	secondsPerDay = 24 * 60 * 60
	year2070      = 3155760000
)

func unixBytes(seconds uint32) []byte { return binary.BigEndian.AppendUint32(nil, seconds) }

func (n *node) badTimes() int {
	n.t.Helper()
	var s struct {
		BadTimes int `json:"bad_times"`
	}
	must(n.t, json.Unmarshal([]byte(n.statusOutput("--json")), &s))
	return s.BadTimes
}

func expectTimeWithin(t testing.TB, what string, got time.Time, first, last uint32) {
	t.Helper()
	if got.Unix() < int64(first) || got.Unix() > int64(last) {
		t.Errorf("%s: got %v, want %v to %v", what, got, time.Unix(int64(first), 0).UTC(), time.Unix(int64(last), 0).UTC())
	}
}

func TestAnImpossibleMeterTimeGivesWayToTheArrivalTime(t *testing.T) {
	t.Parallel()
	const fromNTPEpoch = 2208988800
	ntp := func(s uint32) []byte { return binary.BigEndian.AppendUint64(nil, uint64(s+fromNTPEpoch)<<32) }
	text := func(form string) func(uint32) []byte {
		return func(s uint32) []byte { return time.Unix(int64(s), 0).UTC().AppendFormat(nil, form) }
	}
	for name, c := range map[string]struct {
		field  field
		rule   string
		encode func(uint32) []byte
	}{
		"element 322": {field{0, 322, 4}, "", unixBytes},
		"number":      {field{9, 1, 4}, "time_field: seconds", unixBytes},
		"RFC 3339":    {field{9, 2, 20}, "time_field: text", text(time.RFC3339)},
		"spreadsheet": {field{9, 2, 19}, "time_field: text", text(time.DateTime)},
		"NTP":         {field{0, 325, 8}, "time_field: observationTimeNanoseconds", ntp},
		"milliseconds": {field{0, 323, 8}, "time_field: observationTimeMilliseconds", func(s uint32) []byte {
			return binary.BigEndian.AppendUint64(nil, 1000*uint64(s))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, began := newMeter(t), now()
			n := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: 'file://"+jsonFile+"', max_age: 1d}]\n"+
				"elements: [{name: seconds, pen: 9, id: 1, type: unsigned32}, {name: text, pen: 9, id: 2, type: string}]\n"+
				"meters: [{address: '%s', id: 7, %s}]", m, c.rule)
			good, bad := []uint32{began - 3600, began + 3600}, []uint32{0, 4711, 946684800, began + 2*secondsPerDay, year2070}
			messages := [][]byte{templateMessage(128, c.field, numberField)}
			for i, seconds := range slices.Concat(good, bad) {
				messages = append(messages, dataMessage(128, i, append(c.encode(seconds), unixBytes(uint32(i))...)))
			}
			m.send(n, messages...)
			n.awaitDrained(len(good) + len(bad))
			lines := parseLines(t, n.read(jsonFile))
			equalLists(t, "readings", lineNumbers(t, lines), span(0, len(good)+len(bad)))
			for i, l := range lines {
				first, last := began, now()
				if i < len(good) {
					first, last = good[i], good[i]
				}
				expectTimeWithin(t, fmt.Sprint("line ", i), l.Time, first, last)
			}
			equal(t, "bad times", n.badTimes(), len(bad))
		})
	}
}

func TestAReplacedTimeReachesTheNextHop(t *testing.T) {
	t.Parallel()
	c, began := newCollector(t), now()
	n := startNode(t, onLoopback+quickBuffer+toCollector, c)
	// The time is not the record's first field.
	newMeter(t).send(n, templateMessage(128, numberField, timeField),
		dataMessage(128, 0, slices.Concat(unixBytes(0), unixBytes(began-3600), unixBytes(1), unixBytes(4711))))
	readings := c.awaitCount(2)
	equal(t, "the good time", readings[0].time(), began-3600)
	expectTimeWithin(t, "the bad time", time.Unix(int64(readings[1].time()), 0), began, now())
	equal(t, "the meter's own field", readings[1][len(readings[1])-1:].time(), 4711)
}

func TestAnImpossibleExportTimeIsCounted(t *testing.T) {
	t.Parallel()
	m, began := newMeter(t), now()
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+"meters: [{address: '%s', dialect: compressed}]", m)
	compressed := func(exported uint32, set []byte) []byte {
		return slices.Concat([]byte{0x8c, byte(6 + len(set))}, unixBytes(exported), set)
	}
	m.send(n, compressed(0, numberTemplate[4:]), compressed(4711, set(128, unixBytes(0))), compressed(year2070, set(128, unixBytes(1))))
	n.awaitDrained(2)
	for _, l := range n.lines(jsonFile, 2) {
		expectTimeWithin(t, "time", l.Time, began, now())
	}
	equal(t, "bad times", n.badTimes(), 2)
}

func TestAChildsImpossibleTimeGivesWayAndItsUnknownTimeStays(t *testing.T) {
	t.Parallel()
	child, began := newMeter(t), now()
	n := startUnsynchronised(t, onLoopback+quickBuffer+toJSONFile+"meters: [{address: '%s', concentrator: true}]", child)
	messages := [][]byte{templateMessage(128, meterField, timeField, numberField)}
	for i, seconds := range []uint32{0, began + 3*secondsPerDay, 4711, year2070} {
		messages = append(messages, dataMessage(128, i, slices.Concat(unixBytes(7), unixBytes(seconds), unixBytes(uint32(i)))))
	}
	child.send(n, messages...)
	n.awaitDrained(4)
	lines := n.lines(jsonFile, 4)
	equal(t, "the time is unknown", lines[0].Time.IsZero(), true)
	equal(t, "a time ahead of a clock that may be behind", lines[1].Time.Unix(), int64(began+3*secondsPerDay))
	expectTimeWithin(t, "1970", lines[2].Time, began, now())
	expectTimeWithin(t, "2070", lines[3].Time, began, now())
	equal(t, "bad times", n.badTimes(), 2)
}

func TestAnImpossibleTimeFromGPSDGivesWay(t *testing.T) {
	t.Parallel()
	for _, year := range []int{1999, 2070} {
		gpsd, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		must(t, err)
		t.Cleanup(func() { _ = gpsd.Close() })
		must(t, gpsd.SetDeadline(time.Now().Add(patience)))
		began := now()
		n := startNode(t, quickBuffer+toJSONFile+"location: {gpsd: '%s', track: 3}", gpsd.Addr())
		conn, err := gpsd.Accept()
		must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = fmt.Fprintf(conn, `{"class":"VERSION"}`+"\n"+`{"class":"TPV","mode":2,"time":"%d-08-22T00:00:00Z","lat":48,"lon":6}`+"\n", year)
		must(t, err)
		expectTimeWithin(t, "the time of the fix", n.awaitLocations(jsonFile, 1)[0].Values.Time, began, now())
		eventually(t, "the count", func() bool { return n.badTimes() > 0 })
	}
}

// startUnsynchronised starts a node in which adjtimex fails. Its clock is then only
// plausible, whatever keeps this machine's clock right.
func startUnsynchronised(t *testing.T, config string, args ...any) *node {
	t.Helper()
	n := newNode(t, config, args...)
	n.spawn = withoutAdjtimex()
	n.start()
	return n
}

// withoutAdjtimex returns a function that runs jobs on a thread that denies adjtimex to
// the processes that it starts. The thread lasts until the tests exit, because its end
// would kill the nodes that other tests once started from it.
var withoutAdjtimex = sync.OnceValue(func() func(func() error) error {
	jobs, results := make(chan func() error), make(chan error)
	go func() {
		runtime.LockOSThread()
		err := denyAdjtimex()
		for job := range jobs {
			results <- errors.Join(err, job())
		}
	}()
	return func(job func() error) error {
		jobs <- job
		return <-results
	}
})

func denyAdjtimex() error {
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // The number of the call.
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_ADJTIMEX, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	list := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(list)))
	if errno != 0 {
		return errno
	}
	return nil
}

// shiftParentTime returns the address of a relay to a parent, which adds so many
// seconds to the time in the parent's welcome.
func shiftParentTime(t *testing.T, parent netip.AddrPort, seconds int) net.Addr {
	t.Helper()
	const controlLookup, welcome, timeOffset = 14, 0x12, 23
	conn, err := relaySocket()
	must(t, err)
	var reader sync.WaitGroup
	t.Cleanup(func() {
		_ = conn.Close()
		reader.Wait()
	})
	reader.Go(func() {
		var child netip.AddrPort
		buf := make([]byte, 1<<16)
		for {
			size, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			to := child
			if from != parent {
				child, to = from, parent
			} else if size > timeOffset+4 && buf[0]>>2 == controlLookup && buf[2] == welcome {
				binary.BigEndian.PutUint32(buf[timeOffset:], binary.BigEndian.Uint32(buf[timeOffset:])+uint32(seconds))
			}
			_, _ = conn.WriteToUDPAddrPort(buf[:size], to) // The link repeats what is lost.
		}
	})
	return conn.LocalAddr()
}

func TestOfTwoPlausibleClocksAParentThatIsWellAheadWins(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ lead, correction int }{
		"the child was off for three days":  {3 * secondsPerDay, 3 * secondsPerDay},
		"the parent was off for three days": {-3 * secondsPerDay, 0},
		"drift":                             {100, 0},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			parent := startUnsynchronised(t, onLoopback+quickBuffer+toJSONFile)
			child := startUnsynchronised(t, onLoopback+quickBuffer+"upstreams: [{name: parent, url: '%s', delivery: acknowledged}]", closedCollector(t))
			m, began := newMeter(t), now()
			m.sendNumbered(child, 1)
			child.stop()
			child.configure(onLoopback+quickBuffer+"upstreams: [{name: parent, url: 'udp://%s', delivery: acknowledged, max_delay: 50ms}]",
				shiftParentTime(t, parent.addr(0), c.lead))
			child.start()
			m.sendNumbered(child, 1)
			// A welcome that is slow to arrive makes the child's time late.
			const slack = 30
			for _, l := range parent.lines(jsonFile, 2) {
				expectTimeWithin(t, "time", l.Time, began+uint32(c.correction)-slack, now()+uint32(c.correction)+slack)
			}
		})
	}
}
