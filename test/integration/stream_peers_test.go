//go:build linux

package integration

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// streamKind is tcp, tls or sctp, with certificates for "parent", "child" and
// "stranger" if it needs them.
type streamKind struct {
	keyFolder
	scheme string
}

func newStreamKind(t testing.TB, scheme string) streamKind {
	t.Helper()
	k := streamKind{keyFolder{t, t.TempDir()}, scheme}
	if scheme == "tls" {
		k.addCertificates("parent", "child", "stranger")
	}
	return k
}

func overTCPAndTLS(t *testing.T, test func(*testing.T, streamKind)) {
	t.Parallel()
	for _, scheme := range []string{"tcp", "tls"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			test(t, newStreamKind(t, scheme))
		})
	}
}

// listening returns the config of a listener with some more keys.
func (k streamKind) listening(addr any, more string) string {
	if k.scheme == "tls" {
		more = k.certificate("parent") + ", allow_names: [child], " + more
	}
	return fmt.Sprintf("listen: [{url: '%s://%s', %s}]\n", k.scheme, addr, more)
}

// sending returns the config of an upstream with some more keys.
func (k streamKind) sending(addr netip.AddrPort, more string) string {
	if k.scheme == "tls" {
		more = k.certificate("child") + ", server_name: parent, " + more
	}
	return fmt.Sprintf("upstreams: [{name: up, url: '%s://%s', max_delay: 20ms, %s}]\n", k.scheme, addr, more)
}

func (k streamKind) startListener(more, rest string) *node {
	k.t.Helper()
	return startNode(k.t, "%s", k.listening("127.0.0.1:0", more)+quickBuffer+toJSONFile+rest)
}

func (k streamKind) tlsConfig(name string) *tls.Config {
	k.t.Helper()
	pair, err := tls.LoadX509KeyPair(k.path(name+".crt"), k.path(name+".key"))
	must(k.t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(k.read("ca.crt")))
	return &tls.Config{
		Certificates: []tls.Certificate{pair}, RootCAs: roots, ServerName: "parent",
		ClientCAs: roots, ClientAuth: tls.RequireAndVerifyClientCert,
	}
}

// withSCTPSocket gives f a new socket and its file.
func withSCTPSocket(addr netip.AddrPort, f func(fd int, to unix.Sockaddr, file *os.File) error) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, unix.IPPROTO_SCTP)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), "sctp")
	defer func() { _ = file.Close() }()
	const noDelay = 3
	if err := unix.SetsockoptInt(fd, unix.IPPROTO_SCTP, noDelay, 1); err != nil {
		return err
	}
	return f(fd, &unix.SockaddrInet4{Addr: addr.Addr().As4(), Port: int(addr.Port())}, file)
}

// dialBelowTLS connects from a loopback address, which SCTP chooses itself.
func (k streamKind) dialBelowTLS(from string, to netip.AddrPort) (conn net.Conn, err error) {
	if k.scheme != "sctp" {
		return (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).Dial("tcp", to.String())
	}
	err = withSCTPSocket(to, func(fd int, to unix.Sockaddr, file *os.File) (err error) {
		if err = unix.Connect(fd, to); err == nil {
			conn, err = net.FileConn(file)
		}
		return err
	})
	return conn, err
}

func (k streamKind) listenBelowTLS(addr netip.AddrPort) (l net.Listener) {
	k.t.Helper()
	var err error
	listen := func(fd int, at unix.Sockaddr, file *os.File) (err error) {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
		if err = unix.Bind(fd, at); err == nil {
			if err = unix.Listen(fd, 16); err == nil {
				l, err = net.FileListener(file)
			}
		}
		return err
	}
	// A process that is being started holds a copy of the old socket for a moment.
	poll(func() bool {
		if k.scheme == "sctp" {
			err = withSCTPSocket(addr, listen)
		} else {
			l, err = net.Listen("tcp", addr.String())
		}
		return err == nil
	})
	must(k.t, err)
	return l
}

// streamMeter is a connection to a node's first listener.
type streamMeter struct {
	t testing.TB
	net.Conn
}

func (k streamKind) dial(n *node) streamMeter { return k.dialFrom("127.0.0.1", n) }

func (k streamKind) dialFrom(from string, n *node) streamMeter {
	k.t.Helper()
	conn, err := k.dialBelowTLS(from, n.addr(0))
	must(k.t, err)
	k.t.Cleanup(func() { _ = conn.Close() })
	must(k.t, conn.SetDeadline(time.Now().Add(patience)))
	if k.scheme == "tls" {
		return streamMeter{k.t, tls.Client(conn, k.tlsConfig("child"))}
	}
	return streamMeter{k.t, conn}
}

