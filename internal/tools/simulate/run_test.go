package simulate

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyipfix/concentrator/tinyipfix"
)

func listen(t *testing.T) *net.UDPConn {
	t.Helper()
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

// receive runs the script against a loopback socket, and returns what each
// sender sent, in order of first appearance. It reads each datagram before the
// next leaves, so that the kernel drops none.
func receive(t *testing.T, s Script) ([][][]byte, Counts) {
	t.Helper()
	socket := listen(t)
	var meters [][][]byte
	index := map[netip.AddrPort]int{}
	buffer := make([]byte, 2048)
	var datagrams, size int64
	counts, err := Run(t.Context(), s, Options{To: "udp://" + socket.LocalAddr().String(), Progress: func(Counts) {
		_ = socket.SetReadDeadline(time.Now().Add(10 * time.Second))
		n, from, err := socket.ReadFromUDPAddrPort(buffer)
		if err != nil {
			t.Fatal(err)
		}
		if _, known := index[from]; !known {
			index[from], meters = len(meters), append(meters, nil)
		}
		meters[index[from]] = append(meters[index[from]], bytes.Clone(buffer[:n]))
		datagrams, size = datagrams+1, size+int64(n)
	}})
	if err != nil {
		t.Fatal(err)
	}
	if counts.Meters != len(meters) || counts.Datagrams != datagrams || counts.Bytes != size || counts.Refused != 0 {
		t.Fatalf("counted %#v, but %d senders sent %d datagrams of %d bytes", counts, len(meters), datagrams, size)
	}
	return meters, counts
}

// decoded is a message as a collector sees it. A template has no records.
type decoded struct {
	header  tinyipfix.Header
	data    []byte
	records [][]byte
}

// decode reads one meter's messages, which must begin with the template.
func decode(t *testing.T, datagrams [][]byte, recordSize int) (dialect tinyipfix.Dialect, messages []decoded) {
	t.Helper()
	for _, data := range datagrams {
		m, err := tinyipfix.Parse(data)
		if err != nil {
			t.Fatal(err)
		}
		if dialect == tinyipfix.Unknown {
			dialect, _ = m.Detect()
		}
		sets, err := m.Sets(dialect)
		if err != nil || !m.Fits(dialect) {
			t.Fatalf("%x is not of dialect %s: %v", data, dialect, err)
		}
		message := decoded{header: m.Header, data: data}
		for set, ok := sets.Next(); ok && set.ID != tinyipfix.TemplateSetID; set, ok = sets.Next() {
			if len(set.Body)%recordSize != 0 {
				t.Fatalf("%x does not hold records of %d bytes", data, recordSize)
			}
			for at := 0; at < len(set.Body); at += recordSize {
				message.records = append(message.records, set.Body[at:at+recordSize])
			}
		}
		messages = append(messages, message)
	}
	return dialect, messages
}

func synthetic(t *testing.T, o SyntheticOptions) Script {
	t.Helper()
	s, err := Synthetic(o)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestClosedPortWarnsOnce(t *testing.T) {
	t.Parallel()
	// A connected socket refuses other senders, and keeps the port ours.
	closed, err := net.Dial("udp", listen(t).LocalAddr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = closed.Close() }()
	var warnings []string
	counts, err := Run(t.Context(), synthetic(t, SyntheticOptions{Meters: 2, Count: 10, Interval: time.Millisecond}),
		Options{To: closed.LocalAddr().String(), Warn: func(m string) { warnings = append(warnings, m) }})
	if err != nil || counts.Readings != 20 || counts.Refused == 0 || len(warnings) != 1 {
		t.Fatalf("counts %#v, warnings %q, error %v", counts, warnings, err)
	}
}

func TestCancelEndsTheWait(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	counts, err := Run(ctx, synthetic(t, SyntheticOptions{Meters: 1, Count: 5, Interval: time.Hour}),
		Options{To: listen(t).LocalAddr().String(), Progress: func(c Counts) {
			if c.Readings == 1 {
				time.AfterFunc(time.Millisecond, cancel)
			}
		}})
	if !errors.Is(err, context.Canceled) || counts.Readings != 1 {
		t.Fatalf("counts %#v, error %v", counts, err)
	}
}

func TestBadAddress(t *testing.T) {
	t.Parallel()
	for _, to := range []string{"", "127.0.0.1", ":4739", "127.0.0.1:0", "127.0.0.1:70000", "::1:4739", "tcp://127.0.0.1:4739"} {
		if _, err := resolve(to); err == nil || !strings.Contains(err.Error(), "HOST:PORT") {
			t.Errorf("%q: %v", to, err)
		}
	}
}

func TestPacer(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		p := newPacer(50000)
		wait := func(at time.Duration) time.Duration {
			if err := p.wait(t.Context(), at); err != nil {
				t.Fatal(err)
			}
			return time.Since(p.start)
		}
		for i := range 5000 {
			if i%1000 == 0 {
				time.Sleep(3 * time.Millisecond) // A late wake-up is made up for.
			}
			wait(0)
		}
		if got := wait(0); got != 100*time.Millisecond {
			t.Errorf("5000 datagrams at 50000/s took %s", got)
		}
		if first, second := wait(time.Minute), wait(time.Minute); first != time.Minute || second-first != 20*time.Microsecond {
			t.Errorf("two datagrams due at one minute left at %s and %s", first, second)
		}
		time.Sleep(time.Hour)
		burst := 0
		for now := time.Since(p.start); wait(0) == now; {
			burst++
		}
		if burst != 5001 {
			t.Errorf("a stall ended in a burst of %d", burst)
		}
	})
}
