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
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/status/admin"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls"
	"github.com/tinyipfix/concentrator/internal/transport/serial"
	"github.com/tinyipfix/concentrator/internal/transport/stream"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/policy"
)

const (
	// rememberRefused is how many refused senders are not logged a second time.
	rememberRefused = 256
	// messageRoom is more than the readings of one message take in the buffer.
	messageRoom = 16 * buffer.KiB
)

// listener hands what one endpoint receives to the collector or the link.
type listener struct {
	node     *Node
	cfg      config.Listener
	url      transport.URL
	endpoint *endpoint
	messages atomic.Uint64

	// line is nil unless the listener is serial. xbeeFrames says that it last
	// brought a frame of an XBee in API mode, and not a message.
	line       *serial.Line
	xbeeFrames atomic.Bool

	// These belong to the socket's reader.
	refused     *simplelru.LRU[netip.Addr, struct{}]
	refusalLogs policy.Allowance
	dropsAsked  time.Time

	mu          sync.Mutex
	kernelDrops uint64

	// server holds the newest credentials, for a socket that is opened later.
	serverMu sync.Mutex
	server   *credentials.Server
}

// encrypted is a socket with credentials.
type encrypted interface{ SetServer(*credentials.Server) }

func (n *Node) listen(cfg config.Listener) (*listener, error) {
	l := &listener{node: n, cfg: cfg, url: cfg.URL, server: cfg.Server, refusalLogs: policy.Allowance{Interval: time.Minute, Burst: 10}}
	l.refused, _ = simplelru.NewLRU[netip.Addr, struct{}](rememberRefused, nil) // The size is positive.
	var err error
	if cfg.URL.Scheme == transport.Serial {
		l.line, err = serial.NewLine(cfg.URL, cfg.Baud)
	}
	if err == nil {
		nodeCfg := n.cfg
		open := func(local transport.URL) (socket, serveFunc, error) { return l.open(local, nodeCfg) }
		l.endpoint, err = openEndpoint(cfg.URL, open, n.log.With().Stringer("listener", cfg.URL).Logger())
	}
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", cfg.URL, err)
	}
	l.url = l.endpoint.boundURL()
	return l, nil
}

// open makes the socket of the listener's scheme.
func (l *listener) open(local transport.URL, node *config.Config) (socket, serveFunc, error) {
	cfg, limits := l.cfg, node.Limits
	switch local.Scheme {
	case transport.DTLS:
		dtls, err := dtls.Listen(local, dtls.ListenOptions{
			Server: cfg.Server, Allow: cfg.Allow, ReceiveBuffer: int(cfg.ReceiveBuffer), ConnectionID: cfg.ConnectionID,
			MaxSessions: limits.Sessions, MaxHandshakes: limits.Handshakes, Idle: cfg.IdleTimeout,
		})
		return dtls, func(ctx context.Context) error {
			l.applyServer()
			return dtls.Serve(ctx, sessionHandler{listener: l})
		}, err
	case transport.TCP, transport.TLS, transport.SCTP:
		room := min(messageRoom, node.Buffer.MaxSize/32)
		stream, err := stream.Listen(local, stream.ListenOptions{
			Server: cfg.Server, Allow: cfg.Allow, Framing: cfg.Framing, Idle: cfg.IdleTimeout,
			MaxSessions: limits.Sessions, MaxHandshakes: limits.Handshakes,
			// The link has its own way to push back.
			Ready: func(message []byte) bool { return link.Is(message) || l.hasRoom(room) },
		})
		return stream, func(ctx context.Context) error {
			l.applyServer()
			return stream.Serve(ctx, sessionHandler{l, map[transport.Session]*collect.Connection{}})
		}, err
	case transport.Serial:
		return l.line, func(ctx context.Context) error { return l.line.Serve(ctx, lineHandler{l}) }, l.line.Open()
	default:
		udp, err := transport.ListenUDP(local, int(cfg.ReceiveBuffer))
		return udp, func(ctx context.Context) error { return udp.Serve(ctx, datagramHandler{l, udp}.receive) }, err
	}
}

// setServer changes the credentials of the present socket and of later ones.
func (l *listener) setServer(server *credentials.Server) {
	l.serverMu.Lock()
	l.server = server
	l.serverMu.Unlock()
	l.applyServer()
}

func (l *listener) applyServer() {
	l.serverMu.Lock()
	defer l.serverMu.Unlock()
	if s, ok := l.endpoint.current().(encrypted); ok {
		s.SetServer(l.server)
	}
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
	if fresh := int32(l.endpoint.drops() - uint32(l.kernelDrops)); fresh > 0 {
		l.kernelDrops += uint64(fresh)
		l.node.drops.Report(drop.Kernel, int(fresh), func(e *zerolog.Event) { e.Stringer("listener", l.url) })
	}
	return l.kernelDrops
}

func (l *listener) status() admin.Listener {
	s := admin.Listener{URL: l.endpoint.boundURL().String(), Messages: l.messages.Load(), KernelDrops: l.countKernelDrops(), Error: l.endpoint.problem()}
	if counter, ok := l.endpoint.current().(interface{ Sessions() int }); ok {
		s.Sessions = counter.Sessions()
	}
	if l.line != nil {
		s.SkippedBytes = l.line.Skipped()
	}
	if s.Error == "" && l.xbeeFrames.Load() {
		s.Error = xbeeAdvice
	}
	return s
}
