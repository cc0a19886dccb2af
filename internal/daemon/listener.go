package daemon

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/admin"
	"github.com/tinyipfix/concentrator/internal/collect"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/drop"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/policy"
)

// rememberRefused is how many refused senders are not logged a second time.
const rememberRefused = 256

// listener hands the datagrams of one socket to the collector.
type listener struct {
	node     *Node
	cfg      config.Listener
	url      transport.URL
	socket   *transport.Socket
	messages atomic.Uint64

	// These belong to serve.
	refused     *simplelru.LRU[netip.Addr, struct{}]
	refusalLogs policy.Allowance
	dropsAsked  time.Time

	mu          sync.Mutex
	kernelDrops uint64
}

func (n *Node) listen(cfg config.Listener) (*listener, error) {
	socket, err := transport.ListenUDP(cfg.URL, int(cfg.ReceiveBuffer))
	if err != nil {
		return nil, err
	}
	l := &listener{node: n, cfg: cfg, url: cfg.URL, socket: socket, refusalLogs: policy.Allowance{Interval: time.Minute, Burst: 10}}
	l.url.Port = socket.Addr().Port()
	l.refused, _ = simplelru.NewLRU[netip.Addr, struct{}](rememberRefused, nil) // The size is positive.
	return l, nil
}

func (l *listener) serve(ctx context.Context) error {
	if err := l.socket.Serve(ctx, l.receive); err != nil {
		return fmt.Errorf("reading %s: %w", l.url, err)
	}
	return nil
}

func (l *listener) receive(datagrams []transport.Datagram) {
	n := l.node
	arrival := collect.Arrival{At: time.Now(), Time: n.clock.Now(), IdentifyBy: l.cfg.IdentifyBy}
	n.ring.Stage(func(b *buffer.Batch) {
		for _, d := range datagrams {
			switch from := d.Path.Remote; {
			case !l.admit(from.Addr(), arrival.At):
			case link.Is(d.Data):
				n.children.receive(b, link.Origin{Peer: udpPeer{l.socket, d.Path}, Addr: from}, d.Data, arrival)
			default:
				n.collector.Receive(b, collect.Sender{Addr: from}, d.Data, arrival)
			}
		}
	})
	l.messages.Add(uint64(len(datagrams)))
	if arrival.At.Sub(l.dropsAsked) >= time.Second {
		l.dropsAsked = arrival.At
		l.countKernelDrops()
	}
}

// admit checks the allow list, and logs a refused sender once.
func (l *listener) admit(addr netip.Addr, now time.Time) bool {
	if l.cfg.Allow.Allows(addr) {
		return true
	}
	l.node.drops.Count(drop.NotAllowed, 1)
	if !l.refused.Contains(addr) && l.refusalLogs.Take(now) {
		l.refused.Add(addr, struct{}{})
		l.node.drops.Log(drop.NotAllowed, func(e *zerolog.Event) { e.Stringer("sender", addr).Stringer("listener", l.url) })
	}
	return false
}

func (l *listener) countKernelDrops() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	// The kernel's counter wraps at 32 bits.
	if fresh := int32(l.socket.Drops() - uint32(l.kernelDrops)); fresh > 0 {
		l.kernelDrops += uint64(fresh)
		l.node.drops.Report(drop.Kernel, int(fresh), func(e *zerolog.Event) { e.Stringer("listener", l.url) })
	}
	return l.kernelDrops
}

func (l *listener) status() admin.Listener {
	return admin.Listener{URL: l.url.String(), Messages: l.messages.Load(), KernelDrops: l.countKernelDrops()}
}

// udpPeer is the way back to a child over UDP.
type udpPeer struct {
	socket *transport.Socket
	path   transport.Path
}

// Send ignores errors: the child asks again.
func (p udpPeer) Send(message []byte) { _ = p.socket.WriteTo(message, p.path) }
