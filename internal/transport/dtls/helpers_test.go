package dtls

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

const (
	testTimeout = 20 * time.Second
	keyA        = "000102030405060708090a0b0c0d0e0f"
	keyB        = "f0f1f2f3f4f5f6f7f8f9fafbfcfdfeff"
	bothKeys    = "a:" + keyA + "\nb:" + keyB
)

// must returns a function that gives the value, or fails the test if there was an error.
func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func noError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func waitFor(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(testTimeout); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func pskFiles(t testing.TB, lines string) credentials.Files {
	path := filepath.Join(t.TempDir(), "keys.psk")
	noError(t, os.WriteFile(path, []byte(lines), 0o600))
	return credentials.Files{PSK: path}
}

func pskClient(t testing.TB, line string) *credentials.Client {
	return must(credentials.LoadClient(pskFiles(t, line), ""))(t)
}

func pskServer(t testing.TB, lines string) *credentials.Server {
	return must(credentials.LoadServer(pskFiles(t, lines), nil))(t)
}

// pki is a CA with certificates for parent, child, stranger and expired.
type pki struct{ credentials.Folder }

func newPKI(t testing.TB) pki {
	f, past := credentials.Folder(t.TempDir()), time.Now().AddDate(0, 0, -10)
	must(f.AddCA(past, 100))(t)
	must(f.AddCertificates([]string{"parent", "child", "stranger"}, nil, past, 50))(t)
	must(f.AddCertificates([]string{"expired"}, nil, past, 1))(t)
	return pki{f}
}

func (p pki) files(name string) credentials.Files {
	return credentials.Files{Cert: p.Path(name + ".crt"), Key: p.Path(name + ".key"), CA: p.Path("ca.crt")}
}

func (p pki) client(t testing.TB, name string) *credentials.Client {
	return must(credentials.LoadClient(p.files(name), "parent"))(t)
}

// server also takes bothKeys.
func (p pki) server(t testing.TB, allow ...string) *credentials.Server {
	f := p.files("parent")
	f.PSK = pskFiles(t, bothKeys).PSK
	return must(credentials.LoadServer(f, allow))(t)
}

// echoServer is a listener that sends each message back and notes all events.
type echoServer struct {
	*Listener
	stop func()

	mu       sync.Mutex
	before   func(transport.Session, []byte)
	messages []string // Each is "identity message".
	last     transport.Session
	closed   []transport.Session
	refusals []transport.Refusal
	errors   []error
}

func serveEcho(t testing.TB, o ListenOptions) *echoServer {
	if o.Server == nil {
		o.Server = pskServer(t, bothKeys)
	}
	e := &echoServer{Listener: must(Listen(transport.URL{Scheme: transport.UDP, Host: "127.0.0.1"}, o))(t)}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- e.Serve(ctx, e) }()
	e.stop = sync.OnceFunc(func() {
		cancel()
		noError(t, <-done)
		noError(t, e.Close())
	})
	t.Cleanup(e.stop)
	return e
}

func (e *echoServer) Message(s transport.Session, message []byte) {
	if before := withLock(e, func() func(transport.Session, []byte) { return e.before }); before != nil {
		before(s, message)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.messages, e.last = append(e.messages, s.Identity()+" "+string(message)), s
	_ = s.Write(message)
}

func (e *echoServer) Closed(s transport.Session) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.closed = append(e.closed, s)
}

func (e *echoServer) Refused(_ netip.AddrPort, why transport.Refusal, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.refusals, e.errors = append(e.refusals, why), append(e.errors, err)
}

func withLock[T any](e *echoServer, at func() T) T {
	e.mu.Lock()
	defer e.mu.Unlock()
	return at()
}

func (e *echoServer) got() []string {
	return withLock(e, func() []string { return slices.Clone(e.messages) })
}

func (e *echoServer) refused() []transport.Refusal {
	return withLock(e, func() []transport.Refusal { return slices.Clone(e.refusals) })
}

func (e *echoServer) session() transport.Session {
	return withLock(e, func() transport.Session { return e.last })
}
func (e *echoServer) closedCount() int { return withLock(e, func() int { return len(e.closed) }) }

func (e *echoServer) pending() int {
	e.Listener.mu.Lock()
	defer e.Listener.mu.Unlock()
	return len(e.handshakes)
}

func mustDial(t testing.TB, addr netip.AddrPort, c *credentials.Client, o Options) *clientConn {
	t.Helper()
	conn := must(Dial(t.Context(), addr, c, o))(t).(*clientConn)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func readMessage(c *clientConn) (string, error) {
	_ = c.udp.SetReadDeadline(time.Now().Add(testTimeout))
	buf := make([]byte, transport.MaxDatagram)
	n, err := c.Read(buf)
	return string(buf[:n]), err
}

func roundTrip(t testing.TB, c *clientConn, message string) {
	t.Helper()
	noError(t, c.Write([]byte(message)))
	if got, err := readMessage(c); got != message {
		t.Fatalf("echo of %q = %q, %v", message, got, err)
	}
}

func socketTo(t testing.TB, from, to netip.AddrPort) *net.UDPConn {
	conn := must(new(net.Dialer).DialUDP(t.Context(), "udp", from, to))(t)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func loopbackSocket(t testing.TB) *net.UDPConn {
	conn := must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))(t)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// tap is a UDP relay for one client. It records each datagram, and drops those for which
// lose returns true.
type tap struct {
	front   *net.UDPConn
	server  netip.AddrPort
	lose    func(up bool, datagram []byte) bool
	workers sync.WaitGroup

	mu       sync.Mutex
	back     *net.UDPConn
	client   netip.AddrPort
	up, down [][]byte
}

func newTap(t testing.TB, server netip.AddrPort, lose func(bool, []byte) bool) *tap {
	r := &tap{server: server, lose: lose}
	t.Cleanup(r.workers.Wait)
	r.front = loopbackSocket(t)
	r.rebind(t)
	r.workers.Go(func() { r.copy(r.front, true) })
	return r
}

func randomLoss(seed uint64, share float64) func(bool, []byte) bool {
	sources := map[bool]*rand.Rand{true: rand.New(rand.NewPCG(seed, 1)), false: rand.New(rand.NewPCG(seed, 2))}
	return func(up bool, _ []byte) bool { return sources[up].Float64() < share }
}

func (r *tap) addr() netip.AddrPort { return transport.LocalAddr(r.front) }

// rebind gives the client another port, as a NAT may.
func (r *tap) rebind(t testing.TB) netip.AddrPort {
	back := loopbackSocket(t)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.back != nil {
		_ = r.back.Close()
	}
	r.back = back
	r.workers.Go(func() { r.copy(back, false) })
	return transport.LocalAddr(back)
}

func (r *tap) copy(from *net.UDPConn, up bool) {
	buf := make([]byte, maxFlight)
	for {
		n, sender, err := from.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		datagram := bytes.Clone(buf[:n])
		r.mu.Lock()
		out, to := r.front, r.client
		if up {
			r.client, r.up, out, to = sender, append(r.up, datagram), r.back, r.server
		} else {
			r.down = append(r.down, datagram)
		}
		if r.lose == nil || !r.lose(up, datagram) {
			_, _ = out.WriteToUDPAddrPort(datagram, to)
		}
		r.mu.Unlock()
	}
}

func (r *tap) seen() (up, down [][]byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.up), slices.Clone(r.down)
}

// inject sends to the server from the client's address.
func (r *tap) inject(t testing.TB, datagram []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	must(r.back.WriteToUDPAddrPort(datagram, r.server))(t)
}