// write joins the pieces.
func (m streamMeter) write(pieces ...[]byte) {
	m.t.Helper()
	_, err := m.Write(slices.Concat(pieces...))
	must(m.t, err)
}

// send returns once the node has read the messages.
func (m streamMeter) send(n *node, messages ...[]byte) status {
	m.t.Helper()
	m.write(messages...)
	n.fed += len(messages)
	return n.awaitRead()
}

func (m streamMeter) expectEnd() {
	m.t.Helper()
	if _, err := io.Copy(io.Discard, m); os.IsTimeout(err) {
		m.t.Fatal("the node keeps the connection")
	}
}

// streamServer gives each connection a goroutine. It can be closed and opened again.
type streamServer struct {
	kind    streamKind
	addr    netip.AddrPort
	serve   func(net.Conn)
	workers sync.WaitGroup

	mu       sync.Mutex
	listener net.Listener
	conns    []net.Conn
}

func (k streamKind) newServer(serve func(net.Conn)) *streamServer {
	k.t.Helper()
	s := &streamServer{kind: k, addr: unusedPort(k.t), serve: serve}
	s.open()
	k.t.Cleanup(s.close)
	return s
}

func (s *streamServer) open() {
	s.kind.t.Helper()
	listener := s.kind.listenBelowTLS(s.addr)
	s.listener = listener
	s.workers.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			s.mu.Lock()
			if s.conns = append(s.conns, conn); s.listener == nil {
				_ = conn.Close()
			}
			s.mu.Unlock()
			s.workers.Go(func() { s.serve(conn) })
		}
	})
}

func (s *streamServer) close() {
	s.mu.Lock()
	if s.listener != nil {
		_ = s.listener.Close()
	}
	for _, conn := range s.conns {
		_ = conn.Close()
	}
	s.listener, s.conns = nil, nil
	s.mu.Unlock()
	s.workers.Wait()
}

// streamCollector is a plain receiver with the strict decoder.
type streamCollector struct {
	*collector
	*streamServer
	// stall is held while the collector does not read.
	stall sync.RWMutex
}

func (k streamKind) newCollector() *streamCollector {
	k.t.Helper()
	c := &streamCollector{collector: closedCollector(k.t)}
	var config *tls.Config
	if k.scheme == "tls" {
		config = k.tlsConfig("parent")
	}
	c.streamServer = k.newServer(func(conn net.Conn) {
		from := netip.MustParseAddrPort(conn.RemoteAddr().String())
		if config != nil {
			conn = tls.Server(conn, config)
		}
		_, _ = conn.Write([]byte("a greeting that the sender must ignore\n"))
		c.stall.RLock()
		defer c.stall.RUnlock()
		c.takeStream(conn, from, k.scheme == "sctp")
	})
	return c
}

// takeStream reads a connection to its end. With whole set, each read must bring
// exactly one message.
func (c *collector) takeStream(r io.Reader, from netip.AddrPort, whole bool) {
	for {
		data := make([]byte, 2048)
		var size int
		var err error
		if whole {
			size, err = r.Read(data)
		} else if _, err = io.ReadFull(r, data[:2]); err == nil {
			size = max(int(binary.BigEndian.Uint16(data)&0x3ff), 2)
			_, err = io.ReadFull(r, data[2:size])
		}
		if err != nil {
			return
		}
		c.take(packet{at: time.Now(), from: from, data: slices.Clone(data[:size])})
	}
}

// newChopper relays connections to an address. It passes on what it gets in turn
// byte by byte, and joined with whatever follows soon.
func (k streamKind) newChopper(to netip.AddrPort) *streamServer {
	chop := func(dst, src net.Conn) {
		defer func() { _, _ = dst.Close(), src.Close() }()
		buf := make([]byte, 1<<16)
		for turn := 0; ; turn++ {
			piece := 1
			if turn%2 == 1 {
				piece = len(buf)
				time.Sleep(2 * time.Millisecond)
			}
			size, err := src.Read(buf[:min(piece+300, len(buf))])
			for part := range slices.Chunk(buf[:size], piece) {
				if _, err := dst.Write(part); err != nil {
					return
				}
			}
			if err != nil {
				return
			}
		}
	}
	return k.newServer(func(front net.Conn) {
		back, err := k.dialBelowTLS("127.0.0.1", to)
		if err != nil {
			_ = front.Close()
			return
		}
		var both sync.WaitGroup
		both.Go(func() { chop(front, back) })
		chop(back, front)
		both.Wait()
	})
}
