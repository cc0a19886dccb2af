// Package credentials loads keys and certificates, and decides who a peer is. It
// does no handshakes itself.
//
// Secrets are held in closures, so that no formatter or encoder can print them.
package credentials

import (
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Files are the paths of one side's credentials: PSK, or Cert, Key and CA.
type Files struct{ PSK, Cert, Key, CA string }

// The settings that a FileError can name.
const (
	pskFile  = "psk_file"
	certFile = "cert_file"
	keyFile  = "key_file"
	caFile   = "ca_file"
)

// FileError is a problem with the file that a setting names, or in the choice of
// files. The loaders return every error as a *FileError.
type FileError struct {
	// Key is "psk_file", "cert_file", "key_file" or "ca_file".
	Key string
	Err error
}

func (e *FileError) Error() string { return e.Err.Error() }
func (e *FileError) Unwrap() error { return e.Err }

func (f Files) hasCertificates() bool { return f.Cert != "" || f.Key != "" || f.CA != "" }

var errNoFiles = &FileError{pskFile, errors.New(
	"set psk_file, or cert_file, key_file and ca_file; 'concentrator keygen' makes these files")}

// Client is what a node needs to connect to its parent.
type Client struct {
	identity    string
	key         func() []byte
	certs       *certificates
	serverName  string
	fingerprint [32]byte
}

// LoadClient reads a client's files. With certificates, the server must show one
// for serverName.
func LoadClient(f Files, serverName string) (*Client, error) {
	switch {
	case f.PSK != "" && f.hasCertificates():
		return nil, &FileError{pskFile, errors.New("an upstream uses either psk_file or certificates; remove one of them")}
	case f.PSK != "":
		keys, err := readPSKs(f.PSK)
		if err == nil && len(keys) != 1 {
			err = fmt.Errorf("%s has %d keys, but an upstream needs exactly one line of identity:hexkey; "+
				"use this node's own file from 'concentrator keygen psk'", f.PSK, len(keys))
		}
		if err != nil {
			return nil, &FileError{pskFile, err}
		}
		return &Client{identity: keys[0].identity, key: func() []byte { return keys[0].key }, fingerprint: digest(keys, nil)}, nil
	case !f.hasCertificates():
		return nil, errNoFiles
	}
	certs, err := readCertificates(f)
	if err != nil {
		return nil, err
	}
	return newClient(certs, serverName)
}

var errNoTLSPSK = &FileError{pskFile, errors.New(
	"tls:// cannot use a pre-shared key; use dtls://, or cert_file, key_file and ca_file from 'concentrator keygen'")}

// LoadTLSClient is LoadClient for TLS, which has no pre-shared keys. With a CA
// alone, the client checks the server and shows no certificate of its own.
func LoadTLSClient(f Files, serverName string) (*Client, error) {
	switch {
	case f.PSK != "":
		return nil, errNoTLSPSK
	case f.CA == "":
		return nil, &FileError{caFile, errors.New("tls:// needs ca_file, the CA that signed the server's certificate, " +
			"and cert_file and key_file if the server asks for a certificate, as a concentrator does")}
	case f.Cert != "" || f.Key != "":
		return LoadClient(f, serverName)
	}
	certs, err := readRoots(f.CA, nil)
	if err != nil {
		return nil, err
	}
	return newClient(certs, serverName)
}

func newClient(certs *certificates, serverName string) (*Client, error) {
	serverName, _, _ = strings.Cut(serverName, "%") // A certificate cannot name a zone.
	if serverName == "" {
		return nil, &FileError{caFile, errors.New("set server_name to a name in the server's certificate")}
	}
	return &Client{certs: certs, serverName: serverName, fingerprint: digest(nil, certs, serverName)}, nil
}

// Fingerprint changes whenever a key, a certificate or the server's name does.
func (c *Client) Fingerprint() [32]byte { return c.fingerprint }

// PSK returns the identity and key, or a nil key if the client has a certificate.
func (c *Client) PSK() (identity string, key []byte) {
	if c.key == nil {
		return "", nil
	}
	return c.identity, c.key()
}

// Certificate returns the client's own certificate, or nil if it has none.
func (c *Client) Certificate() *tls.Certificate { return c.certs.certificate() }

// ServerName returns the name that the server's certificate must have.
func (c *Client) ServerName() string { return c.serverName }

// VerifyServer checks the DER certificates that a server sent, its own first.
func (c *Client) VerifyServer(chain [][]byte) error {
	leaf, err := c.certs.verify(chain, serverRole)
	if err != nil {
		return err
	}
	have := names(leaf)
	if leaf.VerifyHostname(c.serverName) == nil || slices.ContainsFunc(have, equalTo(c.serverName)) {
		return nil
	}
	have = slices.Concat(have, addresses(leaf))
	if len(have) == 0 {
		return fmt.Errorf("the server's certificate has no name; reissue it with a subjectAltName for %s", c.serverName)
	}
	return fmt.Errorf("the server's certificate is for %.64q, not %q; set server_name to one of its names", have, c.serverName)
}

// Server is what a listener needs to authenticate its children.
type Server struct {
	key         func(identity string) []byte
	certs       *certificates
	allowNames  []string
	fingerprint [32]byte
}

// LoadServer reads a listener's files, which may be of both kinds. A client's
// certificate must have one of allowNames, among which "*" is any name.
func LoadServer(f Files, allowNames []string) (*Server, error) {
	s := &Server{allowNames: slices.Clone(allowNames)}
	var keys []psk
	var err error
	if f.PSK != "" {
		keys, err = readPSKs(f.PSK)
		if err != nil {
			return nil, &FileError{pskFile, err}
		}
		byIdentity := make(map[string][]byte, len(keys))
		for _, k := range keys {
			byIdentity[k.identity] = k.key
		}
		s.key = func(identity string) []byte { return byIdentity[identity] }
	}
	switch {
	case f.hasCertificates():
		s.certs, err = readCertificates(f)
		if err != nil {
			return nil, err
		}
		if len(allowNames) == 0 {
			return nil, &FileError{caFile, errors.New(
				`a listener with certificates needs allow_names: list the children's names, or "*" for any that the CA signed`)}
		}
	case f.PSK == "":
		return nil, errNoFiles
	case len(allowNames) > 0:
		return nil, &FileError{pskFile, errors.New(
			"allow_names is for certificates only, and every identity in psk_file is allowed; remove allow_names")}
	}
	s.fingerprint = digest(keys, s.certs, allowNames...)
	return s, nil
}

// LoadTLSServer is LoadServer for TLS, which has no pre-shared keys.
func LoadTLSServer(f Files, allowNames []string) (*Server, error) {
	switch {
	case f.PSK != "":
		return nil, errNoTLSPSK
	case !f.hasCertificates():
		return nil, &FileError{certFile, errors.New("set cert_file, key_file and ca_file; 'concentrator keygen' makes these files")}
	}
	return LoadServer(f, allowNames)
}

// Fingerprint changes whenever a key, a certificate or an allowed name does.
func (s *Server) Fingerprint() [32]byte { return s.fingerprint }

// HasPSK reports whether the server takes pre-shared keys.
func (s *Server) HasPSK() bool { return s.key != nil }

// Certificate returns the server's own certificate, or nil if it has none.
func (s *Server) Certificate() *tls.Certificate { return s.certs.certificate() }

// Peer is an authenticated client, with the key or certificate that it used.
type Peer struct {
	// Name is the PSK identity or the certificate's allowed name. It is printable.
	Name    string
	keyHash [32]byte
	chain   [][]byte
}

// Key returns the peer that an identity stands for, and its key. The key is nil
// if the identity is unknown.
func (s *Server) Key(identity string) (Peer, []byte) {
	if s.key == nil || s.key(identity) == nil {
		return Peer{}, nil
	}
	key := s.key(identity)
	return Peer{Name: identity, keyHash: sha256.Sum256(key)}, key
}

// ErrUnlistedName marks a good certificate that has none of the allowed names.
var ErrUnlistedName = errors.New("not in allow_names")

// VerifyClient checks the DER certificates that a client sent, its own first.
func (s *Server) VerifyClient(chain [][]byte) (Peer, error) {
	leaf, err := s.certs.verify(chain, clientRole)
	if err != nil {
		return Peer{}, err
	}
	have := names(leaf)
	for _, name := range have {
		if printableName(name) && (slices.Contains(s.allowNames, "*") || slices.ContainsFunc(s.allowNames, equalTo(name))) {
			return Peer{Name: name, chain: chain}, nil
		}
	}
	if !slices.ContainsFunc(have, printableName) {
		return Peer{}, errors.New("the client's certificate has no name that allow_names could list; " +
			"reissue it with a DNS name as its subjectAltName")
	}
	return Peer{}, fmt.Errorf("the client's certificate is for %.64q, which is %w; add it there if it is a child of this node",
		have, ErrUnlistedName)
}

// Admits reports whether a peer that was admitted earlier, perhaps by other
// files, would be admitted now under the same name.
func (s *Server) Admits(p Peer) bool {
	if p.chain == nil {
		now, key := s.Key(p.Name)
		return key != nil && now.keyHash == p.keyHash
	}
	now, err := s.VerifyClient(p.chain)
	return err == nil && now.Name == p.Name
}

func equalTo(name string) func(string) bool {
	return func(other string) bool { return strings.EqualFold(name, other) }
}

// digest hashes the parsed keys and certificates, so that a change of layout or
// comments in a file does not count. A private key is covered by its certificate.
func digest(keys []psk, certs *certificates, names ...string) [32]byte {
	var lines []string
	for _, k := range keys {
		lines = append(lines, fmt.Sprintf("psk %q %x", k.identity, k.key))
	}
	for _, name := range names {
		lines = append(lines, fmt.Sprintf("name %q", name))
	}
	if certs != nil {
		lines = append(lines, fmt.Sprintf("certificates %x", certs.digest))
	}
	slices.Sort(lines)
	return sha256.Sum256([]byte(strings.Join(lines, "\n")))
}
