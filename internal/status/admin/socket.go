// Package admin is the Unix socket through which commands such as status, meters, tail and
// reload reach a running node. It has the server, the client, and the tables that they print.
package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/internal/util/durable"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// A client writes a request as JSON, and reads one reply, or many for a tail. Only
// this program speaks the protocol; scripts use the commands.
type request struct {
	Command string
	Meters  []string `json:",omitempty"`
	Discard bool     `json:",omitempty"`
}

type reply struct {
	Error   string         `json:",omitempty"`
	Status  status.Status  `json:",omitzero"`
	Meters  []meters.Meter `json:",omitempty"`
	Line    string         `json:",omitempty"`
	Skipped uint64         `json:",omitempty"`
}

const (
	commandStatus = "status"
	commandMeters = "meters"
	commandForget = "forget"
	commandTail   = "tail"
	commandReload = "reload"
)

const (
	maxClients     = 16
	maxTails       = 8
	maxRequestSize = 64 * 1024
	// timeout is long enough for a reload to stop upstreams and wait for a slow commit.
	timeout = 30 * time.Second
	// maxSocketPath is what sockaddr_un holds on every system.
	maxSocketPath = 100
)

// Node is the running node, as the server sees it.
type Node interface {
	Status() status.Status
	Meters() []meters.Meter
	Forget(meter string) (meters.Meter, error)
	Reload(ctx context.Context, discard bool) error
	Tail(ctx context.Context, selected []string, send func(line []byte, skipped uint64) error)
}

// Server answers on a Unix socket that only its owner can open.
type Server struct {
	path     string
	listener *net.UnixListener
	tails    atomic.Int32
}

// Listen creates the socket. It replaces one that a crashed node has left behind.
func Listen(path string) (*Server, error) {
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("admin socket %s: a file is in the way; move it, or set admin.socket", path)
		}
		if conn, err := dial(context.Background(), path); err == nil {
			return nil, errors.Join(fmt.Errorf("admin socket %s: another node answers there; set admin.socket", path), conn.Close())
		}
		if err := os.Remove(path); err != nil {
			return nil, fmt.Errorf("admin socket: %w", err)
		}
	}
	s := &Server{path: path}
	err := durable.MakeParentDirs(path)
	if err == nil {
		err = withShortPath(path, func(short string) (err error) {
			s.listener, err = listenPrivate(short)
			return err
		})
	}
	if err != nil {
		return nil, fmt.Errorf("admin socket %s: %w; "+
			"set admin.socket to a path on a filesystem that has sockets, such as /run or /tmp", path, err)
	}
	s.listener.SetUnlinkOnClose(false)
	if err := os.Chmod(path, 0o600); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// withShortPath calls f with a path to the socket that is short enough for sockaddr_un.
func withShortPath(path string, f func(string) error) error {
	if len(path) <= maxSocketPath || runtime.GOOS != "linux" {
		return f(path)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(f(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path))), dir.Close())
}

// Close removes the socket.
func (s *Server) Close() {
	_ = s.listener.Close() // Serve may have closed it.
	_ = os.Remove(s.path)  // On a read-only disk it stays for the next start to replace.
}

// Serve answers until the context ends.
func (s *Server) Serve(ctx context.Context, node Node) {
	defer context.AfterFunc(ctx, func() { _ = s.listener.Close() })()
	var clients sync.WaitGroup
	defer clients.Wait()
	slots := make(chan struct{}, maxClients)
	for ctx.Err() == nil {
		conn, err := s.listener.Accept()
		if err != nil {
			// Out of descriptors, most likely; they may come back.
			idle.Sleep(ctx, time.Second)
			continue
		}
		select {
		case slots <- struct{}{}:
		case <-ctx.Done():
			_ = conn.Close()
			return
		}
		clients.Go(func() {
			defer func() { <-slots }()
			s.answer(ctx, conn, node)
		})
	}
}

// answer handles one request. It ignores write errors, which only mean that the client has
// gone.
func (s *Server) answer(ctx context.Context, conn net.Conn, node Node) {
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(timeout))
	var req request
	var r reply
	err := json.NewDecoder(io.LimitReader(conn, maxRequestSize)).Decode(&req)
	switch {
	case err != nil:
	case req.Command == commandStatus:
		r.Status = node.Status()
	case req.Command == commandMeters:
		r.Meters = node.Meters()
	case req.Command == commandForget && len(req.Meters) == 1:
		r.Meters = make([]meters.Meter, 1)
		r.Meters[0], err = node.Forget(req.Meters[0])
	case req.Command == commandReload:
		err = node.Reload(ctx, req.Discard)
	case req.Command == commandTail:
		err = s.tail(ctx, conn, node, req.Meters)
	default:
		err = errors.New("the running node is of another version, and does not know this command; restart it")
	}
	if err != nil {
		r.Error = err.Error()
	}
	_ = json.NewEncoder(conn).Encode(r)
}

func (s *Server) tail(ctx context.Context, conn net.Conn, node Node, selected []string) error {
	defer s.tails.Add(-1)
	running := s.tails.Add(1)
	if running > maxTails {
		return fmt.Errorf("%d tails are running already; end one", maxTails)
	}
	_ = conn.SetDeadline(time.Time{})
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() {
		_, _ = io.Copy(io.Discard, conn) // It ends when the client goes.
		cancel()
	})
	out := json.NewEncoder(conn)
	node.Tail(ctx, selected, func(line []byte, skipped uint64) error {
		return out.Encode(reply{Line: string(line), Skipped: skipped})
	})
	return conn.Close()
}
