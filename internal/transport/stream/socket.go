package stream

import (
	"net"
	"sync/atomic"
	"time"
)

// countingConn counts what is written below TLS, which is what the peer's kernel
// acknowledges.
type countingConn struct {
	*net.TCPConn
	written atomic.Uint64
}

func (c *countingConn) Write(b []byte) (int, error) {
	n, err := c.TCPConn.Write(b)
	c.written.Add(uint64(n))
	return n, err
}

// abort resets a connection, which tells the peer that its bytes were not read.
func abort(socket *net.TCPConn) error {
	_ = socket.SetLinger(0) // Without it the close is an ordinary one.
	return socket.Close()
}

// closePromptly closes conn, which is the socket or TLS over it.
func closePromptly(conn net.Conn, socket *net.TCPConn) error {
	defer time.AfterFunc(closeGrace, func() { _ = socket.Close() }).Stop()
	return conn.Close()
}
