package credentials

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"strings"

	"github.com/tinyipfix/concentrator/internal/transport"
)

// ClientOptions are the security settings of an upstream of any kind.
type ClientOptions struct {
	Files
	// ServerName replaces the URL's host as the name that the server's certificate must have.
	ServerName string
	// ConnectionID lets a DTLS session outlive a change of address.
	ConnectionID bool
}

// Load reads the credentials for a dtls:// or tls:// URL. For any other it returns nil.
func (o ClientOptions) Load(url transport.URL) (client *Client, err error) {
	serverName := cmp.Or(o.ServerName, url.Host)
	switch url.Scheme {
	case transport.DTLS:
		client, err = LoadClient(o.Files, serverName)
	case transport.TLS:
		client, err = LoadTLSClient(o.Files, serverName)
	default:
	}
	return client, err
}

// StandardTLS is what a node needs to connect to a server such as a broker. Unlike a
// Client, it leaves the check of the server to crypto/tls, and each file is optional:
// without a CA it trusts those of the system.
type StandardTLS struct {
	config      func() *tls.Config
	fingerprint [32]byte
}

// LoadStandardTLS reads the files that are set.
func (o ClientOptions) LoadStandardTLS() (*StandardTLS, error) {
	config := &tls.Config{ServerName: o.ServerName, MinVersion: tls.VersionTLS12}
	hash := sha256.New()
	if o.CA != "" {
		text, err := readPEM(o.CA)
		if err != nil {
			return nil, &FileError{caFile, err}
		}
		// This may be a bundle of public CAs, so a certificate that cannot be parsed is skipped.
		config.RootCAs = x509.NewCertPool()
		found := config.RootCAs.AppendCertsFromPEM(text)
		if !found {
			return nil, &FileError{caFile, fmt.Errorf("%s has no PEM certificate; "+
				"name the .crt file of the CA that signed the server's", o.CA)}
		}
		hash.Write(text)
	}
	if o.Cert != "" || o.Key != "" {
		own, err := readPair(o.Cert, o.Key)
		if err != nil {
			return nil, err
		}
		config.Certificates = []tls.Certificate{*own}
		fmt.Fprintf(hash, "%x", own.Certificate)
	}
	return &StandardTLS{config: config.Clone, fingerprint: [32]byte(hash.Sum(nil))}, nil
}

// Fingerprint changes whenever a certificate does.
func (s *StandardTLS) Fingerprint() [32]byte { return s.fingerprint }

// Config returns the settings for a connection to a host. It returns nil if s is nil.
func (s *StandardTLS) Config(host string) *tls.Config {
	if s == nil {
		return nil
	}
	host, _, _ = strings.Cut(host, "%") // A certificate cannot name a zone.
	config := s.config()
	config.ServerName = cmp.Or(config.ServerName, host)
	return config
}
