package dtls

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/dtls/v3/pkg/protocol/handshake"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls/record"
)

func TestDTLSCarriesMessagesWithExactOverhead(t *testing.T) {
	t.Parallel()
	ca := newPKI(t)
	for _, c := range []struct {
		name, identity       string
		client               *credentials.Client
		clientCID, serverCID bool
		up                   int
	}{
		{"psk", "a", pskClient(t, "a:"+keyA), false, false, 29},
		{"psk with connection id", "b", pskClient(t, "b:"+keyB), true, true, 34},
		{"connection id not granted", "a", pskClient(t, "a:"+keyA), true, false, 29},
		{"connection id not asked for", "a", pskClient(t, "a:"+keyA), false, true, 29},
		{"certificate", "child", ca.client(t, "child"), false, false, 29},
		{"certificate with connection id", "child", ca.client(t, "child"), true, true, 34},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			e := serveEcho(t, ListenOptions{Server: ca.server(t, "child"), ConnectionID: c.serverCID})
			wire := newTap(t, e.Addr(), nil)
			conn := mustDial(t, wire.addr(), c.client, Options{ConnectionID: c.clientCID, MTU: 80})
			const message = "a reading\x00\x00"
			roundTrip(t, conn, message)
			up, down := wire.seen()
			if got := len(up[len(up)-1]) - len(message); got != c.up || conn.Overhead() != got || got > Overhead(c.clientCID) {
				t.Errorf("upward overhead is %d and reported as %d, want %d", got, conn.Overhead(), c.up)
			}
			if got := len(down[len(down)-1]) - len(message); got != 29 || e.session().Overhead() != got {
				t.Errorf("downward overhead is %d and reported as %d, want 29", got, e.session().Overhead())
			}
			for _, datagram := range up {
				if len(datagram) > 80 || bytes.Contains(datagram, []byte(message)) {
					t.Errorf("a datagram is over the MTU or in clear: %q", datagram)
				}
			}
			if got := e.got(); !slices.Equal(got, []string{c.identity + " " + message}) || len(e.refused()) > 0 {
				t.Errorf("got %q, refused %v", got, e.refused())
			}
		})
	}
}

func TestDTLSRefusesOncePerHandshake(t *testing.T) {
	t.Parallel()
	ca, other := newPKI(t), newPKI(t)
	foreign := other.files("child")
	foreign.CA = ca.Path("ca.crt")
	both := ca.server(t, "child", "expired")
	for _, c := range []struct {
		name                 string
		server               *credentials.Server
		client               *credentials.Client
		cid                  bool
		why                  transport.Refusal
		serverSays, peerSays string
	}{
		{"unknown identity", both, pskClient(t, "c:"+keyA), false, transport.UnknownIdentity, `"c" is not in psk_file`,
			"does not know this identity"},
		{"wrong key", both, pskClient(t, "a:"+keyB), false, transport.WrongKey, `another key for the identity "a"`, "another key"},
		{"wrong key with connection id", both, pskClient(t, "a:"+keyB), true, transport.WrongKey, "another key", "another key"},
		{"unlisted name", both, ca.client(t, "stranger"), false, transport.UnlistedName, "stranger", "allow_names"},
		{"expired", both, ca.client(t, "expired"), false, transport.BadCertificate, "expired on", "refused this node's certificate"},
		{"another CA", both, must(credentials.LoadClient(foreign, "parent"))(t), false, transport.BadCertificate, "same CA",
			"ca_file"},
		{"server of another CA", both, other.client(t, "child"), false, transport.HandshakeFailed, "gave up", "same CA"},
		{"server of another name", both, must(credentials.LoadClient(ca.files("child"), "uncle"))(t), false,
			transport.HandshakeFailed, "server_name", "server_name"},
		{"no common suite", pskServer(t, bothKeys), ca.client(t, "child"), false, transport.HandshakeFailed,
			"both certificates", "both certificates"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			e := serveEcho(t, ListenOptions{Server: c.server, ConnectionID: c.cid})
			lost := false // Losing the first alert makes the client retransmit.
			wire := newTap(t, e.Addr(), func(up bool, d []byte) bool {
				lose := !up && !lost && record.Record(d).Kind() == protocol.ContentTypeAlert
				lost = lost || lose
				return lose
			})
			_, err := Dial(t.Context(), wire.addr(), c.client, Options{ConnectionID: c.cid})
			if err == nil || !strings.Contains(err.Error(), c.peerSays) {
				t.Errorf("the client says %v, want %q", err, c.peerSays)
			}
			waitFor(t, "the refusal", func() bool { return len(e.refused()) > 0 })
			e.stop()
			if !slices.Equal(e.refusals, []transport.Refusal{c.why}) || !strings.Contains(e.errors[0].Error(), c.serverSays) {
				t.Errorf("refused %v %v, want %s with %q", e.refusals, e.errors, c.why, c.serverSays)
			}
			if len(e.closed) > 0 {
				t.Error("there was a session")
			}
		})
	}
}

