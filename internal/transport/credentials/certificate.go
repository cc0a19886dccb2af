package credentials

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// firstSetYear is the earliest year that a clock can show once it has been set.
const firstSetYear = 2020

// certificates is a node's own certificate and the CAs that it trusts.
type certificates struct {
	own    func() *tls.Certificate
	roots  *x509.CertPool
	digest []byte
	now    func() time.Time
}

func (c *certificates) certificate() *tls.Certificate {
	if c == nil {
		return nil
	}
	return c.own()
}

// readCertificates does not check dates, as the clock may be set later.
func readCertificates(f Files) (*certificates, error) {
	for _, file := range []struct{ key, path string }{{certFile, f.Cert}, {keyFile, f.Key}, {caFile, f.CA}} {
		if file.path == "" {
			return nil, &FileError{file.key, fmt.Errorf("%s is missing; certificates need cert_file, key_file and ca_file", file.key)}
		}
	}
	own, err := readPair(f.Cert, f.Key)
	if err != nil {
		return nil, err
	}
	return readRoots(f.CA, own)
}

// readRoots reads the CAs, and combines them with the node's own certificate, which may be nil.
func readRoots(path string, own *tls.Certificate) (*certificates, error) {
	_, roots, err := readChain(path)
	if err != nil {
		return nil, &FileError{caFile, err}
	}
	c := &certificates{own: func() *tls.Certificate { return own }, roots: x509.NewCertPool(), now: time.Now}
	hash := sha256.New()
	if own != nil {
		fmt.Fprintf(hash, "%x", own.Certificate)
	}
	for _, root := range roots {
		c.roots.AddCert(root)
		hash.Write(root.Raw)
	}
	c.digest = hash.Sum(nil)
	return c, nil
}

func readPair(certPath, keyPath string) (*tls.Certificate, error) {
	certPEM, chain, err := readChain(certPath)
	if err != nil {
		return nil, &FileError{certFile, err}
	}
	keyPEM, err := readPEM(keyPath)
	switch {
	case err != nil:
	case bytes.Contains(keyPEM, []byte("ENCRYPTED PRIVATE KEY-----")), bytes.Contains(keyPEM, []byte(",ENCRYPTED")):
		err = fmt.Errorf("%s is protected by a password; remove that with 'openssl pkey -in OLD -out NEW'", keyPath)
	case !bytes.Contains(keyPEM, []byte("PRIVATE KEY-----")):
		err = fmt.Errorf("%s has no PEM private key; name the .key file that was made with %s", keyPath, certPath)
	}
	if err != nil {
		return nil, &FileError{keyFile, err}
	}
	pair, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return nil, &FileError{keyFile, fmt.Errorf("%s is damaged, or is not the key of the first certificate in %s; "+
			"name the .key file that was made with it", keyPath, certPath)}
	}
	pair.Leaf = chain[0]
	return &pair, nil
}

// readPEM reads a file, and removes any indentation that pasting has added.
func readPEM(path string) ([]byte, error) {
	text, err := readFile(path)
	var clean []byte
	for line := range bytes.Lines(text) {
		clean = append(append(clean, bytes.TrimFunc(line, blank)...), '\n')
	}
	return clean, err
}

func readChain(path string) ([]byte, []*x509.Certificate, error) {
	text, err := readPEM(path)
	if err != nil {
		return nil, nil, err
	}
	var chain []*x509.Certificate
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, nil, fmt.Errorf("%s: certificate %d cannot be read (%w); copy the file again", path, len(chain)+1, err)
		}
		chain = append(chain, cert)
	}
	switch {
	case len(chain) < bytes.Count(text, []byte("-----BEGIN CERTIFICATE-----")):
		return nil, nil, fmt.Errorf("%s has a certificate that is cut short or damaged; copy the file again", path)
	case len(chain) == 0:
		return nil, nil, fmt.Errorf("%s has no PEM certificate; name a .crt file, "+
			"or convert a binary one with 'openssl x509 -inform der -in OLD -out NEW'", path)
	}
	return text, chain, nil
}

