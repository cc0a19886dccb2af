package daemon

import (
	"context"
	"errors"
	"strings"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/web"
)

// page is the HTTP server. A nil one is none.
type page struct {
	address string
	server  *web.Server
	crew    crew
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
	server, err := web.Listen(cfg.Admin.HTTP, n)
	if err != nil && old != nil && strings.HasSuffix(cfg.Admin.HTTP, old.address[strings.LastIndexByte(old.address, ':'):]) {
		return nil, errors.New("admin.http has changed its host but not its port, which takes a restart; restart the node, or change it back")
	}
	if err != nil {
		return nil, err
	}
	n.log.Info().Str("url", server.URL()).Msg("serving the status page")
	return &page{address: cfg.Admin.HTTP, server: server}, nil
}

func (p *page) launch() {
	if p != nil {
		p.crew.start(func(ctx context.Context) { p.server.Serve(ctx) })
	}
}

func (p *page) stop() {
	if p != nil {
		p.crew.stop()
		p.server.Close()
	}
}
