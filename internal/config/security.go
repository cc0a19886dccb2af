package config

import (
	"cmp"
	"errors"

	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

// securityKeys are shared by listeners and upstreams.
var securityKeys = []string{"psk_file", "cert_file", "key_file", "ca_file", "connection_id"}

// keyFiles reads the credentials, and reports whether the scheme takes any. An
// unencrypted url with a key is refused, lest the user think it is protected.
func (s section) keyFiles(scheme transport.Scheme, nameKey string) (credentials.Files, bool) {
	if scheme != transport.DTLS {
		s.get("connection_id").refuse("this is only for dtls://")
	}
	if !scheme.Encrypted() {
		for _, key := range append([]string{nameKey}, securityKeys...) {
			if v := s.get(key); v.set() {
				v.fail(string(scheme) + ":// is not encrypted; use an encrypted url such as dtls://, or remove this")
			}
		}
		return credentials.Files{}, false
	}
	return credentials.Files{
		PSK: s.get("psk_file").file(""), Cert: s.get("cert_file").file(""),
		Key: s.get("key_file").file(""), CA: s.get("ca_file").file(""),
	}, true
}

func (s section) failKeyFile(err error) {
	if file, ok := errors.AsType[*credentials.FileError](err); ok {
		s.get(file.Key).fail(err.Error())
	} else if err != nil {
		s.fail(err.Error())
	}
}

func readServer(s section, scheme transport.Scheme) *credentials.Server {
	files, ok := s.keyFiles(scheme, "allow_names")
	if !ok || s.doc.skipFiles {
		return nil
	}
	var names []string
	for _, name := range s.get("allow_names").items(maxMeters) {
		names = append(names, name.str())
	}
	load := credentials.LoadServer
	if scheme == transport.TLS {
		load = credentials.LoadTLSServer
	}
	server, err := load(files, names)
	s.failKeyFile(err)
	return server
}

// readClient also returns a fingerprint of the credentials.
func readClient(s section, url transport.URL) (security forward.Security, fingerprint [32]byte) {
	files, ok := s.keyFiles(url.Scheme, "server_name")
	if !ok || s.doc.skipFiles {
		return security, fingerprint
	}
	security = forward.Security{
		PSKFile: files.PSK, CertFile: files.Cert, KeyFile: files.Key, CAFile: files.CA,
		ServerName: s.get("server_name").str(), ConnectionID: s.get("connection_id").boolean(false),
	}
	load := credentials.LoadClient
	if url.Scheme == transport.TLS {
		load = credentials.LoadTLSClient
	}
	client, err := load(files, cmp.Or(security.ServerName, url.Host))
	if s.failKeyFile(err); err != nil {
		return security, fingerprint
	}
	return security, client.Fingerprint()
}