func TestDTLSRefusesClearTextAndOtherAddresses(t *testing.T) {
	t.Parallel()
	e := serveEcho(t, ListenOptions{})
	wire := newTap(t, e.Addr(), nil)
	conn := mustDial(t, wire.addr(), pskClient(t, "a:"+keyA), Options{})
	wire.inject(t, []byte{0x08, 0x09, 0x00, 0x80, 0x06, 1, 2, 3, 4})
	wire.inject(t, nil)
	wire.inject(t, []byte{23, 0xfe, 0xfd, 0, 0, 0, 0, 0, 0, 0, 9, 0, 2, 'h', 'i'})
	roundTrip(t, conn, "secret")
	if !slices.Equal(e.got(), []string{"a secret"}) || !slices.Equal(e.refused(),
		[]transport.Refusal{transport.ClearText, transport.ClearText, transport.ClearText}) {
		t.Errorf("got %q, refused %v", e.got(), e.refused())
	}

	e = serveEcho(t, ListenOptions{Allow: transport.AllowList{netip.MustParsePrefix("192.0.2.0/24")}})
	wire = newTap(t, e.Addr(), nil)
	ctx, cancel := context.WithTimeout(t.Context(), 3*clientResend)
	defer cancel()
	_, err := Dial(ctx, wire.addr(), pskClient(t, "a:"+keyA), Options{})
	if !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "allow list") {
		t.Errorf("the client says %v", err)
	}
	waitFor(t, "the refusal", func() bool { return len(e.refused()) > 0 })
	if _, down := wire.seen(); len(down) > 0 || !slices.Equal(e.refused(), []transport.Refusal{transport.NotAllowed}) {
		t.Errorf("%d replies, refused %v", len(down), e.refused())
	}
}

func TestDTLSTimeOutNamesTheKey(t *testing.T) {
	t.Parallel()
	e := serveEcho(t, ListenOptions{})
	wire := newTap(t, e.Addr(), func(_ bool, d []byte) bool { return record.Record(d).Kind() == protocol.ContentTypeAlert })
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	if _, err := Dial(ctx, wire.addr(), pskClient(t, "a:"+keyB), Options{}); err == nil ||
		!strings.Contains(err.Error(), "wrong pre-shared key") {
		t.Errorf("the client says %v", err)
	}
}

