package transport

import (
	"errors"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A node writes to sessions while it holds the lock that all its inputs need.
func TestDTLSSessionWriteWaitsNeitherForTheSocketNorForTheHandler(t *testing.T) {
	t.Parallel()
	e := serveEcho(t, DTLSListenOptions{})
	conn := dialSecure(t, e.Addr(), pskClient(t, "a:"+keyA), DTLSOptions{})
	roundTrip(t, conn, "x")
	entered, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	e.mu.Lock()
	e.before = func(Session, []byte) {
		close(entered)
		<-release
	}
	e.mu.Unlock()
	succeed(t, conn.Write([]byte("x")))
	<-entered

	restore := stallSending(t, e.socket)
	defer restore()
	failed := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < 100_000 && err == nil; i++ {
			err = e.session().Write(make([]byte, 1000))
		}
		failed <- err
	}()
	select {
	case err := <-failed:
		if !errors.Is(err, unix.EAGAIN) {
			t.Errorf("Write to a full socket = %v", err)
		}
	case <-time.After(dtlsPatience):
		t.Error("Write waits")
	}
}

// stallSending gives a socket a send buffer that fills, which that of UDP on loopback
// never does. It puts a blocking TCP socket, which nobody reads, in its place.
func stallSending(t *testing.T, s *Socket) (restore func()) {
	t.Helper()
	deaf := sure(net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))(t)
	addr := deaf.Addr().(*net.TCPAddr).AddrPort()
	tcp := sure(unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))(t)
	udp := sure(unix.FcntlInt(uintptr(s.fd), unix.F_DUPFD_CLOEXEC, 0))(t)
	succeed(t, unix.SetsockoptInt(tcp, unix.SOL_SOCKET, unix.SO_SNDBUF, 4096))
	succeed(t, unix.Connect(tcp, &unix.SockaddrInet4{Addr: addr.Addr().As4(), Port: int(addr.Port())}))
	succeed(t, unix.Dup3(tcp, s.fd, unix.O_CLOEXEC))
	return func() {
		succeed(t, errors.Join(unix.Dup3(udp, s.fd, unix.O_CLOEXEC), unix.Close(udp), unix.Close(tcp), deaf.Close()))
	}
}
