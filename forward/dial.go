package forward

import (
	"context"

	"github.com/tinyipfix/concentrator/internal/transport"
)

// dial opens a transport session.
func (u *Upstream) dial(ctx context.Context, to target) (transport.Conn, error) {
	return transport.DialUDP(ctx, to.addr)
}
