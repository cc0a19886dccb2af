package admin

import (
	"bufio"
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
	"strings"
	"sync"
	"syscall"
	"time"
)

// A client writes one line with a command, and reads the answer to the end.
const commandStatus = "status"

const (
	maxClients     = 16
	maxCommandSize = 1024
	// timeout is long enough for a status to wait behind a slow commit.
	timeout = 15 * time.Second
	// maxSocketPath is what sockaddr_un holds on every system.
	maxSocketPath = 100
)

// Node is what the server answers for.
type Node interface {
	Status() Status
}

// Server answers on a Unix socket that only its owner can open.
type Server struct {
	path     string
	listener *net.UnixListener
}

// Listen makes the socket, in place of one that a dead node left.
func Listen(path string) (*Server, error) {
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("admin socket %s: a file is in the way; move it, or set admin.socket", path)
		}
		if conn, err := dial(context.Background(), path); err == nil {
			return nil, errors.Join(fmt.Errorf("admin socket %s: another node answers there; set admin.socket", path), conn.Close())
		}
		_ = os.Remove(path) // Binding reports it if this failed.
	}
	s := &Server{path: path}
	err := withShortPath(path, func(short string) (err error) {
		s.listener, err = listenPrivate(short)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("admin socket %s: %w; set admin.socket to a path on a filesystem that has sockets, such as /run or /tmp", path, err)
	}
	s.listener.SetUnlinkOnClose(false)
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// withShortPath gives f a name for the socket that fits an address.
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
func (s *Server) Close() error {
	_ = s.listener.Close() // Serve may have closed it.
	return os.Remove(s.path)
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
			select {
			case <-ctx.Done():
			case <-time.After(time.Second):
			}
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
			answer(ctx, conn, node)
		})
	}
}

// answer ignores errors: a client that has gone is nobody's loss.
func answer(ctx context.Context, conn net.Conn, node Node) {
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(timeout))
	line, _ := bufio.NewReader(io.LimitReader(conn, maxCommandSize)).ReadString('\n')
	if strings.TrimSpace(line) == commandStatus {
		_ = json.NewEncoder(conn).Encode(node.Status())
	}
}

func dial(ctx context.Context, path string) (conn net.Conn, err error) {
	err = withShortPath(path, func(short string) (err error) {
		conn, err = (&net.Dialer{Timeout: timeout}).DialContext(ctx, "unix", short)
		return err
	})
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("no node answers on %s; start one with 'concentrator run' and the same config", path)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%s is private to the user that runs the node; run this command as that user or as root", path)
	}
	return conn, err
}

// AskStatus returns the status of the node at a socket.
func AskStatus(ctx context.Context, path string) (status Status, err error) {
	conn, err := dial(ctx, path)
	if err != nil {
		return status, err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err = conn.SetDeadline(time.Now().Add(timeout)); err == nil {
		_, err = fmt.Fprintln(conn, commandStatus)
	}
	if err == nil {
		err = json.NewDecoder(conn).Decode(&status)
	}
	if err != nil {
		return status, fmt.Errorf("asking the node at %s: %w", path, err)
	}
	return status, nil
}
