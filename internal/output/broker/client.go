package broker

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"hash"
	"io/fs"
	"strings"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/util/textfile"
)

const (
	maxFileSize = 1 << 20
	// maxSecret is the longest that MQTT can carry.
	maxSecret = 1<<16 - 1
)

// secrets is the content of the files for logging in.
type secrets struct {
	password, token, credentials []byte
}

// Client holds what is needed to connect and log in. It has one connection at a time.
type Client struct {
	protocol Protocol
	username string
	// secrets is a closure, so that no formatter or encoder can print them.
	secrets func() *secrets
	// tls is nil for an unencrypted connection.
	tls         *credentials.StandardTLS
	fingerprint [32]byte

	// infoFirst says that the last NATS server sent its INFO before the TLS
	// handshake, as every server does unless it has handshake_first.
	infoFirst bool
	ids       replacementIDs
}

// load reads the files. A problem with one is a *credentials.FileError, which never
// quotes the file's content.
func load(scheme transport.Scheme, s Settings, security credentials.ClientOptions) (*Client, error) {
	if err := Available(scheme); err != nil {
		return nil, err
	}
	l := secretReader{digest: sha256.New()}
	found := &secrets{
		password:    l.line("password_file", s.PasswordFile),
		token:       l.line("token_file", s.TokenFile),
		credentials: l.read("credentials_file", s.CredentialsFile),
	}
	if found.credentials != nil {
		l.fail("credentials_file", s.CredentialsFile, checkCredentials(found.credentials))
	}
	if l.err != nil {
		return nil, l.err
	}
	protocol, encrypted := protocolOf(scheme)
	c := &Client{protocol: protocol, username: s.Username, secrets: func() *secrets { return found }}
	if encrypted {
		var err error
		c.tls, err = security.LoadStandardTLS()
		if err != nil {
			return nil, err
		}
		fmt.Fprintf(l.digest, "tls %x\n", c.tls.Fingerprint())
	}
	c.fingerprint = [32]byte(l.digest.Sum(nil))
	return c, nil
}

// Check reads the files, and returns a fingerprint that changes whenever their content does.
func Check(scheme transport.Scheme, s Settings, security credentials.ClientOptions) (fingerprint [32]byte, err error) {
	c, err := load(scheme, s, security)
	if err != nil {
		return fingerprint, err
	}
	return c.fingerprint, nil
}

// secretReader reads the files for logging in, and keeps the first error.
type secretReader struct {
	digest hash.Hash
	err    error
}

// fail records an error, unless it is nil. Its text must continue a sentence that
// starts with the file's name.
func (l *secretReader) fail(key, path string, err error) {
	if l.err == nil && err != nil {
		l.err = &credentials.FileError{Key: key, Err: fmt.Errorf("%s %w", path, err)}
	}
}

func (l *secretReader) read(key, path string) []byte {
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

// line reads a file of one line. It keeps spaces, which a password may have.
func (l *secretReader) line(key, path string) []byte {
	text := bytes.TrimRight(l.read(key, path), "\r\n")
	if bytes.ContainsAny(text, "\r\n") || len(text) > maxSecret {
		l.fail(key, path, errors.New("must hold the secret alone, on one line"))
	}
	return text
}

// explainTLS adds a hint on how to fix a failed handshake.
func explainTLS(err error) error {
	hint := tlsHint(err)
	if hint == "" {
		return err
	}
	return fmt.Errorf("%.300q; %s", err.Error(), hint) // It can hold names from the certificate.
}

// tlsHint returns "" for an error that is not about certificates.
func tlsHint(err error) string {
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
