package stream

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"

	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

func tlsClientConfig(c *credentials.Client) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		ServerName: c.ServerName(),
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			if own := c.Certificate(); own != nil {
				return own, nil
			}
			return new(tls.Certificate), nil
		},
		// VerifyServer takes the place of the usual check of the chain and the name.
		InsecureSkipVerify:    true,
		VerifyPeerCertificate: func(chain [][]byte, _ [][]*x509.Certificate) error { return c.VerifyServer(chain) },
	}
}

func explainHandshake(err error) error {
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case notTLS, errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("%w; check that the address is a tls:// listener and not a tcp:// one, "+
			"that its allow list has this node, and that it is not at limits.sessions", err)
	}
	return explainTLSAlert(err)
}

// explainTLSAlert adds advice to an alert from the server. Reads need it too, because
// TLS 1.3 refuses a client's certificate only after the client has finished its
// handshake.
func explainTLSAlert(err error) error {
	// The alerts have no exported type.
	op, ok := errors.AsType[*net.OpError](err)
	switch {
	case !ok || op.Op != "remote error":
		return err
	case strings.Contains(op.Err.Error(), "certificate required"):
		return fmt.Errorf("%w; the server wants a certificate from this node: set cert_file and key_file", err)
	case strings.Contains(op.Err.Error(), "certificate"):
		return fmt.Errorf("%w; the server refused this node's certificate: check its dates, "+
			"and the server's clock, ca_file and allow_names", err)
	}
	return fmt.Errorf("%w; the server's log says more", err)
}