func TestDTLSSessionLimits(t *testing.T) {
	t.Parallel()
	a, b := pskClient(t, "a:"+keyA), pskClient(t, "b:"+keyB)
	e := serveEcho(t, ListenOptions{MaxSessions: 1})
	mustDial(t, e.Addr(), a, Options{})
	if _, err := Dial(t.Context(), e.Addr(), b, Options{}); err == nil || !strings.Contains(err.Error(), "limits.sessions") {
		t.Errorf("the client says %v", err)
	}
	roundTrip(t, mustDial(t, e.Addr(), a, Options{}), "a full table takes back a child that it has")
	waitFor(t, "the refusal", func() bool { return slices.Equal(e.refused(), []transport.Refusal{transport.SessionLimit}) })

	e = serveEcho(t, ListenOptions{})
	var clones []*clientConn
	for range transport.SessionsPerIdentity + 1 {
		clones = append(clones, mustDial(t, e.Addr(), a, Options{}))
	}
	if _, err := readMessage(clones[0]); !errors.Is(err, io.EOF) || e.Sessions() != transport.SessionsPerIdentity {
		t.Errorf("the oldest reads %v, with %d sessions", err, e.Sessions())
	}
	for _, clone := range clones[1:] {
		roundTrip(t, clone, "still here")
	}
}

func TestDTLSClientRestartsOnTheSamePort(t *testing.T) {
	t.Parallel()
	for _, cid := range []bool{false, true} {
		e := serveEcho(t, ListenOptions{ConnectionID: cid})
		wire := newTap(t, e.Addr(), nil) // The server sees one port throughout.
		a, o := pskClient(t, "a:"+keyA), Options{ConnectionID: cid}
		roundTrip(t, mustDial(t, wire.addr(), a, o), "first")
		first := e.session()
		conn := mustDial(t, wire.addr(), a, o)
		roundTrip(t, conn, "second")
		waitFor(t, "the first session's end", func() bool { return e.closedCount() == 1 })
		if first.Addr() != e.session().Addr() || first.Write([]byte("late")) == nil || e.Sessions() != 1 {
			t.Errorf("the first session at %s outlives the second at %s", first.Addr(), e.session().Addr())
		}

		// Replay every datagram, both unchanged and with one byte damaged.
		up, _ := wire.seen()
		for _, datagram := range up {
			wire.inject(t, datagram)
			for _, i := range []int{0, 10, 12, len(datagram) - 1} {
				damaged := bytes.Clone(datagram)
				damaged[i] ^= 3
				wire.inject(t, damaged)
			}
			roundTrip(t, conn, "live")
		}
		wire.inject(t, record.NewAlert(noSessionAlert))
		roundTrip(t, conn, "live")
		if got := slices.Compact(e.got()); !slices.Equal(got, []string{"a first", "a second", "a live"}) || e.closedCount() != 1 {
			t.Errorf("got %q, with %d sessions closed", got, e.closedCount())
		}
	}
}

func TestDTLSClientRestartsDuringItsHandshake(t *testing.T) {
	t.Parallel()
	e, a, o := serveEcho(t, ListenOptions{}), pskClient(t, "a:"+keyA), Options{MTU: minMTU}
	ctx, crash := context.WithCancel(t.Context())
	defer crash()
	wire := newTap(t, e.Addr(), func(_ bool, d []byte) bool {
		lose := ctx.Err() == nil && record.Record(d).Starts(handshake.TypeServerHello)
		if lose {
			crash()
		}
		return lose
	})
	if _, err := Dial(ctx, wire.addr(), a, o); !errors.Is(err, context.Canceled) {
		t.Fatalf("Dial = %v", err)
	}
	roundTrip(t, mustDial(t, wire.addr(), a, o), "back")
}

func TestDTLSClientNoticesARestartedServer(t *testing.T) {
	t.Parallel()
	for _, cid := range []bool{false, true} {
		o := ListenOptions{ConnectionID: cid}
		old, fresh := serveEcho(t, o), serveEcho(t, o)
		wire := newTap(t, old.Addr(), nil)
		conn := mustDial(t, wire.addr(), pskClient(t, "a:"+keyA), Options{ConnectionID: cid})
		wire.mu.Lock()
		wire.server = fresh.Addr()
		wire.mu.Unlock()
		noError(t, conn.Write([]byte("x")))
		if _, err := readMessage(conn); !errors.Is(err, errSessionLost) || conn.Write([]byte("x")) == nil ||
			conn.Shutdown(t.Context()) {
			t.Errorf("Read = %v, or the session goes on", err)
		}
		waitFor(t, "the refusal", func() bool { return slices.Equal(fresh.refused(), []transport.Refusal{transport.NoSession}) })
	}
}

