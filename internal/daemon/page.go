package daemon

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"syscall"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/status/web"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/util/problem"
)

// page is the HTTP server. A nil one is none.
type page struct {
	address string
	server  pageServer
	crew    crew
	// stopWatching takes the page out of the node's problems.
	stopWatching func()
}

// pageServer is an endpoint whose socket is a web.Server.
type pageServer struct{ *endpoint }

// URL returns where the page is, or nothing while it is not bound.
func (s pageServer) URL() string {
	if server, ok := s.current().(*web.Server); ok {
		return server.URL()
	}
	return ""
}

func (p *page) serves(cfg *config.Config) bool {
	if p == nil {
		return cfg.Admin.HTTP == ""
	}
	return p.address == cfg.Admin.HTTP
}

func (n *Node) openPage(old *page, cfg *config.Config) (*page, error) {
	if cfg.Admin.HTTP == "" {
		return nil, nil
	}
	p := &page{address: cfg.Admin.HTTP}
	u, err := transport.ParseURL("tcp://"+p.address, transport.TCP)
	if err == nil {
		p.server.endpoint, err = openEndpoint(u, n.openPageServer, n.log.With().Str("admin.http", p.address).Logger())
	}
	if errors.Is(err, syscall.EADDRINUSE) && old != nil && old.server.boundURL().Port == u.Port {
		return nil, errors.New("admin.http has changed its host but not its port, which takes a restart; restart the node, or change it back")
	}
	if err != nil {
		return nil, fmt.Errorf("the status page cannot listen on %s: %w", p.address, err)
	}
	p.stopWatching = n.problems.Watch(p.problems)
	return p, nil
}

func (n *Node) openPageServer(local transport.URL) (socket, serveFunc, error) {
	server, err := web.Listen(net.JoinHostPort(local.Host, strconv.Itoa(int(local.Port))), n)
	if err != nil {
		return nil, nil, err
	}
	n.log.Info().Str("url", server.URL()).Msg("serving the status page")
	return server, server.Serve, nil
}

func (p *page) problems() []problem.Problem {
	var found problems
	found.add("admin.http "+p.address, p.server.problem())
	return found
}

func (p *page) launch() {
	if p != nil {
		p.crew.start(p.server.run)
	}
}

func (p *page) stop() {
	if p != nil {
		p.stopWatching()
		p.crew.stop()
		_ = p.server.Close() // The clients ask again.
	}
}
