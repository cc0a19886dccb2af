package forward

import (
	"context"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls"
	"github.com/tinyipfix/concentrator/internal/transport/stream"
)

// options converts the public struct to the form that the internal packages use.
func (s Security) options() credentials.ClientOptions {
	return credentials.ClientOptions{
		Files:      credentials.Files{PSK: s.PSKFile, Cert: s.CertFile, Key: s.KeyFile, CA: s.CAFile},
		ServerName: s.ServerName, ConnectionID: s.ConnectionID,
	}
}

// loadCredentials returns a client for each URL, or nil unless they are dtls:// or tls://.
func loadCredentials(s Security, urls []transport.URL) (clients []*credentials.Client, err error) {
	for _, url := range urls {
		client, err := s.options().Load(url)
		if client == nil {
			return nil, err
		}
		clients = append(clients, client)
	}
	return clients, nil
}

type dialFunc func(context.Context, target) (transport.Conn, error)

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
