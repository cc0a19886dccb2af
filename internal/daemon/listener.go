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

const (
	// rememberRefused is how many refused senders are not logged a second time.
	rememberRefused = 256
	// messageRoom is more than the readings of one message take in the buffer.
	messageRoom = 16 * buffer.KiB
)

// endpoint is what every kind of listener has opened.
type endpoint interface {
	Addr() netip.AddrPort
	Drops() uint32
	Close() error
}

// listener hands what one endpoint receives to the collector or the link.
type listener struct {
	node     *Node
	cfg      config.Listener
	url      transport.URL
	endpoint endpoint
	run      func(context.Context) error
	messages atomic.Uint64

	// These belong to run.
	refused     *simplelru.LRU[netip.Addr, struct{}]
	refusalLogs policy.Allowance
	dropsAsked  time.Time

	mu          sync.Mutex
	kernelDrops uint64
}

func (n *Node) listen(cfg config.Listener) (*listener, error) {
	l := &listener{node: n, cfg: cfg, url: cfg.URL, refusalLogs: policy.Allowance{Interval: time.Minute, Burst: 10}}
	l.refused, _ = simplelru.NewLRU[netip.Addr, struct{}](rememberRefused, nil) // The size is positive.
	switch cfg.URL.Scheme {
	case transport.DTLS:
		dtls, err := transport.ListenDTLS(cfg.URL, transport.DTLSListenOptions{
			Server: cfg.Server, Allow: cfg.Allow, ReceiveBuffer: int(cfg.ReceiveBuffer), ConnectionID: cfg.ConnectionID,
			MaxSessions: n.cfg.Limits.Sessions, MaxHandshakes: n.cfg.Limits.Handshakes, Idle: cfg.IdleTimeout,
		})
		if err != nil {
			return nil, err
		}
		l.endpoint, l.run = dtls, func(ctx context.Context) error { return dtls.Serve(ctx, sessionHandler{listener: l}) }
	case transport.TCP, transport.TLS, transport.SCTP:
		room := min(messageRoom, n.cfg.Buffer.MaxSize/32)
		stream, err := transport.ListenStream(cfg.URL, transport.StreamListenOptions{
			Server: cfg.Server, Allow: cfg.Allow, Framing: cfg.Framing, Idle: cfg.IdleTimeout,
			MaxSessions: n.cfg.Limits.Sessions, MaxHandshakes: n.cfg.Limits.Handshakes,
			// The link has its own way to push back.
			Ready: func(message []byte) bool { return link.Is(message) || l.hasRoom(room) },
		})
		if err != nil {
			return nil, err
		}
		handler := sessionHandler{l, map[transport.Session]*collect.Connection{}}
		l.endpoint, l.run = stream, func(ctx context.Context) error { return stream.Serve(ctx, handler) }
	case transport.Serial:
		line, err := transport.ListenSerial(cfg.URL, cfg.Baud)
		if err != nil {
			return nil, err
		}
		l.endpoint, l.run = line, func(ctx context.Context) error { return line.Serve(ctx, lineHandler{l}) }
	default:
		socket, err := transport.ListenUDP(cfg.URL, int(cfg.ReceiveBuffer))
		if err != nil {
			return nil, err
		}
		l.endpoint, l.run = socket, func(ctx context.Context) error { return socket.Serve(ctx, datagramHandler{l, socket}.receive) }
	}
	l.url.Port = l.endpoint.Addr().Port()
	return l, nil
}

func (l *listener) serve(ctx context.Context) error {
	if err := l.run(ctx); err != nil {
		return fmt.Errorf("reading %s: %w", l.url, err)
	}
	return nil
}

func (l *listener) arrival() collect.Arrival {
	return collect.Arrival{At: time.Now(), Time: l.node.clock.Now(), IdentifyBy: l.cfg.IdentifyBy}
}

// hasRoom reports whether so much more may wait for the next commit.
func (l *listener) hasRoom(size buffer.Size) (ok bool) {
	l.node.ring.Stage(func(b *buffer.Batch) { ok = b.Room() > size })
	return ok
}

// handled counts messages, and now and then what the kernel has dropped.
func (l *listener) handled(messages int, now time.Time) {
	l.messages.Add(uint64(messages))
	if now.Sub(l.dropsAsked) >= time.Second {
		l.dropsAsked = now
		l.countKernelDrops()
	}
}

// notAllowed counts a sender that is not on the allow list, and logs it once.
func (l *listener) notAllowed(addr netip.Addr, now time.Time) {
	l.node.drops.Count(drop.NotAllowed, 1)
	if !l.refused.Contains(addr) && l.refusalLogs.Take(now) {
		l.refused.Add(addr, struct{}{})
		l.node.drops.Log(drop.NotAllowed, func(e *zerolog.Event) { e.Stringer("sender", addr).Stringer("listener", l.url) })
	}
}

func (l *listener) countKernelDrops() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	// The kernel's counter wraps at 32 bits.
	if fresh := int32(l.endpoint.Drops() - uint32(l.kernelDrops)); fresh > 0 {
		l.kernelDrops += uint64(fresh)
		l.node.drops.Report(drop.Kernel, int(fresh), func(e *zerolog.Event) { e.Stringer("listener", l.url) })
	}
	return l.kernelDrops
}

func (l *listener) status() admin.Listener {
	s := admin.Listener{URL: l.url.String(), Messages: l.messages.Load(), KernelDrops: l.countKernelDrops()}
	if counter, ok := l.endpoint.(interface{ Sessions() int }); ok {
		s.Sessions = counter.Sessions()
	}
	if line, ok := l.endpoint.(*transport.SerialLine); ok {
		s.SkippedBytes = line.Skipped()
		if err := line.Err(); err != nil {
			s.Error = err.Error()
		}
	}
	return s
}
