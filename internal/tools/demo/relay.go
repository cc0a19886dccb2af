package demo

import (
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
)

// lossGroup is how many datagrams share one loss on a lossy link. Losing exactly
// one of each group keeps a run of bad luck from outlasting the demo.
const lossGroup = 5

// Traffic counts datagrams and their UDP payload. Lost ones are part of Packets.
type Traffic struct {
	Packets, Bytes, Lost int
}

// Link describes the path from a node to its parent.
type Link struct {
	Lossy, Cut bool
	// Up is what the child has sent, and Down what the parent has.
	Up, Down Traffic
}

// relay forwards datagrams between one child and its parent. Its address stays the same when
// the parent restarts on another port.
type relay struct {
	// These belong to whoever starts and stops the parent.
	addr   *net.UDPAddr
	socket *net.UDPConn
	reader sync.WaitGroup

	// These belong to the reader while it runs.
	child, parent netip.AddrPort
	random        *rand.Rand
	// lostIndex says, for each direction, which datagram of the group is lost.
	lostIndexUp, lostIndexDown int

	mu   sync.Mutex
	link Link
}

func newRelay(lossy bool, seed uint64) (*relay, error) {
	socket, err := listenOnLoopback()
	if err != nil {
		return nil, err
	}
	addr, _ := socket.LocalAddr().(*net.UDPAddr)
	return &relay{addr: addr, socket: socket, link: Link{Lossy: lossy}, random: rand.New(rand.NewPCG(seed, 0))}, nil
}

func listenOnLoopback() (*net.UDPConn, error) {
	return net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
}

func (r *relay) close() {
	_ = r.socket.Close() // UDP has nothing to flush.
	r.reader.Wait()
}

// connect begins to pass datagrams to a parent.
func (r *relay) connect(parent netip.AddrPort) error {
	r.close()
	socket, err := net.ListenUDP("udp4", r.addr)
	if err != nil {
		return err
	}
	r.socket, r.parent = socket, parent
	r.reader.Go(r.run)
	return nil
}

// refuse makes the port answer "unreachable", as a stopped parent's does. A socket
// that is connected to itself does that, and keeps the port from other programs.
func (r *relay) refuse() error {
	r.close()
	socket, err := net.DialUDP("udp4", r.addr, r.addr)
	if err == nil {
		r.socket = socket
	}
	return err
}

func (r *relay) run() {
	buf := make([]byte, 2048)
	for {
		n, from, err := r.socket.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		if to, ok := r.route(from, n); ok {
			_, _ = r.socket.WriteToUDPAddrPort(buf[:n], to) // The link recovers from a lost datagram.
		}
	}
}

// route counts a datagram, and says where it goes if it is not lost.
func (r *relay) route(from netip.AddrPort, size int) (to netip.AddrPort, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	to, traffic, lostIndex := r.child, &r.link.Down, &r.lostIndexDown
	if from != r.parent {
		r.child = from
		to, traffic, lostIndex = r.parent, &r.link.Up, &r.lostIndexUp
	}
	place := traffic.Packets % lossGroup
	if place == 0 {
		*lostIndex = r.random.IntN(lossGroup)
	}
	traffic.Packets++
	traffic.Bytes += size
	if r.link.Cut || r.link.Lossy && place == *lostIndex {
		traffic.Lost++
		return to, false
	}
	return to, true
}

func (r *relay) setCut(cut bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.link.Cut = cut
}

func (r *relay) state() Link {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.link
}
