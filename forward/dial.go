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
	load := secure.LoadClient
	if urls[0].Scheme == transport.TLS {
		load = secure.LoadTLSClient
	}
	clients := make([]*secure.Client, len(urls))
	for i, u := range urls {
		var err error
		clients[i], err = load(secure.Files{PSK: s.PSKFile, Cert: s.CertFile, Key: s.KeyFile, CA: s.CAFile}, cmp.Or(s.ServerName, u.Host))
		if err != nil {
			return nil, err
		}
	}
	return clients, nil
}

// dial opens a transport session.
func (u *Upstream) dial(ctx context.Context, to target) (transport.Conn, error) {
	var client *secure.Client
	if u.credentials != nil {
		client = u.credentials[to.index]
	}
	switch scheme := to.url.Scheme; {
	case scheme == transport.DTLS:
		return transport.DialDTLS(ctx, to.addr, client, transport.DTLSOptions{ConnectionID: u.cfg.Security.ConnectionID})
	case scheme.Reliable():
		return transport.DialStream(ctx, scheme, to.addr, transport.StreamOptions{Client: client, OneWay: u.cfg.Delivery != Acknowledged})
	}
	return transport.DialUDP(ctx, to.addr)
}
