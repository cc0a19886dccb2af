package transport

import (
	"context"
	"fmt"
	"io"
)

// ErrAnswered is how Read fails once the peer has answered Goodbye.
var ErrAnswered = fmt.Errorf("the peer answered the end of the session: %w", io.EOF)

// GracefulCloser is a Conn whose peer can confirm the end of the session.
type GracefulCloser interface {
	// Goodbye ends the sending, and reports whether the peer ends its side in
	// answer. Another goroutine must be in Read. Close is still needed.
	Goodbye(ctx context.Context) (answered bool)
}