func TestDTLSAlertsAreRateLimited(t *testing.T) {
	t.Parallel()
	l := must(Listen(transport.URL{Scheme: transport.UDP, Host: "127.0.0.1"}, ListenOptions{Server: pskServer(t, bothKeys)}))(t)
	defer func() { _ = l.Close() }()
	l.handler = &echoServer{}
	peer, now := loopbackSocket(t), time.Now()
	send := func(length byte) {
		stray := append([]byte{23, 0xfe, 0xfd, 0, 1, 0, 0, 0, 0, 0, 1, 0, length}, make([]byte, length)...)
		l.receive(t.Context(), transport.Datagram{Data: stray, Path: transport.Path{Remote: transport.LocalAddr(peer)}}, now)
	}
	replies := func() (n int) {
		noError(t, l.socket.WriteTo(nil, transport.Path{Remote: transport.LocalAddr(peer)})) // Marks the end.
		for must(peer.Read(make([]byte, 100)))(t) > 0 {
			n++
		}
		return n
	}
	send(1)
	if replies() != 0 {
		t.Error("a record drew a reply larger than itself")
	}
	for range 2 {
		for range 2 * alertsPerSecond {
			send(30)
		}
		if n := replies(); n != alertsPerSecond {
			t.Errorf("%d replies in a second, want %d", n, alertsPerSecond)
		}
		now = now.Add(time.Second)
	}
}

func TestDTLSReportsICMP(t *testing.T) {
	t.Parallel()
	e := serveEcho(t, ListenOptions{})
	wire, a := newTap(t, e.Addr(), nil), pskClient(t, "a:"+keyA)
	conn := mustDial(t, wire.addr(), a, Options{})
	noError(t, wire.front.Close())
	// A socket that is connected elsewhere holds the port, and refuses others.
	socketTo(t, wire.addr(), e.Addr())
	noError(t, conn.Write([]byte("x")))
	if _, err := readMessage(conn); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("Read = %v", err)
	}
	if _, err := Dial(t.Context(), wire.addr(), a, Options{}); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("Dial = %v", err)
	}
}

// stall leaves a handshake unfinished, before or after the cookie has verified its
// address.
func stall(t *testing.T, e *echoServer, verified bool) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	at := map[bool]handshake.Type{false: handshake.TypeHelloVerifyRequest, true: handshake.TypeServerHello}[verified]
	wire := newTap(t, e.Addr(), func(_ bool, d []byte) bool {
		if record.Record(d).Starts(at) {
			cancel()
		}
		return ctx.Err() != nil
	})
	if _, err := Dial(ctx, wire.addr(), pskClient(t, "b:"+keyB), Options{}); !errors.Is(err, context.Canceled) {
		t.Fatalf("Dial = %v", err)
	}
}

func TestDTLSStalledHandshakesLockNobodyOut(t *testing.T) {
	t.Parallel()
	for _, verified := range []bool{false, true} {
		t.Run(fmt.Sprint("proven ", verified), func(t *testing.T) {
			t.Parallel()
			e, a := serveEcho(t, ListenOptions{MaxHandshakes: 4}), pskClient(t, "a:"+keyA)
			for range 3 {
				stall(t, e, verified)
			}
			roundTrip(t, mustDial(t, e.Addr(), a, Options{}), "beside them")
			if e.pending() != 3 || len(e.refused()) > 0 {
				t.Errorf("%d handshakes, refused %v", e.pending(), e.refused())
			}
			stall(t, e, verified)
			roundTrip(t, mustDial(t, e.Addr(), a, Options{}), "in the place of one")
			waitFor(t, "the eviction", func() bool { return slices.Contains(e.refused(), transport.HandshakeFailed) })
			if e.pending() != 3 {
				t.Errorf("%d handshakes, want 3", e.pending())
			}
		})
	}
}

