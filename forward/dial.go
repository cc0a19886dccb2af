package forward

import (
	"cmp"
	"context"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls"
	"github.com/tinyipfix/concentrator/internal/transport/stream"
)

func loadCredentials(s Security, urls []transport.URL) ([]*credentials.Client, error) {
	if !urls[0].Scheme.Encrypted() {
		return nil, nil
	}
	load := credentials.LoadClient
	if urls[0].Scheme == transport.TLS {
		load = credentials.LoadTLSClient
	}
	clients := make([]*credentials.Client, len(urls))
	for i, u := range urls {
		var err error
		clients[i], err = load(credentials.Files{PSK: s.PSKFile, Cert: s.CertFile, Key: s.KeyFile, CA: s.CAFile}, cmp.Or(s.ServerName, u.Host))
		if err != nil {
			return nil, err
		}
	}
	return clients, nil
}

// dial opens a transport session.
func (u *Upstream) dial(ctx context.Context, to target) (transport.Conn, error) {
	var client *credentials.Client
	if u.credentials != nil {
		client = u.credentials[to.index]
	}
	switch scheme := to.url.Scheme; {
	case scheme == transport.DTLS:
		return dtls.Dial(ctx, to.addr, client, dtls.Options{ConnectionID: u.cfg.Security.ConnectionID})
	case scheme.Reliable():
		return stream.Dial(ctx, scheme, to.addr, stream.Options{Client: client, OneWay: u.cfg.Delivery != Acknowledged})
	}
	return transport.DialUDP(ctx, to.addr)
}
