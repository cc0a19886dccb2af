package daemon

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/internal/admin"
	"github.com/tinyipfix/concentrator/internal/idle"
)

// adminRetry is how often a socket that the disk would not take is tried again.
const adminRetry = 2 * time.Second

// openAdmin lets the node start on a disk that takes no new file, since the socket
// is beside the buffer unless set.
func (n *Node) openAdmin(path string) (err error) {
	n.admin, err = admin.Listen(path)
	for _, cause := range []error{syscall.ENOSPC, syscall.EROFS, syscall.EDQUOT, syscall.EIO} {
		if errors.Is(err, cause) {
			n.log.Error().Err(err).Msg("status and the other commands cannot reach this node until the disk can be written")
			return nil
		}
	}
	return err
}

func (n *Node) serveAdmin(ctx context.Context) {
	for n.admin == nil {
		if !idle.Sleep(ctx, adminRetry) {
			return
		}
		n.admin, _ = admin.Listen(n.setup.Load().cfg.Admin.Socket) // The cause has been logged.
	}
	n.admin.Serve(ctx, n)
}