func TestDTLSOneHostCannotHoldEveryHandshake(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("it needs a second loopback address")
	}
	e := serveEcho(t, ListenOptions{MaxHandshakes: 4})
	for range 4 {
		stall(t, e, true)
	}
	udp := transport.UDPConn{UDPConn: socketTo(t, netip.MustParseAddrPort("127.0.0.2:0"), e.Addr())}
	roundTrip(t, must(connect(t.Context(), udp, pskClient(t, "a:"+keyA), Options{}))(t).(*clientConn), "at once")
	if slices.Contains(e.refused(), transport.SessionLimit) {
		t.Error("the second host had to wait")
	}
}

func TestDTLSManyClientsGetThroughFewHandshakeSlots(t *testing.T) {
	t.Parallel()
	var lines []string
	for i := range 24 {
		lines = append(lines, fmt.Sprintf("child-%d:%s", i, keyA))
	}
	e := serveEcho(t, ListenOptions{Server: pskServer(t, strings.Join(lines, "\n")), MaxHandshakes: 8})
	var dials sync.WaitGroup
	for _, line := range lines {
		client := pskClient(t, line)
		dials.Go(func() {
			conn, err := Dial(t.Context(), e.Addr(), client, Options{})
			if err != nil {
				t.Error(err)
				return
			}
			t.Cleanup(func() { _ = conn.Close() })
		})
	}
	dials.Wait()
	if e.Sessions() != len(lines) {
		t.Errorf("%d sessions, want %d", e.Sessions(), len(lines))
	}
}

func TestDTLSConnectionIDFollowsTheClient(t *testing.T) {
	t.Parallel()
	e := serveEcho(t, ListenOptions{ConnectionID: true})
	wire := newTap(t, e.Addr(), nil)
	conn := mustDial(t, wire.addr(), pskClient(t, "a:"+keyA), Options{ConnectionID: true})
	roundTrip(t, conn, "here")
	s, moved := e.session(), wire.rebind(t)
	roundTrip(t, conn, "there")
	up, _ := wire.seen()
	must(socketTo(t, netip.AddrPort{}, e.Addr()).Write(up[len(up)-1]))(t)
	waitFor(t, "the replay's turn", func() bool { roundTrip(t, conn, "again"); return len(e.got()) > 4 })
	if e.session() != s || s.Addr() != moved || len(e.refused()) > 0 || len(slices.Compact(e.got())) != 3 {
		t.Errorf("the session is at %s, want %s; got %q, refused %v", s.Addr(), moved, e.got(), e.refused())
	}
}

func TestDTLSHandshakesThroughLoss(t *testing.T) {
	t.Parallel()
	ca := newPKI(t)
	server := ca.server(t, "*")
	clients := []*credentials.Client{pskClient(t, "a:"+keyA), ca.client(t, "child")}
	took := make([]time.Duration, 24)
	var all sync.WaitGroup
	for seed := range took {
		e := serveEcho(t, ListenOptions{Server: server, ConnectionID: true})
		wire := newTap(t, e.Addr(), randomLoss(uint64(seed), 0.2))
		o := Options{ConnectionID: seed&2 != 0, MTU: seed >> 2 & 1 * 102}
		all.Go(func() {
			start := time.Now()
			conn, err := Dial(t.Context(), wire.addr(), clients[seed&1], o)
			took[seed] = time.Since(start)
			if err != nil {
				t.Errorf("seed %d: %v", seed, err)
				return
			}
			_ = conn.Close()
		})
	}
	all.Wait()
	slices.Sort(took)
	t.Logf("median %v, longest %v", took[len(took)/2], took[len(took)-1])
}

