package dtls

import (
	"errors"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tinyipfix/concentrator/internal/transport"
)

// A node writes to sessions while it holds the lock that all its inputs need.
func TestDTLSSessionWriteWaitsNeitherForTheSocketNorForTheHandler(t *testing.T) {
	t.Parallel()
	e := serveEcho(t, ListenOptions{})
	conn := mustDial(t, e.Addr(), pskClient(t, "a:"+keyA), Options{})
	roundTrip(t, conn, "x")
	entered, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	e.mu.Lock()
	e.before = func(transport.Session, []byte) {
		close(entered)
		<-release
	}
	e.mu.Unlock()
	noError(t, conn.Write([]byte("x")))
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
	case <-time.After(testTimeout):
		t.Error("Write waits")
	}
}

// stallSending gives a socket a send buffer that fills, which that of UDP on loopback
// never does. It puts a blocking TCP socket, which nobody reads, in its place.
func stallSending(t *testing.T, s *transport.Socket) (restore func()) {
	t.Helper()
	unread := must(net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))(t)
	addr := unread.Addr().(*net.TCPAddr).AddrPort()
	tcp := must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))(t)
	fd := descriptorOf(t, s)
	udp := must(unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0))(t)
	noError(t, unix.SetsockoptInt(tcp, unix.SOL_SOCKET, unix.SO_SNDBUF, 4096))
	noError(t, unix.Connect(tcp, &unix.SockaddrInet4{Addr: addr.Addr().As4(), Port: int(addr.Port())}))
	noError(t, unix.Dup3(tcp, fd, unix.O_CLOEXEC))
	return func() {
		noError(t, errors.Join(unix.Dup3(udp, fd, unix.O_CLOEXEC), unix.Close(udp), unix.Close(tcp), unread.Close()))
	}
}

// descriptorOf finds a UDP socket among the open files of the process.
func descriptorOf(t *testing.T, s *transport.Socket) int {
	t.Helper()
	for fd := range 1 << 16 {
		kind, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE) // Most are not sockets.
		name, _ := unix.Getsockname(fd)
		bound, ok := name.(*unix.SockaddrInet4)
		if ok && kind == unix.SOCK_DGRAM && bound.Addr == s.Addr().Addr().As4() && bound.Port == int(s.Addr().Port()) {
			return fd
		}
	}
	t.Fatal("the socket is not open")
	return -1
}
