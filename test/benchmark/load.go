//go:build linux

package main

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	meterCount  = 1000
	readingSize = 12
	// warmUp is long enough for the concentrator to use up its initial burst of commits.
	warmUp = 5 * time.Second
)

// gateway is a system that is set up and ready for readings.
type gateway struct {
	process *process
	meters  int
	// send passes on the n-th reading of a meter.
	send func(meter, n int, value []byte)
	// arrived waits for the readings that were sent, and returns how many came.
	arrived func(sent int) int
	sent    int
}

// system is one of the things compared.
type system struct {
	name  string
	setUp func(*rig) *gateway
}

// sockets opens one UDP socket per meter, and returns how to send from each.
func (r *rig) sockets(meters, port int) func(meter int, datagram []byte) {
	fds := make([]int, meters)
	for i := 0; i < meters && r.ok(nil); i++ {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if r.ok(err) {
			fds[i], r.cleanup = fd, append(r.cleanup, func() { _ = unix.Close(fd) })
			r.ok(unix.Connect(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: port}))
		}
	}
	return func(meter int, datagram []byte) {
		if r.err == nil {
			_, r.err = unix.Write(fds[meter], datagram)
		}
	}
}

// feed sends random readings, the meters in turn and evenly spaced, and returns
// the rate that it reached.
func (r *rig) feed(g *gateway, rate float64, d time.Duration) float64 {
	// Go's own timers are too coarse to space readings by less than a millisecond.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var value [readingSize]byte
	start, count := time.Now(), int(rate*d.Seconds())
	for i := 0; i < count && r.err == nil; i++ {
		for due := start.Add(time.Duration(float64(i) / rate * 1e9)); time.Until(due) > 0; {
			ts := unix.NsecToTimespec(int64(time.Until(due)))
			_ = unix.Nanosleep(&ts, nil) // A signal only shortens it.
			r.ok(nil)
		}
		binary.BigEndian.PutUint64(value[:], rand.Uint64())
		binary.BigEndian.PutUint32(value[8:], rand.Uint32())
		g.send(g.sent%g.meters, g.sent/g.meters, value[:])
		g.sent++
	}
	return float64(count) / time.Since(start).Seconds()
}

// check fails the run unless every reading has arrived.
func (r *rig) check(g *gateway) {
	if !r.ok(nil) {
		return
	}
	if got := g.arrived(g.sent); got != g.sent {
		r.ok(fmt.Errorf("%d readings were sent and %d arrived", g.sent, got))
	}
}

// waitForCount returns a count once it has reached want, or has not changed for longer than
// any system here delays readings.
func (r *rig) waitForCount(want int, count func() int) (got int) {
	for moved := time.Now(); r.ok(nil) && got < want && time.Since(moved) < 15*time.Second; r.sleep(20 * time.Millisecond) {
		if now := count(); now != got {
			got, moved = now, time.Now()
		}
	}
	return got
}

// steady records CPU per reading, and memory, under steady traffic.
func (b *bench) steady(s system, rate int) error {
	err := b.with(func(r *rig) {
		g := s.setUp(r)
		r.feed(g, float64(rate), warmUp)
		cpu, sent := g.process.cpu(), g.sent
		r.feed(g, float64(rate), b.window)
		cost := microseconds(g.process.cpu()-cpu, g.sent-sent)
		anonymous, resident := g.process.mebibytes("RssAnon"), g.process.mebibytes("VmRSS")
		r.check(g)
		r.record(figure("cpu", s.name, rate), cost)
		r.record(figure("anon", s.name, rate), anonymous)
		r.record(figure("rss", s.name, rate), resident)
	})
	if err != nil {
		return fmt.Errorf("%s at %d/s: %w", s.name, rate, err)
	}
	return nil
}

func figure(what, system string, n int) string { return fmt.Sprintf("%s %s %d", what, system, n) }

// listenUDP opens a socket of the benchmark's own.
func (r *rig) listenUDP(port int) *net.UDPConn {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port})
	if r.ok(err) {
		r.cleanup = append(r.cleanup, func() { _ = conn.Close() })
		r.ok(conn.SetReadBuffer(socketBuffer))
	}
	return conn
}