func TestDTLSRepeatsALostFinished(t *testing.T) {
	t.Parallel()
	e, lost := serveEcho(t, ListenOptions{ConnectionID: true}), 0
	wire := newTap(t, e.Addr(), func(up bool, d []byte) bool {
		if !up && record.Record(d).Kind() == protocol.ContentTypeChangeCipherSpec {
			lost++
			return lost <= 2
		}
		return false
	})
	conn := mustDial(t, wire.addr(), pskClient(t, "a:"+keyA), Options{ConnectionID: true})
	roundTrip(t, conn, "one")
	roundTrip(t, conn, "two")

	// A record number is a nonce, so two different records must never share one.
	up, down := wire.seen()
	for _, datagrams := range [][][]byte{up, down} {
		used := map[uint64]record.Record{}
		for _, datagram := range datagrams {
			for r, rest := record.Next(datagram); r != nil; r, rest = record.Next(rest) {
				if !r.Encrypted() {
					continue
				}
				if other := used[r.Sequence()]; other != nil && !bytes.Equal(other, r) {
					t.Errorf("number %d is used twice", r.Sequence())
				}
				used[r.Sequence()] = r
			}
		}
		if len(used) < 3 {
			t.Errorf("%d encrypted records, want Finished and two messages", len(used))
		}
	}
}

// BenchmarkDTLSSession measures a PSK handshake, both sides together, and the
// memory that the listener keeps for it.
func BenchmarkDTLSSession(b *testing.B) {
	var lines []string
	for i := range 500 {
		lines = append(lines, fmt.Sprintf("child-%d:%s", i, keyA))
	}
	e := serveEcho(b, ListenOptions{Server: pskServer(b, strings.Join(lines, "\n")), MaxSessions: len(lines)})
	var clients []*credentials.Client
	for _, line := range lines {
		clients = append(clients, pskClient(b, line))
	}
	inUse := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	for i := 0; b.Loop(); i++ {
		conn := must(Dial(b.Context(), e.Addr(), clients[i%len(clients)], Options{}))(b).(*clientConn)
		noError(b, conn.udp.Close())
	}
	with, sessions := inUse(), e.Sessions()
	e.closeSessions(func(*session) bool { return true })
	e.reportEnded()
	e.mu.Lock()
	e.closed = nil
	e.mu.Unlock()
	b.ReportMetric((with-inUse())/float64(sessions), "B/session")
	runtime.KeepAlive(clients)
}

// FuzzDTLSDemultiplexer sends two datagrams from the address of a live session.
func FuzzDTLSDemultiplexer(f *testing.F) {
	o, a := ListenOptions{Server: pskServer(f, bothKeys), ConnectionID: true}, pskClient(f, "a:"+keyA)
	for _, cid := range []bool{false, true} {
		wire := newTap(f, serveEcho(f, o).Addr(), nil)
		roundTrip(f, mustDial(f, wire.addr(), a, Options{ConnectionID: cid}), "of another session")
		up, _ := wire.seen()
		for _, datagram := range up {
			f.Add(cid, up[0], datagram)
		}
		f.Add(cid, record.NewAlert(noSessionAlert),
			append([]byte{20, 0xfe, 0xfd, 0, 1, 0, 0, 0, 0, 0, 9, 0, 20}, make([]byte, 20)...))
	}
	f.Fuzz(func(t *testing.T, cid bool, first, second []byte) {
		e := serveEcho(t, o)
		conn := mustDial(t, e.Addr(), a, Options{ConnectionID: cid})
		for _, datagram := range [][]byte{first, second} {
			noError(t, conn.udp.Write(datagram[:min(len(datagram), 2*transport.MaxDatagram)]))
		}
		roundTrip(t, conn, "live")
		if got := e.got(); !slices.Equal(got, []string{"a live"}) {
			t.Errorf("got %q", got)
		}
	})
}
