package broker

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"hash"
	"io/fs"
	"strings"

	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/util/textfile"
)

const (
	// maxFileSize holds a bundle of all public CAs.
	maxFileSize = 1 << 20
	// maxSecret is the longest that MQTT can carry.
	maxSecret = 1<<16 - 1
)

// Settings say how to log in. Each file may be "".
type Settings struct {
	Protocol Protocol
	TLS      bool
	// ServerName replaces the host as the name in the server's certificate.
	ServerName                string
	CAFile, CertFile, KeyFile string

	Username                                 string
	PasswordFile, TokenFile, CredentialsFile string
}

// secrets is the content of the files.
type secrets struct {
	password, token, credentials []byte
	tls                          *tls.Config
}

// Client is what it takes to connect. It has one connection at a time.
type Client struct {
	protocol Protocol
	username string
	// secrets is a closure, which no formatter or encoder can look into.
	secrets     func() *secrets
	fingerprint [32]byte

	// infoFirst says that the last NATS server sent its INFO before the TLS
	// handshake, as all do that lack handshake_first.
	infoFirst bool
	ids       replacementIDs
}

// Load reads the files. A fault in one is a *credentials.FileError, which never quotes it.
func Load(s Settings) (*Client, error) {
	if err := Available(s.Protocol); err != nil {
		return nil, err
	}
	l := loader{digest: sha256.New()}
	found := &secrets{
		password: l.line("password_file", s.PasswordFile), token: l.line("token_file", s.TokenFile),
		credentials: l.read("credentials_file", s.CredentialsFile),
	}
	if found.credentials != nil {
		l.fail("credentials_file", s.CredentialsFile, checkCredentials(found.credentials))
	}
	if s.TLS {
		found.tls = l.tls(s)
	}
	if l.err != nil {
		return nil, l.err
	}
	return &Client{protocol: s.Protocol, username: s.Username, secrets: func() *secrets { return found }, fingerprint: [32]byte(l.digest.Sum(nil))}, nil
}

// Fingerprint changes whenever the content of a file does.
func (c *Client) Fingerprint() [32]byte { return c.fingerprint }

// tlsFor returns nil for a connection in the clear.
func (c *Client) tlsFor(host string) *tls.Config {
	config := c.secrets().tls.Clone()
	if config != nil {
		host, _, _ = strings.Cut(host, "%") // A certificate cannot name a zone.
		config.ServerName = cmp.Or(config.ServerName, host)
	}
	return config
}

// loader reads files and keeps the first fault.
type loader struct {
	digest hash.Hash
	err    error
}

// fail takes an error that reads on from the file's name, or nil.
func (l *loader) fail(key, path string, err error) {
	if l.err == nil && err != nil {
		l.err = &credentials.FileError{Key: key, Err: fmt.Errorf("%s %w", path, err)}
	}
}

func (l *loader) read(key, path string) []byte {
	if path == "" || l.err != nil {
		return nil
	}
	text, err := textfile.Read(path, maxFileSize)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = fmt.Errorf("%w; correct the path, or create the file", err)
	case errors.Is(err, fs.ErrPermission):
		err = fmt.Errorf("%w; give the file to the user that runs the concentrator", err)
	case err == nil && len(bytes.TrimSpace(text)) == 0:
		err = fmt.Errorf("%s is empty; fill it, or remove %s", path, key)
	}
	if err != nil {
		l.err = &credentials.FileError{Key: key, Err: err}
		return nil
	}
	fmt.Fprintf(l.digest, "%s %x\n", key, sha256.Sum256(text))
	return text
}

// line keeps spaces, which a password may have.
func (l *loader) line(key, path string) []byte {
	text := bytes.TrimRight(l.read(key, path), "\r\n")
	if bytes.ContainsAny(text, "\r\n") || len(text) > maxSecret {
		l.fail(key, path, errors.New("must hold the secret alone, on one line"))
	}
	return text
}

func (l *loader) tls(s Settings) *tls.Config {
	config := &tls.Config{ServerName: s.ServerName, MinVersion: tls.VersionTLS12}
	if ca := l.read("ca_file", s.CAFile); ca != nil {
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(ca) {
			l.fail("ca_file", s.CAFile, errors.New("has no PEM certificate; name the .crt file of the CA that signed the server's"))
		}
	}
	cert, key := l.read("cert_file", s.CertFile), l.read("key_file", s.KeyFile)
	if cert == nil && key == nil {
		return config
	}
	if !x509.NewCertPool().AppendCertsFromPEM(cert) {
		l.fail("cert_file", s.CertFile, errors.New("has no PEM certificate; name this node's .crt file"))
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		l.fail("key_file", s.KeyFile, fmt.Errorf("is not the PEM key of %s, or is protected by a password; name the .key file that was made with it", s.CertFile))
	}
	config.Certificates = []tls.Certificate{pair}
	return config
}

// explainTLS adds the cure to a failed handshake.
func explainTLS(err error) error {
	cure := tlsCure(err)
	if cure == "" {
		return err
	}
	return fmt.Errorf("%.300q; %s", err.Error(), cure) // It can hold names from the certificate.
}

// tlsCure returns "" for an error that is not about certificates.
func tlsCure(err error) string {
	name, wrongName := errors.AsType[x509.HostnameError](err)
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](err)
	_, unverified := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case wrongName && len(credentials.AltNames(name.Certificate)) == 0:
		return "a common name is not enough: reissue the server's certificate with a subjectAltName for " + name.Host
	case wrongName:
		return fmt.Sprintf("set server_name to a name in the server's certificate: %.64q", credentials.AltNames(name.Certificate))
	case isInvalid && invalid.Reason == x509.Expired:
		return "check the certificate's dates, and this node's clock"
	case isInvalid && invalid.Reason == x509.IncompatibleUsage:
		return "reissue the server's certificate with the extended key usage serverAuth"
	case isInvalid:
		return "reissue the server's certificate from a CA that may sign it"
	case credentials.WeakSignature(err):
		return "reissue the server's certificate with a SHA-256 signature"
	case unverified:
		return "set ca_file to the CA that signed the server's certificate"
	case strings.Contains(err.Error(), "remote error: tls"):
		return "set cert_file and key_file to a certificate that the server trusts"
	}
	return ""
}