// role is the side that presents a certificate.
type role struct {
	name  string
	usage x509.ExtKeyUsage
}

var (
	clientRole = role{"client", x509.ExtKeyUsageClientAuth}
	serverRole = role{"server", x509.ExtKeyUsageServerAuth}
)

// verify checks everything but the name, and returns the peer's own certificate.
func (c *certificates) verify(chain [][]byte, r role) (*x509.Certificate, error) {
	if c == nil || len(chain) == 0 {
		return nil, fmt.Errorf("the %s has no certificate that this node could check", r.name)
	}
	options := x509.VerifyOptions{
		Roots: c.roots, Intermediates: x509.NewCertPool(), CurrentTime: c.now(), KeyUsages: []x509.ExtKeyUsage{r.usage},
	}
	var leaf *x509.Certificate
	for _, der := range chain {
		cert, err := x509.ParseCertificate(der)
		switch {
		case err != nil:
			return nil, fmt.Errorf("the %s's certificate cannot be read: %.200q", r.name, err.Error())
		case leaf == nil:
			leaf = cert
		default:
			options.Intermediates.AddCert(cert)
		}
	}
	if _, err := leaf.Verify(options); err != nil {
		return nil, fmt.Errorf("the %s's certificate for %.64q %s", r.name, names(leaf), explainVerify(err, r, options.CurrentTime))
	}
	return leaf, nil
}

func explainVerify(err error, r role, now time.Time) string {
	date := func(t time.Time) string { return t.UTC().Format(time.RFC3339) }
	invalid, ok := errors.AsType[x509.CertificateInvalidError](err)
	switch {
	case ok && invalid.Reason == x509.IncompatibleUsage:
		return fmt.Sprintf("may not be used by a %s; issue one that may, as 'concentrator keygen cert' does", r.name)
	case WeakSignature(err):
		return "has a signature that is no longer safe, such as SHA-1; reissue it with a SHA-256 signature"
	case !ok || invalid.Reason != x509.Expired:
		return fmt.Sprintf("could not be verified with ca_file (%.200q); give both sides certificates from the same CA", err)
	case now.After(invalid.Cert.NotAfter):
		return fmt.Sprintf("expired on %s; issue a new one, or correct this node's clock, which says %s",
			date(invalid.Cert.NotAfter), date(now))
	case now.Year() < firstSetYear:
		return fmt.Sprintf("cannot be checked, because this node's clock is not set: it says %s; "+
			"set it with NTP, or use a pre-shared key (psk_file), which needs no clock", date(now))
	}
	return fmt.Sprintf("is not valid until %s, and this node's clock says %s; if that is behind, "+
		"set it with NTP, or use a pre-shared key (psk_file)", date(invalid.Cert.NotBefore), date(now))
}

// WeakSignature reports whether a chain failed for an algorithm such as SHA-1.
// crypto/x509 calls that an unknown authority, and gives the cause only as text.
func WeakSignature(err error) bool {
	unknown, ok := errors.AsType[x509.UnknownAuthorityError](err)
	return ok && strings.Contains(unknown.Error(), "insecure algorithm")
}

// names returns a certificate's DNS names, or else its common name, if it has one.
func names(cert *x509.Certificate) []string {
	if len(cert.DNSNames) > 0 || cert.Subject.CommonName == "" {
		return cert.DNSNames
	}
	return []string{cert.Subject.CommonName}
}

// AltNames returns the DNS names and addresses in a certificate's subjectAltName.
func AltNames(cert *x509.Certificate) []string {
	return slices.Concat(cert.DNSNames, addresses(cert))
}

func addresses(cert *x509.Certificate) (found []string) {
	for _, addr := range cert.IPAddresses {
		found = append(found, addr.String())
	}
	return found
}
