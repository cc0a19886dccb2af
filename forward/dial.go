package forward

import (
	"cmp"
	"context"

	"github.com/tinyipfix/concentrator/internal/secure"
	"github.com/tinyipfix/concentrator/internal/transport"
)

func loadCredentials(s Security, urls []transport.URL) ([]*secure.Client, error) {
	if !urls[0].Scheme.Encrypted() {
		return nil, nil
	}
	clients := make([]*secure.Client, len(urls))
	for i, u := range urls {
		var err error
		clients[i], err = secure.LoadClient(secure.Files{PSK: s.PSKFile, Cert: s.CertFile, Key: s.KeyFile, CA: s.CAFile}, cmp.Or(s.ServerName, u.Host))
		if err != nil {
			return nil, err
		}
	}
	return clients, nil
}

// dial opens a transport session.
func (u *Upstream) dial(ctx context.Context, to target) (transport.Conn, error) {
	if to.url.Scheme == transport.DTLS {
		return transport.DialDTLS(ctx, to.addr, u.credentials[to.index], transport.DTLSOptions{ConnectionID: u.cfg.Security.ConnectionID})
	}
	return transport.DialUDP(ctx, to.addr)
}
