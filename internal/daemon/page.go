package daemon

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"syscall"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/listen"
	"github.com/tinyipfix/concentrator/internal/status/web"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/util/problem"
	"github.com/tinyipfix/concentrator/internal/util/task"
)

// page is the HTTP server of the status page. It is nil if admin.http is not set.
type page struct {
	address string
	server  *listen.Endpoint
	tasks   task.Group
	// stopWatching removes the page's check from the node's problems.
	stopWatching func()
}

// url returns where the page is, or "" while it is not listening.
func (p *page) url() string {
	if server, ok := p.server.Socket().(*web.Server); ok {
		return server.URL()
	}
	return ""
}

func (p *page) matches(cfg *config.Config) bool {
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
		p.server, err = listen.OpenEndpoint(u, n.openPageServer, n.log.With().Str("admin.http", p.address).Logger())
	}
	if errors.Is(err, syscall.EADDRINUSE) && old != nil && old.server.BoundURL().Port == u.Port {
		return nil, errors.New("admin.http has changed its host but not its port, which takes a restart; " +
			"restart the node, or change it back")
	}
	if err != nil {
		return nil, fmt.Errorf("the status page cannot listen on %s: %w", p.address, err)
	}
	p.stopWatching = n.problems.AddCheck(p.problems)
	return p, nil
}

func (n *Node) openPageServer(local transport.URL) (listen.Socket, listen.ServeFunc, error) {
	server, err := web.Listen(net.JoinHostPort(local.Host, strconv.Itoa(int(local.Port))), n.reporter)
	if err != nil {
		return nil, nil, err
	}
	n.log.Info().Str("url", server.URL()).Msg("serving the status page")
	return server, server.Serve, nil
}

func (p *page) problems() []problem.Problem {
	var found problem.List
	found.Add("admin.http "+p.address, p.server.Problem())
	return found
}

func (p *page) start() {
	if p != nil {
		p.tasks.Start(p.server.Run)
	}
}

func (p *page) stop() {
	if p != nil {
		p.stopWatching()
		p.tasks.Stop()
		_ = p.server.Close() // Clients will retry.
	}
}
