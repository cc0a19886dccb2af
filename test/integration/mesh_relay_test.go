//go:build linux

package integration

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"
)

// radio says how a relay treats datagrams. The zero value is a clean link.
type radio struct {
	// loss and delay apply each way.
	loss  float64
	delay time.Duration
	seed  uint64
	// onePort makes the child come from the same port, whichever it uses.
	onePort bool
}

// relay is the link between one child and its parent. It passes on no ICMP errors.
type relay struct {
	t testing.TB
	radio
	front   *net.UDPConn
	queue   chan delayed
	readers sync.WaitGroup

	mu            sync.Mutex
	child, parent netip.AddrPort
	// backs holds the socket that speaks for each of the child's ports.
	backs       map[netip.AddrPort]*net.UDPConn
	random      map[bool]*rand.Rand
	cut, closed bool
	frames      frames
	swallowed   int
}

// frame is a datagram that was offered to a relay while it was not cut.
type frame struct {
	at       time.Time
	up, lost bool
	size     int
	// handshake says that it opens a DTLS session.
	handshake bool
}

type delayed struct {
	due  time.Time
	via  *net.UDPConn
	to   netip.AddrPort
	data []byte
}

func newRelay(t testing.TB, parent netip.AddrPort, how radio) *relay {
	t.Helper()
	front, err := relaySocket()
	must(t, err)
	r := &relay{
		t: t, radio: how, front: front, parent: parent, queue: make(chan delayed, 4096), backs: map[netip.AddrPort]*net.UDPConn{},
		random: map[bool]*rand.Rand{true: rand.New(rand.NewPCG(how.seed, 1)), false: rand.New(rand.NewPCG(how.seed, 2))},
	}
	var writer sync.WaitGroup
	writer.Go(func() {
		for d := range r.queue {
			time.Sleep(time.Until(d.due))
			_, _ = d.via.WriteToUDPAddrPort(d.data, d.to) // It is one more loss.
		}
	})
	r.read(front, r.fromChild)
	t.Cleanup(func() {
		r.locked(func() {
			r.closed = true
			for _, back := range r.backs {
				_ = back.Close()
			}
		})
		_ = front.Close()
		r.readers.Wait()
		close(r.queue)
		writer.Wait()
	})
	return r
}

func relaySocket() (*net.UDPConn, error) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	return conn, conn.SetReadBuffer(4 << 20)
}

// String returns the address that the child must send to.
func (r *relay) String() string { return r.front.LocalAddr().String() }

func (r *relay) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *relay) read(conn *net.UDPConn, take func(from netip.AddrPort, data []byte)) {
	r.readers.Go(func() {
		buf := make([]byte, 1<<16)
		for {
			size, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			r.locked(func() {
				if r.cut {
					r.swallowed++
				} else if size > 0 && !r.closed {
					take(from, buf[:size])
				}
			})
		}
	})
}

func (r *relay) fromChild(from netip.AddrPort, data []byte) {
	key := from
	if r.child = from; r.onePort {
		key = netip.AddrPort{}
	}
	if r.backs[key] == nil {
		back, err := relaySocket()
		if err != nil {
			r.t.Error(err)
			return
		}
		r.backs[key] = back
		r.read(back, func(_ netip.AddrPort, reply []byte) {
			if r.onePort {
				from = r.child
			}
			r.pass(false, r.front, from, reply)
		})
	}
	r.pass(true, r.backs[key], r.parent, data)
}

func (r *relay) pass(up bool, via *net.UDPConn, to netip.AddrPort, data []byte) {
	const changeCipherSpec, handshake, dtlsVersion = 20, 22, 0xfe
	f := frame{at: time.Now(), up: up, size: len(data), lost: r.random[up].Float64() < r.loss}
	f.handshake = len(data) > 1 && data[1] == dtlsVersion && (data[0] == changeCipherSpec || data[0] == handshake)
	if r.frames = append(r.frames, f); !f.lost {
		r.queue <- delayed{f.at.Add(r.delay), via, to, bytes.Clone(data)}
	}
}

// setCut makes the relay drop everything, or ends that.
func (r *relay) setCut(cut bool) { r.locked(func() { r.cut = cut }) }

// awaitSwallowed returns how many datagrams cuts have dropped, once it is so many.
func (r *relay) awaitSwallowed(least int) (count int) {
	r.t.Helper()
	eventually(r.t, "datagrams on the cut link", func() bool {
		r.locked(func() { count = r.swallowed })
		return count >= least
	})
	return count
}

func (r *relay) setParent(parent netip.AddrPort) { r.locked(func() { r.parent = parent }) }

func (r *relay) seen() (all frames) {
	r.locked(func() { all = slices.Clip(r.frames) })
	return all
}

type frames []frame

func (all frames) where(keep func(frame) bool) frames {
	return slices.DeleteFunc(slices.Clone(all), func(f frame) bool { return !keep(f) })
}

func (all frames) bytes() (sum int) {
	for _, f := range all {
		sum += f.size
	}
	return sum
}

// speed returns bytes per second from the first frame to the last.
func (all frames) speed() float64 {
	return float64(all.bytes()) / all[len(all)-1].at.Sub(all[0].at).Seconds()
}

func upward(f frame) bool { return f.up }

// fullOfReadings holds for a packet of the default size that has no room for
// another numbered reading. No control message is so long.
func fullOfReadings(f frame) bool { return f.up && !f.handshake && f.size > radioPacket-numberedSize }

const (
	radioPacket = 102
	// numberedSize is the size of a numbered reading with its meter and time.
	numberedSize = 12
)
