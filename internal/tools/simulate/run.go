package simulate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/internal/util/plural"
)

const (
	// maxCatchUp is how much lost time the pacer makes up for. It covers coarse
	// timers and a busy machine, yet a long stall does not end in a flood.
	maxCatchUp = 100 * time.Millisecond
	// refusalWait is how long to wait for an ICMP "port unreachable" after the last datagram.
	refusalWait = 5 * time.Millisecond
	// maxWriteAttempts bounds the retries when writes keep failing with ECONNREFUSED.
	maxWriteAttempts = 100
)

// Options say where and how fast Run sends.
type Options struct {
	// To is HOST:PORT or udp://HOST:PORT.
	To string
	// Rate is the most datagrams a second of all meters together; 0 is unlimited.
	Rate float64
	// Warn, if set, is called once if the port turns out to be closed.
	Warn func(message string)
	// Progress, if set, gets the counts after each datagram, without Refused and
	// Elapsed. Both functions are called on the goroutine of Run.
	Progress func(Counts)
}

// Run sends the script, each meter from its own socket. The counts are valid even
// with an error. If ctx ends first, the error is ctx.Err().
func Run(ctx context.Context, s Script, o Options) (Counts, error) {
	if err := checkAmount("--rate", o.Rate); err != nil {
		return Counts{}, err
	}
	to, err := resolve(o.To)
	if err != nil {
		return Counts{}, err
	}
	out := sender{to: to, warn: o.Warn}
	defer out.close()
	if err := out.open(s.Meters); err != nil {
		return Counts{}, err
	}
	pace := newPacer(o.Rate)
	counts, err := s.play(ctx, func(d Datagram) error {
		if err := pace.wait(ctx, d.At); err != nil {
			return err
		}
		return out.send(d)
	}, o.Progress)
	counts.Elapsed = time.Since(pace.start)
	out.awaitRefusal()
	counts.Refused = out.refused
	return counts, err
}

func resolve(to string) (*net.UDPAddr, error) {
	address := to
	if scheme, rest, ok := strings.Cut(to, "://"); ok {
		if !strings.EqualFold(scheme, "udp") {
			return nil, fmt.Errorf("--to %q: simulated meters speak only UDP; write udp://HOST:PORT", to)
		}
		// A URL writes the % of an IPv6 zone as %25.
		address = strings.Replace(strings.TrimSuffix(rest, "/"), "%25", "%", 1)
	}
	host, port, err := net.SplitHostPort(address)
	if n, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || n == 0 || host == "" {
		return nil, fmt.Errorf("--to %q: write HOST:PORT, such as 127.0.0.1:4739 or [::1]:4739", to)
	}
	addr, err := net.ResolveUDPAddr("udp", address)
	if err != nil {
		return nil, fmt.Errorf("--to %q: %w", to, err)
	}
	return addr, nil
}

// sender owns the meters' sockets.
type sender struct {
	to      *net.UDPAddr
	warn    func(string)
	sockets []*net.UDPConn
	last    *net.UDPConn
	refused int64
}

func (s *sender) open(meters int) error {
	for len(s.sockets) < meters {
		socket, err := net.DialUDP("udp", nil, s.to)
		if errors.Is(err, syscall.EMFILE) {
			return fmt.Errorf("cannot open a socket for each of %s: %w; play fewer, or raise ulimit -n",
				plural.Count(meters, "meter"), err)
		}
		if err != nil {
			return err
		}
		s.sockets = append(s.sockets, socket)
	}
	return nil
}

func (s *sender) close() {
	for _, socket := range s.sockets {
		_ = socket.Close() // UDP has nothing to flush.
	}
}

func (s *sender) send(d Datagram) error {
	s.last = s.sockets[d.Meter]
	var err error
	for range maxWriteAttempts {
		// ECONNREFUSED is about an earlier datagram. This one was not sent, so retry.
		_, err = s.last.Write(d.Data)
		if !errors.Is(err, syscall.ECONNREFUSED) {
			break
		}
		s.countRefusal()
	}
	return err
}

// awaitRefusal detects a closed port even if no meter sent a second datagram.
func (s *sender) awaitRefusal() {
	if s.last == nil {
		return
	}
	if err := s.last.SetReadDeadline(time.Now().Add(refusalWait)); err != nil {
		return
	}
	if _, err := s.last.Read(make([]byte, 1)); errors.Is(err, syscall.ECONNREFUSED) {
		s.countRefusal()
	}
}

func (s *sender) countRefusal() {
	s.refused++
	if s.refused == 1 && s.warn != nil {
		s.warn(fmt.Sprintf("nothing listens on UDP %s, so datagrams are being lost; start a concentrator there, or change --to",
			s.to))
	}
}

// pacer keeps to a schedule instead of sleeping a gap after each datagram, so
// that the rate holds even where the gap is shorter than the shortest sleep.
type pacer struct {
	start time.Time
	// gap and next are in nanoseconds, as floats so that rounding cannot add up.
	gap, next float64
}

func newPacer(rate float64) *pacer {
	p := &pacer{start: time.Now()}
	if rate > 0 {
		p.gap = float64(time.Second) / rate
	}
	return p
}

// wait blocks until a datagram that is due at the given time may be sent.
func (p *pacer) wait(ctx context.Context, at time.Duration) error {
	now := time.Since(p.start)
	due := min(max(p.next, float64(at), float64(now-maxCatchUp)), float64(maxDuration))
	p.next = due + p.gap
	if time.Duration(due) > now && !idle.Sleep(ctx, time.Duration(due)-now) {
		return ctx.Err()
	}
	return nil
}
