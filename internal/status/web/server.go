//go:build !lite

package web

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Built says whether this build has an HTTP server.
const Built = true

const (
	maxConnections = 64
	maxHeaderSize  = 16 * 1024
	readTimeout    = 5 * time.Second
	writeTimeout   = 20 * time.Second
	idleTimeout    = 30 * time.Second

	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
	plainText = "text/plain; charset=utf-8"
)

// Server answers GET requests about one node, and changes nothing.
type Server struct {
	node     Node
	listener net.Listener
	addr     netip.AddrPort
	history  history

	// queryMu lets only one request at a time query the node, so that clients cannot use more than
	// one core. It also guards counters.
	queryMu  sync.Mutex
	counters counters
}

// Listen binds a host and port. The caller must Close the server.
func Listen(address string, node Node) (*Server, error) {
	// A Multipath TCP socket reports neither its zone nor that it has stopped listening.
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	listener, err := config.Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, err
	}
	tcp, _ := listener.Addr().(*net.TCPAddr)
	return &Server{node: node, listener: listener, addr: netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), tcp.AddrPort().Port())}, nil
}

// Addr returns the address that the server is bound to.
func (s *Server) Addr() netip.AddrPort { return s.addr }

// URL returns where the page is, seen from this machine.
func (s *Server) URL() string {
	if s.addr.Addr().IsUnspecified() {
		return fmt.Sprintf("http://localhost:%d/", s.addr.Port())
	}
	return "http://" + strings.Replace(s.addr.String(), "%", "%25", 1) + "/"
}

// Close frees the port.
func (s *Server) Close() error {
	_ = s.listener.Close() // Serve may have closed it.
	return nil
}

// Serve answers, and samples the backlogs, until the context ends or the socket
// fails. It returns why it stopped, and cannot be called again.
func (s *Server) Serve(ctx context.Context) error {
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var open atomic.Int32
	server := &http.Server{
		Handler: s, MaxHeaderBytes: maxHeaderSize, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		// Client errors must not fill the node's log.
		ErrorLog: log.New(io.Discard, "", 0),
		ConnState: func(conn net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				workers.Add(1)
				count := open.Add(1)
				if count > maxConnections {
					_ = conn.Close()
				}
			case http.StateClosed:
				open.Add(-1)
				workers.Done()
			default:
			}
		},
	}
	workers.Go(func() {
		s.history.sample(ctx, s.node.Backlogs)
		_ = server.Close() // Clients will retry.
	})
	return server.Serve(s.listener) // It retries temporary errors itself.
}

// ServeHTTP answers one request. It ignores write errors, which only mean that the client has
// gone.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	code, kind, body := s.answer(r)
	h := w.Header()
	h.Set("Content-Type", kind)
	h.Set("Content-Security-Policy", contentPolicy)
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	h.Set("Allow", "GET, HEAD")
	w.WriteHeader(code)
	_, _ = w.Write(body)
}

func (s *Server) answer(r *http.Request) (code int, kind string, body []byte) {
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return http.StatusMethodNotAllowed, plainText, []byte("this server is read-only\n")
	case s.addr.Addr().IsLoopback() && !isLiteralHost(r.Host):
		return http.StatusForbidden, plainText, []byte("this server is on loopback; ask for it as localhost or by its IP address\n")
	}
	if file, ok := files[r.URL.Path]; ok {
		return http.StatusOK, file.kind, []byte(file.text)
	}
	s.queryMu.Lock()
	defer s.queryMu.Unlock()
	switch {
	case r.Context().Err() != nil:
		return http.StatusServiceUnavailable, plainText, nil
	case r.URL.Path == "/metrics":
		return http.StatusOK, "text/plain; version=0.0.4; charset=utf-8", s.counters.render(s.node.Status())
	case r.URL.Path == "/healthz":
		return s.health()
	case r.URL.Path == "/page.json":
		return s.pageData(r.URL.Query())
	}
	return http.StatusNotFound, plainText, []byte("there is only /, /metrics and /healthz\n")
}

// isLiteralHost reports whether a Host header is an IP address or localhost. Refusing other
// names prevents DNS rebinding, by which another site could read the page through a browser on
// this machine.
func isLiteralHost(header string) bool {
	host, _, err := net.SplitHostPort(header)
	if err != nil {
		host = strings.Trim(header, "[]")
	}
	_, err = netip.ParseAddr(host)
	return err == nil || host == "" || strings.EqualFold(host, "localhost")
}

// health fails only while readings are being lost, and lists every problem.
func (s *Server) health() (code int, kind string, body []byte) {
	current := s.node.Status()
	code, word := http.StatusOK, "ok"
	if current.Failing {
		code, word = http.StatusServiceUnavailable, "failing"
	}
	return code, plainText, []byte(strings.Join(append([]string{word}, current.Problems...), "\n") + "\n")
}
