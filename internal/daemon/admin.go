package daemon

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/status/admin"
	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/internal/util/task"
)

// adminRetry is the pause between attempts to create the socket.
const adminRetry = 2 * time.Second

// adminSocket keeps the admin server listening at its path. By default the path is next to the
// buffer, so a full disk or a mount affects both.
type adminSocket struct {
	node *Node
	path string
	// wake asks serve to check that the socket is still at its path.
	wake chan struct{}

	// server is nil while there is no socket. While serve runs, only it uses these two.
	server *admin.Server
	file   os.FileInfo
}

// adminNode is the admin.Node. The node answers status and reload, and its pipeline
// answers the commands about meters.
type adminNode struct {
	*Node
	*ingest.Pipeline
}

// openAdmin creates the socket. A full, read-only or failing disk is only logged, so that the
// node can still start; serve tries again.
func openAdmin(n *Node, path string) (*adminSocket, error) {
	a := &adminSocket{node: n, path: path, wake: make(chan struct{}, 1)}
	err := a.listen()
	for _, cause := range []error{syscall.ENOSPC, syscall.EROFS, syscall.EDQUOT, syscall.EIO} {
		if errors.Is(err, cause) {
			a.logFailure(err)
			return a, nil
		}
	}
	return a, err
}

func (a *adminSocket) listen() (err error) {
	a.server, err = admin.Listen(a.path)
	a.file, _ = os.Lstat(a.path) // If it has gone already, the next check finds that.
	return err
}

func (a *adminSocket) logFailure(err error) {
	a.node.log.Error().Err(err).Msg("status and the other commands cannot reach this node until its socket can be made")
}

func (a *adminSocket) isAtPath() bool {
	there, err := os.Lstat(a.path)
	return err == nil && os.SameFile(there, a.file)
}

// serve answers until the context ends. It makes a new socket whenever the old one
// has been deleted, or hidden by a mount.
func (a *adminSocket) serve(ctx context.Context) {
	for ctx.Err() == nil {
		if a.server == nil {
			if !idle.Sleep(ctx, adminRetry) {
				return
			}
			if err := a.listen(); err == nil { // The first failure was logged, so later ones are not.
				a.node.storage.signal()
			}
			continue
		}
		answering := task.Start(func(ctx context.Context) { a.server.Serve(ctx, adminNode{a.node, a.node.pipeline}) })
		removed := a.waitForRemoval(ctx)
		answering.Stop()
		if !removed {
			return
		}
		if err := a.listen(); err != nil {
			a.logFailure(err)
		}
		a.node.storage.signal() // The new socket must be watched.
	}
}

// waitForRemoval waits until the socket is no longer at its path. It reports false if the context
// ends first.
func (a *adminSocket) waitForRemoval(ctx context.Context) bool {
	for {
		select {
		case <-ctx.Done():
			return false
		case <-a.wake:
			if !a.isAtPath() {
				return true
			}
		}
	}
}

// close removes the socket. It may be called on nil, and more than once.
func (a *adminSocket) close() {
	if a != nil && a.server != nil {
		a.server.Close()
		a.server = nil
	}
}
