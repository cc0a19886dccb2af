package transport

import (
	"context"
	"fmt"
	"io"
)

// Conn carries whole messages to one peer. One goroutine may read while another
// writes.
type Conn interface {
	Write(message []byte) error
	// Read waits for a message from the peer. It fails when the peer is known to
	// be gone, and after Close.
	Read(buf []byte) (int, error)
	// Overhead returns how many bytes the transport adds to a message within a
	// UDP payload.
	Overhead() int
	Close() error
}

// GracefulCloser is a Conn whose peer can answer a shutdown of the session.
type GracefulCloser interface {
	// Shutdown shuts down the sending side, and reports whether the peer answers by closing
	// its own. Another goroutine must be in Read. Close is still needed afterwards.
	Shutdown(ctx context.Context) (answered bool)
}

// ErrShutdownAnswered is what Read returns once the peer has answered a graceful shutdown.
var ErrShutdownAnswered = fmt.Errorf("the peer answered the end of the session: %w", io.EOF)
